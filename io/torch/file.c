/* Flattens the object in a PyTorch file into named tensors and scalars. */
#include "io/torch/file.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "core/text.h"
#include "io/foreign.h"
#include "io/torch/view.h"

enum {
    MAX_DEPTH = 64,
    MAX_NAME_BYTES = 1000,
    /* A shared container is listed under each of its names, which could multiply without end. */
    MAX_VISITS = UA_PICKLE_MAX_OPCODES,
    MAX_ALL_NAME_BYTES = 64 << 20,
    MAX_TENSORS = 100000,
};

typedef struct {
    ua_stored_tensor tensor;
    ua_view view;
} named_view;

struct ua_torch_file {
    ua_safetensors *safetensors; /* if it is one; the rest is then unused */
    ua_archive archive;
    named_view *tensors;
    ua_setting *scalars;
    int tensor_count, scalar_count;
    ua_arena arena;
};

typedef struct {
    ua_torch_file *file;
    char name[MAX_NAME_BYTES + 1];
    const ua_py *ancestors[MAX_DEPTH];
    int depth;
    int64_t visits, name_bytes;
    ua_error *error;
} walker;

static ua_status keep_name(walker *w, const char **name)
{
    w->name_bytes += (int64_t)strlen(w->name);
    if (w->name_bytes > MAX_ALL_NAME_BYTES)
        return ua_fail(w->error, UA_ERROR_INPUT, "its names pass the limit of %s in all",
                       ua_bytes_text(MAX_ALL_NAME_BYTES).text);
    *name = ua_arena_printf(&w->file->arena, "%s", w->name);
    return *name ? UA_OK : ua_fail_memory(w->error, "its names");
}

static ua_status add_tensor(walker *w, const ua_py *arguments)
{
    ua_torch_file *f = w->file;
    named_view added;
    if (f->tensor_count == MAX_TENSORS)
        return ua_fail(w->error, UA_ERROR_INPUT, "more than the limit of %s tensors",
                       ua_count_text(MAX_TENSORS).text);
    if (ua_view_parse(&f->archive, arguments, &added.view, w->error) != UA_OK)
        return ua_error_prefix(w->error, "tensor %.200s", w->name);
    added.tensor.shape = added.view.shape;
    UA_TRY(keep_name(w, &added.tensor.name));
    f->tensors = ua_arena_grow(&f->arena, f->tensors, f->tensor_count, sizeof added);
    if (!f->tensors)
        return ua_fail_memory(w->error, "its tensors");
    f->tensors[f->tensor_count++] = added;
    return UA_OK;
}

static const char *scalar_text(const ua_py *value, ua_label *buffer)
{
    switch (value->kind) {
    case UA_PY_BOOL:
        return value->whole ? "true" : "false";
    case UA_PY_INT:
        snprintf(buffer->text, sizeof buffer->text, "%" PRId64, value->whole);
        return buffer->text;
    case UA_PY_REAL:
        *buffer = ua_real_text(value->real);
        return buffer->text;
    case UA_PY_TEXT:
        return value->text;
    default:
        return NULL;
    }
}

static ua_status add_scalar(walker *w, const ua_py *value)
{
    ua_torch_file *f = w->file;
    ua_label buffer;
    ua_setting added = {.value = scalar_text(value, &buffer), .origin = ""};
    if (!added.value)
        return UA_OK;
    if (added.value == buffer.text)
        added.value = ua_arena_printf(&f->arena, "%s", buffer.text);
    UA_TRY(keep_name(w, &added.key));
    f->scalars = ua_arena_grow(&f->arena, f->scalars, f->scalar_count, sizeof added);
    if (!f->scalars || !added.value)
        return ua_fail_memory(w->error, "its values");
    f->scalars[f->scalar_count++] = added;
    return UA_OK;
}

static ua_status visit(walker *w, const ua_py *value);

/* A key that is no scalar gives no name, and hides its value. */
static ua_status visit_item(walker *w, const ua_py *key, const ua_py *value)
{
    if (++w->visits > MAX_VISITS)
        return ua_fail(w->error, UA_ERROR_INPUT, "more than the limit of %s values",
                       ua_count_text(MAX_VISITS).text);
    ua_label buffer;
    const char *text = key ? scalar_text(key, &buffer) : NULL;
    if (!text)
        return UA_OK;
    size_t length = strlen(w->name), left = sizeof w->name - length;
    if (snprintf(w->name + length, left, "%s%s", length > 0 ? "." : "", text) >= (int)left)
        return ua_fail(w->error, UA_ERROR_INPUT, "%.80s...: a name may have at most %d bytes",
                       w->name, MAX_NAME_BYTES);
    UA_TRY(visit(w, value));
    w->name[length] = '\0';
    return UA_OK;
}

static ua_status visit_items(walker *w, const ua_py *container)
{
    ua_py *const *items = container->items;
    for (int i = 0; i < container->count; i += container->keyed ? 2 : 1)
        UA_TRY(container->keyed ? visit_item(w, items[i], items[i + 1])
                                : visit_item(w, &(ua_py){.kind = UA_PY_INT, .whole = i}, items[i]));
    return UA_OK;
}

/* What a config of OmegaConf (Hydra's) or of ml_collections holds, or one of its values; or NULL.
 */
static const ua_py *config_contents(const ua_py *value)
{
    static const char *const members[] = {"_content", "_val", "_fields", NULL};
    const ua_py *maker = value->maker, *state = value->state;
    if (!maker || maker->kind != UA_PY_GLOBAL || !state || state->kind != UA_PY_DICT ||
        !(ua_starts_with(maker->module, "omegaconf.") ||
          ua_starts_with(maker->module, "ml_collections.")))
        return NULL;
    for (int i = 0; i + 1 < state->count; i += 2)
        if (state->items[i]->kind == UA_PY_TEXT &&
            ua_find_name(members, state->items[i]->text) >= 0)
            return state->items[i + 1];
    return NULL;
}

static ua_status visit_contents(walker *w, const ua_py *value)
{
    bool namespace = ua_py_is_global(value->maker, "argparse", "Namespace") ||
                     ua_py_is_global(value->maker, "types", "SimpleNamespace");
    if (namespace && value->state)
        return visit_items(w, value->state);
    if (config_contents(value))
        return visit(w, config_contents(value));
    /* Python 2 gives an OrderedDict its items as an argument: a list of [key, value]. */
    const ua_py *pairs = ua_py_is_global(value->maker, "collections", "OrderedDict")
                             ? ua_py_item(value->arguments, 0, UA_PY_LIST)
                             : NULL;
    for (int i = 0; pairs && i < pairs->count; i++) {
        const ua_py *pair = pairs->items[i];
        bool sound = pair->count == 2;
        UA_TRY(visit_item(w, sound ? pair->items[0] : NULL, sound ? pair->items[1] : NULL));
    }
    return visit_items(w, value);
}

static ua_status visit(walker *w, const ua_py *value)
{
    const ua_py *arguments = ua_view_arguments(value);
    if (arguments)
        return add_tensor(w, arguments);
    if (value->kind != UA_PY_OBJECT && value->count == 0)
        return add_scalar(w, value);
    for (int i = 0; i < w->depth; i++)
        if (w->ancestors[i] == value) /* a cycle adds nothing new */
            return UA_OK;
    if (w->depth == MAX_DEPTH)
        return ua_fail(w->error, UA_ERROR_INPUT, "nested more than %d deep", MAX_DEPTH);
    w->ancestors[w->depth++] = value;
    UA_TRY(visit_contents(w, value));
    w->depth--;
    return UA_OK;
}

static ua_status flatten(ua_torch_file *file, ua_error *error)
{
    const ua_py *root = file->archive.pickle.root;
    walker w = {.file = file, .error = error};
    UA_TRY(visit(&w, root));
    if (w.visits == 0 && file->tensor_count == 0 && root->maker &&
        root->maker->kind == UA_PY_GLOBAL)
        return ua_fail(error, UA_ERROR_INPUT,
                       "holds a Python object (%.80s), not weights: save its state_dict()",
                       root->maker->text);
    return UA_OK;
}

static ua_status open_by_content(ua_torch_file *file, const char *path, ua_error *error)
{
    ua_input input;
    char ninth = 0; /* where a safetensors header opens; never '{' in the other two */
    UA_TRY(ua_input_open(&input, path, error));
    if (input.size > 8 && ua_input_read(&input, 8, 1, &ninth, error) == UA_OK && ninth == '{') {
        ua_input_close(&input);
        return ua_safetensors_open(path, &file->safetensors, error);
    }
    if (ua_archive_open(&file->archive, &input, error) != UA_OK || flatten(file, error) != UA_OK)
        return ua_error_prefix(error, "%s", path);
    return UA_OK;
}

ua_status ua_torch_open(const char *path, ua_torch_file **file, ua_error *error)
{
    ua_torch_file *opened = calloc(1, sizeof *opened);
    ua_status status = opened ? open_by_content(opened, path, error) : ua_fail_memory(error, path);
    *file = status == UA_OK ? opened : NULL;
    if (status != UA_OK)
        ua_torch_close(opened);
    return ua_foreign_explain(path, status, error);
}

void ua_torch_close(ua_torch_file *file)
{
    if (!file)
        return;
    ua_safetensors_close(file->safetensors);
    ua_archive_close(&file->archive);
    ua_arena_release(&file->arena);
    free(file);
}

int ua_torch_count(const ua_torch_file *file)
{
    return file->safetensors ? ua_safetensors_count(file->safetensors) : file->tensor_count;
}

const ua_stored_tensor *ua_torch_tensor(const ua_torch_file *file, int index)
{
    return file->safetensors ? ua_safetensors_tensor(file->safetensors, index)
                             : &file->tensors[index].tensor;
}

int ua_torch_find(const ua_torch_file *file, const char *name)
{
    for (int i = 0; i < ua_torch_count(file); i++)
        if (strcmp(ua_torch_tensor(file, i)->name, name) == 0)
            return i;
    return -1;
}

bool ua_torch_is_real(const ua_torch_file *file, int index)
{
    return file->safetensors ? ua_safetensors_is_real(file->safetensors, index)
                             : ua_number_is_real(file->tensors[index].view.storage->type);
}

ua_status ua_torch_read(ua_torch_file *file, int index, float *values, ua_error *error)
{
    if (file->safetensors)
        return ua_safetensors_read(file->safetensors, index, values, error);
    const named_view *t = &file->tensors[index];
    if (ua_view_read(&file->archive, &t->view, false, values, error) != UA_OK)
        return ua_error_prefix(error, "%s: tensor %.200s", file->archive.input.path.text,
                               t->tensor.name);
    return UA_OK;
}

bool ua_torch_holds_bytes(const ua_torch_file *file, int index)
{
    return file->safetensors
               ? ua_safetensors_holds_bytes(file->safetensors, index)
               : strcmp(file->tensors[index].view.storage->class_name, "ByteStorage") == 0;
}

ua_status ua_torch_read_rows(ua_torch_file *file, int index, int64_t first, int64_t count,
                             float *values, ua_error *error)
{
    if (!file->safetensors) {
        const ua_view rows = ua_view_rows(file->tensors[index].view, first, count);
        return ua_view_read(&file->archive, &rows, true, values, error);
    }
    const ua_shape shape = ua_torch_tensor(file, index)->shape;
    const int64_t width = shape.rank > 0 ? ua_shape_count(ua_shape_item(shape)) : 1;
    const ua_range part = {first * width, (first + count) * width};
    return ua_safetensors_read_numbers(file->safetensors, index, part, values, error);
}

const ua_setting *ua_torch_scalars(const ua_torch_file *file, int *count)
{
    const ua_settings *metadata =
        file->safetensors ? ua_safetensors_metadata(file->safetensors) : NULL;
    *count = metadata ? metadata->count : file->scalar_count;
    return metadata ? metadata->items : file->scalars;
}

const char *ua_torch_scalar(const ua_torch_file *file, const char *name)
{
    int count;
    const ua_setting *scalars = ua_torch_scalars(file, &count);
    for (int i = 0; i < count; i++)
        if (strcmp(scalars[i].key, name) == 0)
            return scalars[i].value;
    return NULL;
}
