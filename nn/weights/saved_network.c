#include "nn/weights/saved_network.h"

#include <string.h>

#include "core/text.h"

enum { MAX_NETWORKS = 64, MAX_TENSORS = 16384, NAME_BYTES = 1024 };

/* A network is found by one of its first layers; what comes before that name is its prefix. */
static const struct {
    const char *name;
    ua_network_kind kind;
} anchors[] = {
    {"x_embedder.proj.weight", UA_DIT},
    {"x_embedder.proj1.weight", UA_DIT},
    {"input_blocks.0.0.weight", UA_ADM},
    {"time_embedding.linear_1.weight", UA_UNET2D},
};

typedef struct {
    ua_saved_network items[MAX_NETWORKS];
    int ema[MAX_NETWORKS]; /* how strongly each is marked as an average; 0 for raw weights */
    int count;
} network_list;

static bool has_tensor(const ua_saved_file *source, const char *prefix, int length,
                       const char *rest)
{
    char name[NAME_BYTES];
    return snprintf(name, sizeof name, "%.*s%s", length, prefix, rest) < NAME_BYTES &&
           ua_saved_file_tensor(source, name);
}

static int ema_marks(const ua_saved_file *source, const ua_saved_network *network)
{
    const char *prefix = network->prefix;
    /* Lightning's WeightAveraging saves the average as the state_dict, and the model aside. */
    if (ua_starts_with(prefix, "state_dict.")) {
        char rest[NAME_BYTES];
        snprintf(rest, sizeof rest, "%s%s", strchr(prefix, '.'), network->anchor);
        if (has_tensor(source, "current_model_state", NAME_BYTES, rest))
            return 1;
    }
    for (int length = (int)strlen(prefix); length >= 0; length--) {
        if (length > 0 && prefix[length - 1] != '.')
            continue;
        if (has_tensor(source, prefix, length, "n_averaged")) /* swa_utils.AveragedModel */
            return 1 + ua_ema_mentions(prefix);
        if (has_tensor(source, prefix, length, "shadow_params.0")) /* it wraps the live model */
            return ua_ema_mentions(prefix + length);
    }
    return ua_ema_mentions(prefix);
}

static ua_status refuse_contents(const ua_saved_file *source, ua_error *error)
{
    for (int i = 0; i < source->count; i++) {
        const char *name = source->tensors[i].name;
        if (strstr(name, "transformer_blocks.0.norm1.emb.timestep_embedder."))
            return ua_fail(error, UA_ERROR_INPUT,
                           "this is diffusers' port of DiT (DiTTransformer2DModel), whose time "
                           "embedding differs from the original's: import facebookresearch/DiT's "
                           "own file, such as DiT-XL-2-256x256.pt");
    }
    if (ua_saved_file_tensor(source, "shadow_params.0"))
        return ua_fail(error, UA_ERROR_INPUT,
                       "this is an EMA's list alone, without the network's names: copy it into the "
                       "network, and save that");
    return ua_fail(error, UA_ERROR_INPUT,
                   "found no network that uaflow knows: there is no tensor %s (a DiT), %s (an ADM "
                   "UNet) or %s (diffusers' UNet)",
                   anchors[0].name, anchors[2].name, anchors[3].name);
}

static ua_status list_networks(ua_saved_file *source, network_list *all, ua_error *error)
{
    for (int i = 0; i < source->count; i++)
        for (int k = 0; k < UA_COUNT(anchors) && all->count < MAX_NETWORKS; k++) {
            const char *name = source->tensors[i].name;
            if (!ua_ends_with(name, anchors[k].name))
                continue;
            const int length = (int)(strlen(name) - strlen(anchors[k].name));
            const char *prefix = ua_arena_printf(&source->arena, "%.*s", length, name);
            if (!prefix)
                return ua_fail_memory(error, "a name");
            ua_saved_network *network = &all->items[all->count];
            *network =
                (ua_saved_network){anchors[k].kind, anchors[k].name, prefix, .taken = prefix};
            all->ema[all->count++] = ema_marks(source, network);
        }
    return all->count > 0 ? UA_OK : refuse_contents(source, error);
}

/* Of several averages the first is taken, as JiT does; of several raw networks, the last. */
static int choose(const network_list *all, bool raw)
{
    int best = 0;
    for (int i = 1; i < all->count; i++)
        if (raw ? all->ema[i] < all->ema[best]
                : all->ema[i] > all->ema[best] || all->ema[best] == 0)
            best = i;
    return best;
}

static ua_status choose_by_prefix(const network_list *all, const char *prefix, int *chosen,
                                  ua_error *error)
{
    const char *names[MAX_NETWORKS + 1] = {0};
    *chosen = -1;
    for (int i = all->count; i-- > 0;) {
        const char *own = all->items[i].prefix, *rest = own + strnlen(own, strlen(prefix));
        if (ua_starts_with(own, prefix) && (!*rest || *rest == '.' || rest[-1] == '.'))
            *chosen = i;
        names[i] = *own ? own : "no prefix";
    }
    if (*chosen >= 0)
        return UA_OK;
    char list[512];
    ua_join_names(names, list, sizeof list);
    return ua_fail(error, UA_ERROR_INPUT, "--weights: expected %s, got \"%.200s\"", list, prefix);
}

/* Raw weights may have another network among them, such as their EMA as "ema.NAME". */
static bool belongs(const network_list *all, const char *prefix, const ua_saved_tensor *tensor)
{
    bool found = tensor->is_real && ua_starts_with(tensor->name, prefix) &&
                 ua_ema_mentions(tensor->name + strlen(prefix)) == 0;
    for (int i = 0; i < all->count && found; i++)
        found = strlen(all->items[i].prefix) <= strlen(prefix) ||
                !ua_starts_with(tensor->name, all->items[i].prefix);
    return found;
}

static ua_status gather(ua_saved_file *source, const network_list *all, const char *prefix,
                        bool borrowing, ua_saved_network *network, ua_error *error)
{
    for (int i = 0; i < source->count; i++) {
        const ua_saved_tensor *tensor = &source->tensors[i];
        if (!belongs(all, prefix, tensor))
            continue;
        const char *name = tensor->name + strlen(prefix);
        if (ua_tensor_named(network, "%s", name))
            continue;
        if (network->count == MAX_TENSORS)
            return ua_fail(error, UA_ERROR_INPUT, "its network has more than %d tensors",
                           MAX_TENSORS);
        network->tensors = ua_arena_grow(&source->arena, network->tensors, network->count,
                                         sizeof(ua_network_tensor));
        if (!network->tensors)
            return ua_fail_memory(error, "the list of tensors");
        network->tensors[network->count++] =
            (ua_network_tensor){name, tensor, .is_borrowed = borrowing};
    }
    return UA_OK;
}

ua_status ua_saved_network_find(ua_saved_file *source, const char *prefix, bool raw,
                                ua_saved_network *network, ua_error *error)
{
    network_list all = {0};
    UA_TRY(list_networks(source, &all, error));
    int chosen = choose(&all, raw);
    if (*prefix)
        UA_TRY(choose_by_prefix(&all, prefix, &chosen, error));
    *network = all.items[chosen];
    network->is_ema = all.ema[chosen] > 0;
    for (int i = 0; i < all.count && !*prefix; i++)
        if (all.ema[i] == all.ema[chosen] && strcmp(all.items[i].prefix, network->prefix) != 0)
            network->rival = all.items[i].prefix;
    UA_TRY(gather(source, &all, network->prefix, false, network, error));

    /* An EMA may hold only the parameters that were trained. */
    const int live = choose(&all, true);
    const bool borrows =
        network->is_ema && all.ema[live] == 0 && all.items[live].kind == network->kind;
    return borrows ? gather(source, &all, all.items[live].prefix, true, network, error) : UA_OK;
}

ua_network_tensor *ua_tensor_named(const ua_saved_network *network, const char *format, ...)
{
    char name[NAME_BYTES];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(name, sizeof name, format, arguments);
    va_end(arguments);
    for (int i = 0; i < network->count; i++)
        if (strcmp(network->tensors[i].name, name) == 0)
            return &network->tensors[i];
    return NULL;
}
