#include "data/prepare/layout/manifests.h"

#include <jansson.h>
#include <string.h>

#include "core/ascii.h"
#include "core/text.h"
#include "io/csv/read.h"

static const char *const file_keys[] = {"file_name", "filename", "file", "path", "image", NULL};
static const char *const label_keys[] = {"label",    "labels",      "cls",      "class",
                                         "class_id", "class_label", "category", NULL};

bool ua_is_manifest_name(const char *name)
{
    static const char *const names[] = {"dataset.json", "metadata.csv", "metadata.jsonl", NULL};
    return ua_find_name(names, ua_base_name(name)) >= 0;
}

static ua_status take_row(ua_manifest *m, const char *file, const char *label, ua_error *error)
{
    if (!file || !*label)
        return UA_OK;
    m->rows++;
    return m->take(m->context, file, label, error);
}

/* ---- JSON */

static const json_t *first_member(const json_t *object, const char *const *keys)
{
    while (*keys && !json_object_get(object, *keys))
        keys++;
    return *keys ? json_object_get(object, *keys) : NULL;
}

static ua_label_text text_of(const json_t *value)
{
    ua_label_text label;
    snprintf(label.text, sizeof label.text, "%s",
             json_is_string(value)    ? json_string_value(value)
             : json_is_number(value)  ? ua_real_text(json_number_value(value)).text
             : json_is_boolean(value) ? ua_real_text(json_is_true(value)).text
             : json_is_array(value)   ? "[...]"
             : json_is_object(value)  ? "{...}"
                                      : "");
    return label;
}

ua_label_text ua_label_in_json(const char *text, int64_t size)
{
    json_t *value = json_loadb(text, (size_t)size, JSON_DECODE_ANY, NULL);
    const ua_label_text label = text_of(json_is_object(value)  ? first_member(value, label_keys)
                                        : json_is_array(value) ? NULL
                                                               : value);
    json_decref(value);
    return label;
}

typedef struct {
    const char *start, *at, *end;
} cursor;

static bool skips(cursor *c, char mark)
{
    c->at += strspn(c->at, " \t\r\n");
    const bool found = c->at < c->end && *c->at == mark;
    c->at += found;
    return found;
}

static ua_status refuse_json(const cursor *c, ua_error *error)
{
    return ua_fail(error, UA_ERROR_INPUT, "not valid JSON near byte %s",
                   ua_count_text(c->at - c->start).text);
}

static ua_status next_value(cursor *c, json_t **value, ua_error *error)
{
    json_error_t place;
    *value = json_loadb(c->at, (size_t)(c->end - c->at), JSON_DECODE_ANY | JSON_DISABLE_EOF_CHECK,
                        &place);
    c->at += ua_imin(ua_imax(place.position, 0), c->end - c->at);
    return *value ? UA_OK : refuse_json(c, error);
}

/* ["file", label], or an object that names both. */
static ua_status read_row(cursor *c, ua_manifest *m, ua_error *error)
{
    json_t *row;
    UA_TRY(next_value(c, &row, error));
    const bool pair = json_array_size(row) == 2;
    const json_t *file = pair ? json_array_get(row, 0) : first_member(row, file_keys);
    const json_t *label = pair ? json_array_get(row, 1) : first_member(row, label_keys);
    const ua_status status = take_row(m, json_string_value(file), text_of(label).text, error);
    json_decref(row);
    return status;
}

static ua_status read_list(cursor *c, ua_manifest *m, ua_error *error)
{
    if (skips(c, ']'))
        return UA_OK;
    do
        UA_TRY(read_row(c, m, error));
    while (skips(c, ','));
    return skips(c, ']') ? UA_OK : refuse_json(c, error);
}

/* {"file": label, ...} */
static ua_status take_members(json_t *labels, ua_manifest *m, ua_error *error)
{
    for (void *at = json_object_iter(labels); at; at = json_object_iter_next(labels, at))
        UA_TRY(
            take_row(m, json_object_iter_key(at), text_of(json_object_iter_value(at)).text, error));
    return UA_OK;
}

/* Goes through an object's members, up to one that shows it to be a row and not the whole set. */
static ua_status read_members(cursor *c, ua_manifest *m, bool *is_row, ua_error *error)
{
    if (skips(c, '}'))
        return UA_OK;
    do {
        json_t *value;
        UA_TRY(next_value(c, &value, error));
        const ua_label_text key = text_of(value);
        const bool labels = strcmp(key.text, "labels") == 0;
        json_decref(value);
        if (!skips(c, ':'))
            return refuse_json(c, error);
        if (m->rows == 0 && (*is_row = ua_find_name(file_keys, key.text) >= 0))
            return UA_OK;
        if (labels && skips(c, '[')) {
            UA_TRY(read_list(c, m, error));
            continue;
        }
        UA_TRY(next_value(c, &value, error));
        m->says_no_labels |= labels && json_is_null(value);
        const ua_status status = labels ? take_members(value, m, error) : UA_OK;
        json_decref(value);
        UA_TRY(status);
    } while (skips(c, ','));
    return skips(c, '}') ? UA_OK : refuse_json(c, error);
}

static ua_status read_json(cursor c, ua_manifest *m, ua_error *error)
{
    const cursor first = c;
    bool has_lines = false;
    if (skips(&c, '['))
        return read_list(&c, m, error);
    skips(&c, '{');
    UA_TRY(read_members(&c, m, &has_lines, error));
    for (c = first; has_lines && c.at < c.end; c.at += strspn(c.at, " \t\r\n"))
        UA_TRY(read_row(&c, m, error));
    return UA_OK;
}

/* ---- CSV */

static int find_column(const ua_csv_row *header, const char *const *keys)
{
    for (; *keys; keys++)
        for (int column = 0; column < header->count; column++)
            if (ua_ascii_same(header->cells[column], *keys))
                return column;
    return -1;
}

static ua_status read_table(const char *path, ua_manifest *m, ua_arena *arena, ua_error *error)
{
    ua_csv csv;
    UA_TRY(ua_csv_read(path, UA_DECIMAL_POINT, arena, &csv, error));
    const int file = csv.count > 0 ? find_column(csv.rows, file_keys) : -1;
    const int label = file >= 0 ? find_column(csv.rows, label_keys) : -1;
    for (int64_t i = 1; label >= 0 && i < csv.count; i++)
        UA_TRY(
            take_row(m, ua_csv_cell(&csv.rows[i], file), ua_csv_cell(&csv.rows[i], label), error));
    return UA_OK;
}

static ua_status read_any(const char *path, ua_manifest *m, ua_arena *arena, ua_error *error)
{
    char *text;
    int64_t size;
    UA_TRY(ua_file_read(path, UA_MAX_ENTRY_BYTES, arena, &text, &size, error));
    const char *start = text + ua_byte_order_mark(text);
    start += strspn(start, " \t\r\n");
    if (*start == '{' || *start == '[')
        return read_json((cursor){text, start, text + size}, m, error) == UA_OK
                   ? UA_OK
                   : ua_error_prefix(error, "%s", path);
    ua_arena_release(arena);
    return read_table(path, m, arena, error);
}

ua_status ua_manifest_read(void *manifest, const char *path, ua_error *error)
{
    ua_arena arena = {0};
    const ua_status status = read_any(path, manifest, &arena, error);
    ua_arena_release(&arena);
    return status;
}
