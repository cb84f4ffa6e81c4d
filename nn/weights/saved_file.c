#include "nn/weights/saved_file.h"

#include "core/ascii.h"
#include "core/text.h"
#include "io/foreign.h"

static bool contains_any(const char *text, const char *const *words)
{
    while (*words && !ua_ascii_contains(text, *words))
        words++;
    return *words != NULL;
}

static bool is_letter(char c)
{
    return ua_ascii_lower(c) >= 'a' && ua_ascii_lower(c) <= 'z';
}

/* "EMACallback" and "ModelEma" have the word, and "schema" has not. */
static bool starts_word(const char *text, const char *at)
{
    return at == text || !is_letter(at[-1]) || (*at < 'a' && at[-1] >= 'a');
}

int ua_ema_mentions(const char *name)
{
    static const char *const averages[] = {"ema",     "modelema",  "shadow",   "swa_",
                                           "average", "avg_model", "model_avg"};
    static const char *const live[] = {"online_model",  "non_ema", "nonema", "non-ema",
                                       "no_ema",        "noema",   "backup", "collected_params",
                                       "stored_params", NULL};
    int mentions = 0;
    for (const char *at = name; *at; at++)
        for (int i = 0; i < UA_COUNT(averages); i++)
            mentions +=
                starts_word(name, at) && ua_ascii_same_start(at, averages[i], strlen(averages[i]));
    return mentions > 0 && !contains_any(name, live) ? mentions : 0;
}

/* Which of a folder's files is meant: the higher, the likelier. */
static int preference(const char *name, bool raw)
{
    static const char *const training_state[] = {"optim", "scheduler", "scaler", "random_state",
                                                 "rng_",  "_stats",    "_args",  NULL};
    static const char *const rounded[] = {"fp16", "bf16", NULL};
    if (contains_any(name, training_state))
        return 0;
    return 1 + 8 * ((ua_ema_mentions(name) > 0) != raw) + 4 * !contains_any(name, rounded) +
           2 * (strstr(name, ".safetensors") != NULL) + ua_ends_with(name, ".json");
}

static ua_status choose_file(ua_saved_file *source, const char *folder, bool raw, ua_error *error)
{
    ua_file_list names;
    UA_TRY(ua_weight_files(folder, &source->arena, &names, error));
    const char *best = NULL, *rival = NULL;
    int most = 0;
    for (int i = 0; i < names.count; i++) {
        const char *name = names.items[i];
        const int liking =
            ua_is_shard(name) && !strstr(name, "-00001-of-") ? 0 : preference(name, raw);
        rival = liking > most ? NULL : liking == most ? name : rival;
        best = liking > most ? name : best;
        most = (int)ua_imax(most, liking);
    }
    if (!best)
        return ua_fail(
            error, UA_ERROR_INPUT,
            "%s: this folder holds no weights: expected a .safetensors, .pt, .pth, .ckpt "
            "or .bin file, or the index of their shards",
            folder);
    if (rival)
        return ua_fail(error, UA_ERROR_INPUT, "%s holds both %s and %s: name the file to import",
                       folder, best, rival);
    return ua_filename_join(&source->path, folder, best, error);
}

/* A pipeline of diffusers keeps its network in a subfolder, and its trainer adds unet_ema. */
static ua_status locate(ua_saved_file *source, const char *path, bool raw, ua_error *error)
{
    const bool is_folder = ua_is_folder(path);
    if (ua_ends_with(path, ".distcp") || strcmp(ua_base_name(path), ".metadata") == 0 ||
        (is_folder && ua_folder_holds(path, "__0_0.distcp", NULL)))
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: a sharded torch.distributed.checkpoint, which uaflow cannot read: join "
                       "it with `python -m torch.distributed.checkpoint.format_utils dcp_to_torch "
                       "FOLDER FILE`",
                       path);
    UA_TRY(ua_filename_set(&source->path, path, error));
    if (!is_folder)
        return UA_OK;
    static const char *const parts[] = {"unet_ema", "unet", "transformer"};
    ua_filename folder = source->path;
    for (int i = raw; i < UA_COUNT(parts) && !ua_folder_holds(path, parts[i], &folder);)
        i++;
    const ua_status status = choose_file(source, folder.text, raw, error);
    return ua_foreign_explain(path, status, error);
}

/* guided-diffusion writes ema_0.9999_010000.pt beside model010000.pt. */
static void look_for_ema_file(ua_saved_file *source)
{
    const ua_filename folder = ua_folder_of(source->path.text);
    const char *name = ua_base_name(source->path.text);
    const bool called_ema = ua_ema_mentions(name) > 0 || ua_ends_with(folder.text, "unet_ema");
    source->is_ema = called_ema;
    for (int i = 0; i < source->count; i++) /* the tensors' names tell more than the file's */
        source->is_ema = source->is_ema && ua_ema_mentions(source->tensors[i].name) == 0;
    if (called_ema || (ua_ends_with(folder.text, "unet") &&
                       ua_folder_holds(folder.text, "../unet_ema", &source->ema_beside)))
        return;
    char step[16];
    const char *digits = name + strcspn(name, "0123456789");
    snprintf(step, sizeof step, "%.*s", (int)strspn(digits, "0123456789"), digits);
    ua_file_list names;
    ua_error untold;
    if (ua_weight_files(folder.text, &source->arena, &names, &untold) == UA_OK)
        for (int i = 0; i < names.count; i++)
            if (ua_ema_mentions(names.items[i]) > 0 && strstr(names.items[i], step))
                ua_folder_holds(folder.text, names.items[i], &source->ema_beside);
}

/* Takes out the parts that DDP, torch.compile, FSDP and activation checkpointing put in. */
static char *unwrap(char *name)
{
    static const char *const wrappers[] = {"module.", "_orig_mod.", "_fsdp_wrapped_module.",
                                           "_fpw_module.", "_checkpoint_wrapped_module."};
    for (char *part = name; part && *part;) {
        size_t length = 0;
        for (int i = 0; i < UA_COUNT(wrappers); i++)
            length = ua_starts_with(part, wrappers[i]) ? strlen(wrappers[i]) : length;
        if (length > 0)
            memmove(part, part + length, strlen(part + length) + 1);
        else if ((part = strchr(part, '.')))
            part++;
    }
    return name;
}

static ua_status add_tensors(ua_saved_file *source, ua_torch_file *file, ua_error *error)
{
    for (int i = 0; i < ua_torch_count(file); i++) {
        const ua_stored_tensor *stored = ua_torch_tensor(file, i);
        const char *name = unwrap(ua_arena_printf(&source->arena, "%s", stored->name));
        source->tensors =
            ua_arena_grow(&source->arena, source->tensors, source->count, sizeof *source->tensors);
        if (!source->tensors || !name)
            return ua_fail_memory(error, "the list of tensors");
        source->tensors[source->count++] =
            (ua_saved_tensor){name, stored->shape, ua_torch_is_real(file, i), file, i};
    }
    return UA_OK;
}

/* Values at the top of a file, and under args, hyper_parameters, config and their like. */
static ua_status add_arguments(ua_saved_file *source, const ua_torch_file *file, ua_error *error)
{
    static const char *const roots[] = {"arg", "param", "config", "cfg", "flags", "uaflow", NULL};
    int count;
    const ua_setting *scalars = ua_torch_scalars(file, &count);
    for (int i = 0; i < count && source->facts.count < UA_MAX_SETTINGS; i++) {
        const char *key = scalars[i].key;
        char root[64];
        snprintf(root, sizeof root, "%.*s", (int)strcspn(key, "."), key);
        if (strchr(key, '.') && !contains_any(root, roots))
            continue;
        UA_TRY(ua_settings_set(&source->facts, key, scalars[i].value, "", error));
        source->own_facts = source->facts.count;
        source->has_arguments |= strchr(key, '.') != NULL;
    }
    return UA_OK;
}

/* Trainers write their config beside the weights, or beside a folder of them. JSON is YAML too. */
static void add_config(ua_saved_file *source)
{
    static const char *const endings[] = {"json", "yaml", "yml"};
    const ua_filename folder = ua_folder_of(source->path.text);
    const char *name = ua_base_name(source->path.text), *dot = strrchr(name, '.');
    char stem[256];
    snprintf(stem, sizeof stem, "%.*s", (int)(dot ? (size_t)(dot - name) : strlen(name)), name);
    const char *const stems[] = {ua_ends_with(name, ".json") ? "args" : stem,
                                 "args",
                                 "config",
                                 "hparams",
                                 "../args",
                                 "../config",
                                 "../hparams"};
    bool found = false;
    for (int i = 0; i < UA_COUNT(stems) * UA_COUNT(endings) && !found; i++) {
        char file[sizeof stem + 8];
        snprintf(file, sizeof file, "%s.%s", stems[i / UA_COUNT(endings)],
                 endings[i % UA_COUNT(endings)]);
        found = ua_folder_holds(folder.text, file, &source->config);
    }
    ua_settings keys = {0};
    if (found)
        ua_settings_read_yaml(&keys, source->config.text, &source->config_error);
    if (ua_settings_find(&keys, "model.network")) /* one of our own runs, which is not theirs */
        source->config.text[0] = '\0';
    for (int i = 0; i < keys.count && *source->config.text; i++)
        if (!ua_settings_find(&source->facts, keys.items[i].key) &&
            ua_settings_set(&source->facts, keys.items[i].key, keys.items[i].value,
                            source->config.text, &source->config_error) != UA_OK)
            break;
    ua_settings_release(&keys);
}

ua_status ua_saved_file_open(ua_saved_file *source, const char *path, bool raw, ua_error *error)
{
    *source = (ua_saved_file){0};
    UA_TRY(locate(source, path, raw, error));
    UA_TRY(ua_shards_of(source->path.text, &source->arena, &source->paths, error));
    source->files = UA_NEW(&source->arena, ua_torch_file *, source->paths.count);
    if (!source->files)
        return ua_fail_memory(error, path);
    for (int i = 0; i < source->paths.count; i++) {
        UA_TRY(ua_torch_open(source->paths.items[i], &source->files[i], error));
        UA_TRY(add_tensors(source, source->files[i], error));
        UA_TRY(add_arguments(source, source->files[i], error));
    }
    add_config(source);
    look_for_ema_file(source);
    return UA_OK;
}

void ua_saved_file_close(ua_saved_file *source)
{
    for (int i = 0; source->files && i < source->paths.count; i++)
        ua_torch_close(source->files[i]);
    ua_settings_release(&source->facts);
    ua_arena_release(&source->arena);
}

const ua_saved_tensor *ua_saved_file_tensor(const ua_saved_file *source, const char *name)
{
    for (int i = 0; i < source->count; i++)
        if (strcmp(source->tensors[i].name, name) == 0)
            return &source->tensors[i];
    return NULL;
}

/* Whether a fact's key ends with this name, in a section that is not about another network. */
static bool is_about(const char *key, const char *name, size_t length)
{
    static const char *const others[] = {"vae.",        "_stage_", "encoder.", "discriminator",
                                         "classifier.", "teacher", NULL};
    const char *dot = strrchr(key, '.'), *last = dot ? dot + 1 : key;
    return strlen(last) == length && strncmp(last, name, length) == 0 && !contains_any(key, others);
}

/* The file's own arguments come before those of a config beside it. */
const char *ua_saved_fact(const ua_saved_file *source, const char *keys)
{
    while (*keys) {
        const size_t length = strcspn(keys, " ");
        for (int i = 0; i < source->facts.count; i++)
            if (*source->facts.items[i].value && is_about(source->facts.items[i].key, keys, length))
                return source->facts.items[i].value;
        keys += length + (keys[length] == ' ');
    }
    return NULL;
}

double ua_saved_number(const ua_saved_file *source, const char *keys, double otherwise)
{
    const char *text = ua_saved_fact(source, keys);
    double number;
    bool truth;
    if (text && ua_parse_real(text, &number))
        return number;
    return text && ua_parse_bool(text, &truth) ? truth : otherwise;
}
