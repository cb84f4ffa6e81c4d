#include "data/prepare/raw/names.h"

#include <stdlib.h>
#include <string.h>

#include "core/class_names.h"
#include "core/text.h"
#include "data/prepare/raw/sources.h"
#include "io/torch/pickle.h"

enum { MAX_TEXT_BYTES = 1 << 20 };

static const ua_py *label_names_in(const ua_py *dict)
{
    for (int i = 0; dict->kind == UA_PY_DICT && i + 1 < dict->count; i += 2)
        if (dict->items[i]->text && strcmp(dict->items[i]->text, "label_names") == 0)
            return dict->items[i + 1];
    return NULL;
}

/* Where the next two, each a ua_path_user, print the names. */
typedef struct {
    ua_arena *arena;
    FILE *lines;
} printing;

static ua_status print_text(void *context, const char *path, ua_error *error)
{
    const printing *to = context;
    char *text;
    int64_t size;
    UA_TRY(ua_file_read(path, MAX_TEXT_BYTES, to->arena, &text, &size, error));
    fputs(text, to->lines);
    return UA_OK;
}

static ua_status print_pickled(void *context, const char *path, ua_error *error)
{
    const printing *to = context;
    FILE *lines = to->lines;
    ua_input input;
    ua_pickle pickle;
    UA_TRY(ua_input_open(&input, path, error));
    const ua_status status = ua_pickle_read(input.stream, input.size, to->arena, &pickle, error);
    ua_input_close(&input);
    if (status != UA_OK)
        return ua_error_prefix(error, "%s", path);
    const ua_py *names = label_names_in(pickle.root);
    for (int i = 0; names && i < names->count && ftello(lines) < MAX_TEXT_BYTES; i++) {
        ua_class_name_print(lines, names->items[i]->text ? names->items[i]->text : "");
        fputc('\n', lines);
    }
    return UA_OK;
}

/* batches.meta.txt lies beside the binary batches, and batches.meta beside the pickled ones. */
static ua_status print_cifar(ua_raw *raw, const char *batch, FILE *lines, ua_error *error)
{
    const char *name = ua_base_name(batch);
    const bool binary = ua_ends_with(name, ".bin");
    const char *path = ua_arena_printf(&raw->arena, "%.*sbatches.meta%s", (int)(name - batch),
                                       batch, binary ? ".txt" : "");
    if (!path)
        return ua_fail_memory(error, batch);
    if (!ua_raw_has_file(raw, path) ||
        !(ua_starts_with(name, "data_batch") || ua_starts_with(name, "test_batch")))
        return UA_OK;
    return ua_raw_use_file(raw, path, binary ? print_text : print_pickled,
                           &(printing){&raw->arena, lines}, error);
}

static ua_status print_stored(ua_h5 *file, FILE *lines, ua_error *error)
{
    ua_settings attributes = {0};
    (void)ua_h5_read_attributes(file, "/", &attributes, error); /* they may be of any kind */
    const ua_setting *stored = ua_settings_find(&attributes, UA_CLASS_NAMES_KEY);
    fputs(stored ? stored->value : "", lines);
    ua_settings_release(&attributes);
    return UA_OK;
}

ua_status ua_raw_name_classes(ua_raw *raw, const char *path, ua_error *error)
{
    char *text = NULL;
    size_t length = 0;
    FILE *lines = open_memstream(&text, &length);
    if (!lines)
        return ua_fail_memory(error, "the classes' names");
    ua_h5 *file = raw->parts->arrays ? ua_arrays_hdf5(raw->parts->arrays) : NULL;
    ua_error problem;
    const ua_status found =
        file ? print_stored(file, lines, &problem) : print_cifar(raw, path, lines, &problem);
    if (found != UA_OK)
        ua_warn(raw->options.warnings, "the classes get no names: %s", problem.message);
    const bool whole = fclose(lines) == 0;
    while (whole && length > 0 && strchr("\r\n", text[length - 1]))
        text[--length] = '\0';
    ua_class_names names = {0};
    const ua_status status = whole ? ua_class_names_parse(text, &raw->arena, &names, error)
                                   : ua_fail_memory(error, "the classes' names");
    free(text);
    raw->class_names = names.text;
    return status;
}
