/* A file is the header's length (8 bytes, little-endian), the header in JSON, then the data. */
#include "io/safetensors.h"

#include <jansson.h>
#include <stdlib.h>
#include <string.h>

#include "core/file.h"
#include "core/text.h"
#include "io/foreign.h"
#include "io/numbers.h"

enum { LENGTH_BYTES = 8, MAX_HEADER_BYTES = 8 << 20, PIECE_BYTES = 1 << 16 };

#define METADATA "__metadata__"

static const ua_type_name stored_types[] = {
    {"F32", UA_NUMBER_FLOAT, 4},     {"F16", UA_NUMBER_FLOAT, 2},
    {"BF16", UA_NUMBER_BF16, 2},     {"F64", UA_NUMBER_FLOAT, 8},
    {"I8", UA_NUMBER_SIGNED, 1},     {"U8", UA_NUMBER_UNSIGNED, 1},
    {"I16", UA_NUMBER_SIGNED, 2},    {"U16", UA_NUMBER_UNSIGNED, 2},
    {"I32", UA_NUMBER_SIGNED, 4},    {"U32", UA_NUMBER_UNSIGNED, 4},
    {"I64", UA_NUMBER_SIGNED, 8},    {"U64", UA_NUMBER_UNSIGNED, 8},
    {"BOOL", UA_NUMBER_UNSIGNED, 1}, {"C64", UA_NUMBER_OTHER, 8},
    {"F8_E4M3", UA_NUMBER_OTHER, 1}, {"F8_E5M2", UA_NUMBER_OTHER, 1},
};

typedef struct {
    ua_stored_tensor tensor;
    const char *type_name;
    ua_number_type type;
    int64_t begin, end; /* bytes from the start of the data */
    int place;          /* in the header: it orders empty tensors */
} entry;

struct ua_safetensors {
    ua_input input;
    int64_t data_start;
    ua_settings metadata;
    entry *entries;
    int count;
    ua_arena arena;
};

/* A JSON list of up to UA_MAX_RANK integers, none negative. */
static bool read_sizes(const json_t *list, ua_shape *sizes)
{
    if (!json_is_array(list) || json_array_size(list) > UA_MAX_RANK)
        return false;
    sizes->rank = (int)json_array_size(list);
    for (int i = 0; i < sizes->rank; i++) {
        const json_t *size = json_array_get(list, (size_t)i);
        sizes->dim[i] = json_integer_value(size);
        if (!json_is_integer(size) || sizes->dim[i] < 0)
            return false;
    }
    return true;
}

static ua_status read_entry(const json_t *object, entry *e, ua_error *error)
{
    const char *type = json_string_value(json_object_get(object, "dtype"));
    if (type)
        e->type_name = ua_number_type_find(stored_types, UA_COUNT(stored_types), type, &e->type);
    if (!e->type_name)
        return ua_fail(error, UA_ERROR_INPUT, "unknown dtype \"%.40s\"", type ? type : "");
    ua_shape *shape = &e->tensor.shape, offsets;
    if (!read_sizes(json_object_get(object, "shape"), shape) || ua_shape_count(*shape) < 0)
        return ua_fail(error, UA_ERROR_INPUT,
                       "expected a shape of up to %d sizes and 2^48 elements", UA_MAX_RANK);
    if (!read_sizes(json_object_get(object, "data_offsets"), &offsets) || offsets.rank != 2)
        return ua_fail(error, UA_ERROR_INPUT, "expected data_offsets [begin, end]");
    e->begin = offsets.dim[0];
    e->end = offsets.dim[1];
    int64_t bytes = ua_shape_count(*shape) * e->type.bytes;
    if (e->end - e->begin != bytes)
        return ua_fail(error, UA_ERROR_INPUT, "%s %s takes %s bytes, but its offsets span %s",
                       e->type_name, ua_shape_text(*shape).text, ua_count_text(bytes).text,
                       ua_count_text(e->end - e->begin).text);
    return UA_OK;
}

static ua_status read_metadata(ua_safetensors *file, json_t *object, ua_error *error)
{
    const char *path = file->input.path.text, *key;
    json_t *value;
    if (!json_is_object(object) && !json_is_null(object))
        return ua_fail(error, UA_ERROR_INPUT, "%s: expected " METADATA " to be a mapping", path);
    json_object_foreach(object, key, value)
    {
        if (!json_is_string(value))
            return ua_fail(error, UA_ERROR_INPUT, "%s: metadata %s: expected a string", path, key);
        UA_TRY(ua_settings_set(&file->metadata, key, json_string_value(value), path, error));
    }
    return UA_OK;
}

static ua_status read_entries(ua_safetensors *file, json_t *header, ua_error *error)
{
    const char *path = file->input.path.text, *name;
    json_t *object;
    file->entries = UA_NEW(&file->arena, entry, (int64_t)json_object_size(header));
    if (!file->entries)
        return ua_fail_memory(error, path);
    json_object_foreach(header, name, object)
    {
        if (strcmp(name, METADATA) == 0) {
            UA_TRY(read_metadata(file, object, error));
            continue;
        }
        entry *e = &file->entries[file->count];
        e->place = file->count++;
        e->tensor.name = ua_arena_printf(&file->arena, "%s", name);
        if (!e->tensor.name)
            return ua_fail_memory(error, path);
        if (read_entry(object, e, error) != UA_OK)
            return ua_error_prefix(error, "%s: tensor %.200s", path, name);
    }
    return UA_OK;
}

static int by_offset(const void *first, const void *second)
{
    const entry *a = first, *b = second;
    if (a->begin != b->begin)
        return a->begin < b->begin ? -1 : 1;
    if (a->end != b->end)
        return a->end < b->end ? -1 : 1;
    return a->place - b->place;
}

/* The tensors must tile the rest of the file. */
static ua_status check_layout(ua_safetensors *file, ua_error *error)
{
    const char *path = file->input.path.text;
    int64_t size = file->input.size - file->data_start, end = 0;
    qsort(file->entries, (size_t)file->count, sizeof *file->entries, by_offset);
    for (const entry *e = file->entries; e < file->entries + file->count; end = e++->end) {
        if (e->begin != end)
            return ua_fail(error, UA_ERROR_INPUT, "%s: tensor %.200s: %s", path, e->tensor.name,
                           e->begin < end ? "overlaps the one before" : "has a gap before it");
        if (e->end > size)
            return ua_fail(error, UA_ERROR_INPUT, "%s: tensor %.200s: cut short by %s bytes", path,
                           e->tensor.name, ua_count_text(e->end - size).text);
    }
    if (end < size)
        return ua_fail(error, UA_ERROR_INPUT, "%s: %s bytes follow the last tensor", path,
                       ua_count_text(size - end).text);
    return UA_OK;
}

static ua_status read_header(ua_safetensors *file, ua_error *error)
{
    const char *path = file->input.path.text;
    char start[LENGTH_BYTES + 1] = {0};
    UA_TRY(ua_input_read(&file->input, 0, ua_imin(sizeof start, file->input.size), start, error));
    if (start[LENGTH_BYTES] != '{')
        return ua_fail(error, UA_ERROR_INPUT, "%s: not a safetensors file%s", path,
                       file->input.size == 0 ? ": it is empty" : "");
    uint64_t length = ua_load_bits(start, LENGTH_BYTES, false);
    if (length > MAX_HEADER_BYTES)
        return ua_fail(error, UA_ERROR_INPUT, "%s: the header claims more than the limit of %s",
                       path, ua_bytes_text(MAX_HEADER_BYTES).text);
    file->data_start = LENGTH_BYTES + (int64_t)length;
    if (file->data_start > file->input.size)
        return ua_fail(error, UA_ERROR_INPUT, "%s: cut short inside its header", path);
    char *text = UA_NEW(&file->arena, char, (int64_t)length);
    if (!text)
        return ua_fail_memory(error, path);
    UA_TRY(ua_input_read(&file->input, LENGTH_BYTES, (int64_t)length, text, error));
    json_error_t problem;
    json_t *header = json_loadb(text, length, JSON_REJECT_DUPLICATES, &problem);
    if (!header)
        return ua_fail(error, UA_ERROR_INPUT, "%s: damaged header: %s", path, problem.text);
    ua_status status = read_entries(file, header, error);
    json_decref(header);
    return status == UA_OK ? check_layout(file, error) : status;
}

ua_status ua_safetensors_open(const char *path, ua_safetensors **file, ua_error *error)
{
    *file = calloc(1, sizeof **file);
    if (!*file)
        return ua_fail_memory(error, path);
    ua_status status = ua_input_open(&(*file)->input, path, error);
    if (status == UA_OK)
        status = ua_input_keep(&(*file)->input, error);
    if (status == UA_OK)
        status = read_header(*file, error);
    if (status != UA_OK) {
        (void)ua_foreign_explain(path, status, error);
        ua_safetensors_close(*file);
        *file = NULL;
    }
    return status;
}

void ua_safetensors_close(ua_safetensors *file)
{
    if (!file)
        return;
    ua_input_close(&file->input);
    ua_settings_release(&file->metadata);
    ua_arena_release(&file->arena);
    free(file);
}

ua_identity ua_safetensors_identity(const ua_safetensors *file)
{
    return file->input.watch.identity;
}

const ua_settings *ua_safetensors_metadata(const ua_safetensors *file)
{
    return &file->metadata;
}

int ua_safetensors_count(const ua_safetensors *file)
{
    return file->count;
}

const ua_stored_tensor *ua_safetensors_tensor(const ua_safetensors *file, int index)
{
    return &file->entries[index].tensor;
}

int ua_safetensors_find(const ua_safetensors *file, const char *name)
{
    for (int i = 0; i < file->count; i++)
        if (strcmp(file->entries[i].tensor.name, name) == 0)
            return i;
    return -1;
}

bool ua_safetensors_is_real(const ua_safetensors *file, int index)
{
    return ua_number_is_real(file->entries[index].type);
}

bool ua_safetensors_holds_bytes(const ua_safetensors *file, int index)
{
    return strcmp(file->entries[index].type_name, "U8") == 0;
}

static ua_status refuse_type(const ua_safetensors *file, const entry *e, ua_error *error)
{
    return ua_fail(error, UA_ERROR_INPUT,
                   "%s: tensor %.200s: expected F32, F16, BF16 or F64, found %s",
                   file->input.path.text, e->tensor.name, e->type_name);
}

ua_status ua_safetensors_read_numbers(const ua_safetensors *file, int index, ua_range part,
                                      float *values, ua_error *error)
{
    const entry *e = &file->entries[index];
    if (e->type.kind == UA_NUMBER_OTHER)
        return refuse_type(file, e, error);
    const int64_t size = e->type.bytes, start = file->data_start + e->begin;
    if (e->type.kind == UA_NUMBER_FLOAT && size == sizeof(float))
        return ua_input_read(&file->input, start + part.begin * size,
                             (part.end - part.begin) * size, values, error);
    char piece[PIECE_BYTES];
    for (int64_t at = part.begin; at < part.end; at += PIECE_BYTES / size) {
        const int64_t count = ua_imin(PIECE_BYTES / size, part.end - at);
        UA_TRY(ua_input_read(&file->input, start + at * size, count * size, piece, error));
        ua_load_floats(e->type, piece, count, values + (at - part.begin));
    }
    return UA_OK;
}

ua_status ua_safetensors_read_part(const ua_safetensors *file, int index, ua_range part,
                                   float *values, ua_error *error)
{
    return ua_safetensors_is_real(file, index)
               ? ua_safetensors_read_numbers(file, index, part, values + part.begin, error)
               : refuse_type(file, &file->entries[index], error);
}

ua_status ua_safetensors_read(const ua_safetensors *file, int index, float *values, ua_error *error)
{
    const ua_range all = {0, ua_shape_count(file->entries[index].tensor.shape)};
    return ua_safetensors_read_part(file, index, all, values, error);
}

static json_t *describe_tensor(ua_shape shape, int64_t begin, int64_t end)
{
    json_t *sizes = json_array();
    for (int i = 0; i < shape.rank; i++)
        if (json_array_append_new(sizes, json_integer(shape.dim[i])) != 0) {
            json_decref(sizes);
            return NULL;
        }
    return json_pack("{s:s, s:o, s:[II]}", "dtype", "F32", "shape", sizes, "data_offsets",
                     (json_int_t)begin, (json_int_t)end);
}

static ua_status fill_header(json_t *header, const ua_settings *metadata,
                             const ua_stored_tensor *tensors, int count, ua_error *error)
{
    if (metadata && metadata->count > 0) {
        json_t *texts = json_object();
        if (json_object_set_new(header, METADATA, texts) != 0)
            return ua_fail_memory(error, "the metadata");
        for (const ua_setting *s = metadata->items; s < metadata->items + metadata->count; s++)
            if (json_object_set_new(texts, s->key, json_string(s->value)) != 0)
                return ua_fail(error, UA_ERROR_INPUT, "metadata %s: expected UTF-8 text", s->key);
    }
    int64_t end = 0;
    for (const ua_stored_tensor *t = tensors; t < tensors + count; t++) {
        int64_t begin = end;
        end += ua_shape_count(t->shape) * (int64_t)sizeof(float);
        if (end < begin || json_object_get(header, t->name) ||
            json_object_set_new(header, t->name, describe_tensor(t->shape, begin, end)) != 0)
            return ua_fail(error, UA_ERROR_INPUT,
                           "tensor %s: expected a valid shape, and a UTF-8 name of its own",
                           t->name);
    }
    return UA_OK;
}

static ua_status write_header(ua_draft *draft, const ua_settings *metadata,
                              const ua_stored_tensor *tensors, int count, ua_error *error)
{
    json_t *header = json_object();
    ua_status status = fill_header(header, metadata, tensors, count, error);
    char *text = status == UA_OK ? json_dumps(header, JSON_COMPACT) : NULL;
    json_decref(header);
    if (status != UA_OK)
        return ua_error_prefix(error, "%s", draft->target.text);
    if (!text)
        return ua_fail_memory(error, draft->target.text);
    int64_t length = ua_round_up((int64_t)strlen(text), 8); /* spaces align the data */
    if (length > MAX_HEADER_BYTES) {
        status = ua_fail(error, UA_ERROR_INPUT, "%s: the header would pass the limit of %s",
                         draft->target.text, ua_bytes_text(MAX_HEADER_BYTES).text);
    } else {
        fwrite(&length, LENGTH_BYTES, 1, draft->stream);
        fprintf(draft->stream, "%-*s", (int)length, text);
    }
    free(text);
    return status;
}

ua_status ua_safetensors_write(const char *path, const ua_settings *metadata,
                               const ua_stored_tensor *tensors, int count, ua_tensor_fill *fill,
                               void *context, ua_error *error)
{
    ua_draft draft;
    UA_TRY(ua_draft_open(&draft, path, error));
    int64_t largest = 0;
    for (int i = 0; i < count; i++)
        largest = ua_imax(largest, ua_shape_count(tensors[i].shape));
    ua_arena arena = {0};
    float *values = UA_NEW(&arena, float, largest);
    ua_status status = values ? write_header(&draft, metadata, tensors, count, error)
                              : ua_fail_memory(error, path);
    for (int i = 0; status == UA_OK && i < count && !ferror(draft.stream); i++) {
        status = fill(context, i, values, error);
        if (status == UA_OK)
            fwrite(values, sizeof *values, (size_t)ua_shape_count(tensors[i].shape), draft.stream);
    }
    if (status == UA_OK)
        status = ua_draft_commit(&draft, error);
    ua_draft_discard(&draft);
    ua_arena_release(&arena);
    return status;
}
