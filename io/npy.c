/* libzip wants to pull an entry's bytes, and ours come a batch at a time; so the zip is written
 * here, as PKWARE's APPNOTE has it: stored entries, always with the 64-bit sizes. */
#include "io/npy.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <zlib.h>

#include "core/file.h"
#include "core/text.h"

enum {
    HEADER_BYTES = 256, /* holds any shape, and keeps the data aligned */
    ZIP64_VERSION = 45,
    UTF8_NAMES = 1 << 11,
    FIRST_OF_1980 = 1 << 5 | 1, /* the same contents give the same bytes */
    MAX_NAME_BYTES = 200,
};

typedef struct {
    const char *name;
    int64_t offset, size;
    uint32_t crc;
} entry;

struct ua_npy {
    ua_draft draft;
    bool zipped;
    entry *entries;
    int count;
    int64_t row_bytes, rows_left; /* of the last array */
    ua_arena arena;
};

static void put(FILE *out, int bytes, int64_t value)
{
    fwrite(&value, 1, (size_t)bytes, out);
}

/* An entry's header before its data, or its longer one in the index. */
static void put_entry(FILE *out, const entry *e, bool in_index)
{
    fputs(in_index ? "PK\1\2" : "PK\3\4", out);
    put(out, in_index ? 2 : 0, ZIP64_VERSION); /* made by */
    put(out, 2, ZIP64_VERSION);                /* needed */
    put(out, 2, UTF8_NAMES);
    put(out, 4, 0); /* stored, at midnight */
    put(out, 2, FIRST_OF_1980);
    put(out, 4, e->crc);
    put(out, 8, -1); /* both sizes are in the extra field */
    put(out, 2, (int64_t)strlen(e->name));
    put(out, 2, in_index ? 28 : 20);
    if (in_index) {
        put(out, 6, 0);  /* no comment, disk 0, binary */
        put(out, 4, 0);  /* no attributes */
        put(out, 4, -1); /* the offset is in the extra field */
    }
    fputs(e->name, out);
    put(out, 2, 1); /* the zip64 field */
    put(out, 2, in_index ? 24 : 16);
    put(out, 8, e->size);
    put(out, 8, e->size);
    put(out, in_index ? 8 : 0, e->offset);
}

static void put_index(const ua_npy *file)
{
    FILE *out = file->draft.stream;
    const int64_t start = ftello(out);
    for (int i = 0; i < file->count; i++)
        put_entry(out, &file->entries[i], true);
    const int64_t end = ftello(out);
    fputs("PK\6\6", out);
    put(out, 8, 44); /* the rest of this record */
    put(out, 2, ZIP64_VERSION);
    put(out, 2, ZIP64_VERSION);
    put(out, 8, 0); /* disks */
    put(out, 8, file->count);
    put(out, 8, file->count);
    put(out, 8, end - start);
    put(out, 8, start);
    fputs("PK\6\7", out); /* where that record is */
    put(out, 4, 0);
    put(out, 8, end);
    put(out, 4, 1);
    fputs("PK\5\6", out); /* the old record, whose counts, size and offset all defer to it */
    put(out, 4, 0);
    put(out, 4, -1);
    put(out, 8, -1);
    put(out, 2, 0);
}

static ua_status refuse_write(const ua_npy *file, ua_error *error)
{
    return ua_fail(error, UA_ERROR_IO, "%s: cannot write: %s", file->draft.target.text,
                   strerror(errno));
}

static ua_status put_data(ua_npy *file, const void *bytes, int64_t size, ua_error *error)
{
    entry *last = &file->entries[file->count - 1];
    if (size == 0)
        return UA_OK;
    last->crc = (uint32_t)crc32_z(last->crc, bytes, (size_t)size);
    return fwrite(bytes, (size_t)size, 1, file->draft.stream) == 1 ? UA_OK
                                                                   : refuse_write(file, error);
}

/* Goes back to give the last entry its CRC. */
static ua_status end_array(const ua_npy *file, ua_error *error)
{
    FILE *out = file->draft.stream;
    if (file->rows_left > 0)
        return ua_fail(error, UA_ERROR_USAGE, "%s: %s lacks its last %s rows",
                       file->draft.target.text, file->entries[file->count - 1].name,
                       ua_count_text(file->rows_left).text);
    if (!file->zipped || file->count == 0)
        return UA_OK;
    if (fseeko(out, file->entries[file->count - 1].offset, SEEK_SET) != 0)
        return refuse_write(file, error);
    put_entry(out, &file->entries[file->count - 1], false);
    return fseeko(out, 0, SEEK_END) == 0 ? UA_OK : refuse_write(file, error);
}

static ua_status put_header(ua_npy *file, ua_shape shape, ua_element_kind type, ua_error *error)
{
    static const char *const codes[] = {
        [UA_AS_F32] = "<f4", [UA_AS_F64] = "<f8", [UA_AS_I32] = "<i4", [UA_AS_U8] = "|u1"};
    char header[HEADER_BYTES] = "\x93NUMPY\1\0\xf6"; /* version 1.0; 246 bytes follow the 10 */
    int used = 10;
    used += snprintf(header + used, sizeof header - (size_t)used,
                     "{'descr': '%s', 'fortran_order': False, 'shape': (", codes[type]);
    for (int i = 0; i < shape.rank; i++)
        used +=
            snprintf(header + used, sizeof header - (size_t)used, "%" PRId64 ", ", shape.dim[i]);
    used += snprintf(header + used, sizeof header - (size_t)used, "), }");
    memset(header + used, ' ', sizeof header - (size_t)used);
    header[HEADER_BYTES - 1] = '\n';
    return put_data(file, header, sizeof header, error);
}

ua_status ua_npy_create(const char *path, ua_npy **file, ua_error *error)
{
    *file = calloc(1, sizeof **file);
    if (!*file)
        return ua_fail_memory(error, path);
    (*file)->zipped = !ua_ends_with(path, ".npy");
    ua_status status = ua_draft_open(&(*file)->draft, path, error);
    if (status != UA_OK) {
        free(*file);
        *file = NULL;
    }
    return status;
}

ua_status ua_npy_add(ua_npy *file, const char *name, ua_shape shape, ua_element_kind type,
                     ua_error *error)
{
    const char *path = file->draft.target.text;
    UA_TRY(end_array(file, error));
    if (!file->zipped && file->count > 0)
        return ua_fail(error, UA_ERROR_USAGE, "%s: a .npy file holds one array; use .npz", path);
    if (shape.rank < 1 || ua_shape_count(shape) < 0 || strlen(name) > MAX_NAME_BYTES)
        return ua_fail(error, UA_ERROR_USAGE, "%s: cannot store %s as %s", path, name,
                       ua_shape_text(shape).text);
    file->row_bytes = ua_shape_count(ua_shape_item(shape)) * ua_element_type(type).bytes;
    entry added = {.name = ua_arena_printf(&file->arena, "%s.npy", name),
                   .offset = ftello(file->draft.stream),
                   .size = HEADER_BYTES + shape.dim[0] * file->row_bytes};
    entry *entries = ua_arena_grow(&file->arena, file->entries, file->count, sizeof added);
    if (!entries || !added.name)
        return ua_fail_memory(error, path);
    file->entries = entries;
    entries[file->count++] = added;
    file->rows_left = shape.dim[0];
    if (file->zipped)
        put_entry(file->draft.stream, &added, false);
    return put_header(file, shape, type, error);
}

ua_status ua_npy_write(ua_npy *file, int64_t count, const void *values, ua_error *error)
{
    if (file->count == 0 || count < 0 || count > file->rows_left)
        return ua_fail(error, UA_ERROR_USAGE, "%s: given %s rows, with space for %s",
                       file->draft.target.text, ua_count_text(count).text,
                       ua_count_text(file->rows_left).text);
    file->rows_left -= count;
    return put_data(file, values, count * file->row_bytes, error);
}

ua_status ua_npy_put(ua_npy *file, const char *name, ua_shape shape, ua_element_kind type,
                     const void *values, ua_error *error)
{
    UA_TRY(ua_npy_add(file, name, shape, type, error));
    return ua_npy_write(file, shape.dim[0], values, error);
}

ua_status ua_npy_commit(ua_npy *file, ua_error *error)
{
    if (file->count == 0)
        return ua_fail(error, UA_ERROR_USAGE, "%s: has no array", file->draft.target.text);
    UA_TRY(end_array(file, error));
    if (file->zipped)
        put_index(file);
    return ua_draft_commit(&file->draft, error);
}

void ua_npy_close(ua_npy *file)
{
    if (!file)
        return;
    ua_draft_discard(&file->draft);
    ua_arena_release(&file->arena);
    free(file);
}
