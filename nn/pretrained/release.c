#include "nn/pretrained/release.h"

#include <jansson.h>
#include <stdlib.h>
#include <string.h>

#include "core/finite.h"
#include "core/text.h"

enum { MAX_SIZE = 1 << 16, MAX_CONFIG_BYTES = 1 << 22, NAME_BYTES = 256 };

int ua_state_dict_find(const ua_state_dict *dict, const char *format, ...)
{
    char tail[256], name[sizeof dict->prefix + sizeof tail];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(tail, sizeof tail, format, arguments);
    va_end(arguments);
    snprintf(name, sizeof name, "%s%s", dict->prefix, tail);
    return ua_torch_find(dict->file, name);
}

static ua_status find_file(ua_filename *file, const char *path, const char *const *names,
                           ua_error *error)
{
    if (!ua_is_folder(path))
        return ua_filename_set(file, path, error);
    for (const char *const *name = names; *name; name++) {
        UA_TRY(ua_filename_join(file, path, *name, error));
        if (ua_file_exists(file->text))
            return UA_OK;
    }
    char list[512];
    ua_join_names(names, list, sizeof list);
    return ua_fail(error, UA_ERROR_INPUT, "%s: this folder holds no %s", path, list);
}

ua_status ua_release_open(ua_release *release, const char *path, const char *const *names,
                          ua_error *error)
{
    *release = (ua_release){0};
    UA_TRY(find_file(&release->path, path, names, error));
    UA_TRY(ua_torch_open(release->path.text, &release->dict.file, error));
    release->was_read = calloc((size_t)ua_torch_count(release->dict.file) + 1, sizeof(bool));
    return release->was_read ? UA_OK : ua_fail_memory(error, path);
}

void ua_release_close(ua_release *release)
{
    ua_torch_close(release->dict.file);
    free(release->was_read);
    *release = (ua_release){.path = release->path};
}

bool ua_release_find(ua_release *release, const char *anchor)
{
    ua_state_dict *dict = &release->dict;
    for (int i = 0; i < ua_torch_count(dict->file); i++) {
        const char *name = ua_torch_tensor(dict->file, i)->name;
        if (!ua_ends_with(name, anchor) || strlen(name) >= sizeof dict->prefix)
            continue;
        const int length = (int)(strlen(name) - strlen(anchor));
        if (length == 0 || name[length - 1] == '.') {
            snprintf(dict->prefix, sizeof dict->prefix, "%.*s", length, name);
            return true;
        }
    }
    return false;
}

int64_t ua_release_size(const ua_release *release, int axis, int64_t otherwise, const char *format,
                        ...)
{
    char name[NAME_BYTES];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(name, sizeof name, format, arguments);
    va_end(arguments);
    const int index = release->dict.file ? ua_state_dict_find(&release->dict, "%s", name) : -1;
    if (index < 0)
        return otherwise;
    const ua_shape shape = ua_torch_tensor(release->dict.file, index)->shape;
    const bool plausible = axis < shape.rank && shape.dim[axis] > 0 && shape.dim[axis] <= MAX_SIZE;
    return plausible ? shape.dim[axis] : otherwise;
}

int ua_release_count(const ua_release *release, const char *before, const char *after, int most)
{
    int count = 0;
    while (count < most && ua_state_dict_find(&release->dict, "%s%d%s", before, count, after) >= 0)
        count++;
    return count;
}

static ua_status take_settings(const json_t *config, const ua_option *table, void *options,
                               ua_error *error)
{
    const json_t *vision = json_object_get(config, "vision_config");
    for (const ua_option *option = table; option->name; option++) {
        const json_t *value = json_object_get(vision ? vision : config, option->name);
        if (!value)
            continue;
        char text[80] = "";
        json_dumpb(value, text, sizeof text - 1, JSON_ENCODE_ANY);
        if (ua_option_parse(option, json_is_string(value) ? json_string_value(value) : text,
                            options, error) != UA_OK)
            return ua_error_prefix(error, "%s", option->name);
    }
    return UA_OK;
}

static ua_status parse_config(const char *text, int64_t size, const ua_option *table, void *options,
                              ua_error *error)
{
    const size_t mark = ua_byte_order_mark(text);
    json_error_t problem;
    json_t *config = json_loadb(text + mark, (size_t)size - mark, 0, &problem);
    if (!config)
        return ua_fail(error, UA_ERROR_INPUT, "line %d: %s", problem.line, problem.text);
    ua_status status = take_settings(config, table, options, error);
    json_decref(config);
    return status;
}

ua_status ua_release_configure(const ua_release *release, const ua_option *table, void *options,
                               ua_error *error)
{
    ua_filename folder = release->path, path;
    char *slash = strrchr(folder.text, '/'), *text;
    if (slash)
        *slash = '\0';
    UA_TRY(ua_filename_join(&path, slash ? folder.text : ".", "config.json", error));
    if (!ua_file_exists(path.text))
        return UA_OK;
    ua_arena arena = {0};
    int64_t size;
    ua_status status = ua_file_read(path.text, MAX_CONFIG_BYTES, &arena, &text, &size, error);
    if (status == UA_OK && parse_config(text, size, table, options, error) != UA_OK)
        status = ua_error_prefix(error, "%s", path.text);
    ua_arena_release(&arena);
    return status;
}

static ua_status read_tensor(ua_release *release, const char *name, ua_shape shape, float *values,
                             ua_error *error)
{
    const ua_state_dict *dict = &release->dict;
    const char *path = release->path.text;
    const int index = ua_state_dict_find(dict, "%s", name);
    if (index < 0 || !ua_torch_is_real(dict->file, index))
        return ua_fail(error, UA_ERROR_INPUT, "%s: there is no real tensor %s%s", path,
                       dict->prefix, name);
    const ua_stored_tensor *stored = ua_torch_tensor(dict->file, index);
    if (!ua_shape_equal(stored->shape, shape))
        return ua_fail(error, UA_ERROR_INPUT, "%s: tensor %s is %s: expected %s", path,
                       stored->name, ua_shape_text(stored->shape).text, ua_shape_text(shape).text);
    UA_TRY(ua_torch_read(dict->file, index, values, error));
    if (ua_first_not_finite(values, ua_shape_count(shape)) >= 0)
        return ua_fail(error, UA_ERROR_INPUT, "%s: tensor %s is not finite", path, stored->name);
    release->was_read[index] = true;
    return UA_OK;
}

ua_status ua_release_read(ua_release *release, const ua_param *param, float *values,
                          ua_error *error)
{
    const char *open = strchr(param->name, '{'), *close = strchr(param->name, '}');
    if (!open || !close)
        return read_tensor(release, param->name, param->shape, values, error);
    int64_t parts = 1;
    for (const char *c = open; c < close; c++)
        parts += *c == ',';
    ua_shape shape = param->shape;
    shape.dim[0] /= parts;
    for (const char *part = open + 1; part < close; values += ua_shape_count(shape)) {
        const int length = (int)strcspn(part, ",}");
        char name[NAME_BYTES];
        snprintf(name, sizeof name, "%.*s%.*s%s", (int)(open - param->name), param->name, length,
                 part, close + 1);
        UA_TRY(read_tensor(release, name, shape, values, error));
        part += length + 1;
    }
    return UA_OK;
}

ua_status ua_release_check_all_read(const ua_release *release, const char *const *unused,
                                    ua_error *error)
{
    const ua_state_dict *dict = &release->dict;
    for (int i = 0; i < ua_torch_count(dict->file); i++) {
        const char *name = ua_torch_tensor(dict->file, i)->name;
        bool fine = release->was_read[i] || !ua_torch_is_real(dict->file, i) ||
                    !ua_starts_with(name, dict->prefix);
        for (const char *const *start = unused; !fine && *start; start++)
            fine = ua_starts_with(name + strlen(dict->prefix), *start);
        if (!fine)
            return ua_fail(error, UA_ERROR_INPUT,
                           "%s: tensor %.200s belongs to a variant of the network that uaflow "
                           "does not have",
                           release->path.text, name);
    }
    return UA_OK;
}
