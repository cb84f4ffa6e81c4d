#include "io/torch/archive.h"

#include <stdlib.h>
#include <string.h>

#include "core/shape.h"
#include "core/text.h"
#include "io/deflate.h"

enum {
    MAX_KEY_BYTES = 200,
    MAX_PICKLE_BYTES = 64 << 20, /* of data.pkl, which may be compressed */
    MAX_PREAMBLE_BYTES = 4096,   /* of each small pickle that opens a legacy file */
    PIECE_BYTES = 1 << 16,
    LEGACY_VERSION = 1001,
};

#define NOT_TORCH "not a PyTorch or safetensors file"

static const ua_type_name storage_classes[] = {
    {"FloatStorage", UA_NUMBER_FLOAT, 4},        {"HalfStorage", UA_NUMBER_FLOAT, 2},
    {"BFloat16Storage", UA_NUMBER_BF16, 2},      {"DoubleStorage", UA_NUMBER_FLOAT, 8},
    {"LongStorage", UA_NUMBER_SIGNED, 8},        {"IntStorage", UA_NUMBER_SIGNED, 4},
    {"ShortStorage", UA_NUMBER_SIGNED, 2},       {"CharStorage", UA_NUMBER_SIGNED, 1},
    {"ByteStorage", UA_NUMBER_UNSIGNED, 1},      {"BoolStorage", UA_NUMBER_UNSIGNED, 1},
    {"ComplexFloatStorage", UA_NUMBER_OTHER, 8}, {"ComplexDoubleStorage", UA_NUMBER_OTHER, 16},
    {"QInt8Storage", UA_NUMBER_OTHER, 1},        {"QUInt8Storage", UA_NUMBER_OTHER, 1},
    {"QInt32Storage", UA_NUMBER_OTHER, 4},       {"UntypedStorage", UA_NUMBER_OTHER, 1},
};

static bool names_storage(const ua_py *persistent)
{
    const ua_py *tag = ua_py_item(persistent->arguments, 0, UA_PY_TEXT);
    return tag && strcmp(tag->text, "storage") == 0;
}

/* The id is ("storage", class, key, device, elements). Legacy files add a view, None since 0.4. */
static ua_status parse_id(const ua_py *persistent, ua_storage *storage, ua_error *error)
{
    const ua_py *id = persistent->arguments, *type = ua_py_item(id, 1, UA_PY_GLOBAL);
    const ua_py *key = ua_py_item(id, 2, UA_PY_TEXT), *count = ua_py_item(id, 4, UA_PY_INT);
    if (!type || !key || !count || key->whole > MAX_KEY_BYTES || count->whole < 0 ||
        count->whole > UA_MAX_ELEMENTS || (id->count > 5 && !ua_py_item(id, 5, UA_PY_NONE)))
        return ua_fail(error, UA_ERROR_INPUT, "a storage is described in an unknown way");
    *storage = (ua_storage){.key = key->text, .count = count->whole, .bytes = -1};
    storage->class_name =
        ua_number_type_find(storage_classes, UA_COUNT(storage_classes), type->text, &storage->type);
    if (!storage->class_name)
        return ua_fail(error, UA_ERROR_INPUT, "unknown kind of storage %.80s", type->text);
    return UA_OK;
}

static int by_key(const void *first, const void *second)
{
    return strcmp(((const ua_storage *)first)->key, ((const ua_storage *)second)->key);
}

static ua_storage *find_key(const ua_archive *a, const char *key)
{
    ua_storage wanted = {.key = key};
    return bsearch(&wanted, a->storages, (size_t)a->count, sizeof wanted, by_key);
}

/* Each storage once, also those inside opaque objects: a legacy file's offsets depend on them. */
static ua_status list_storages(ua_archive *a, ua_error *error)
{
    const ua_py *ids = a->pickle.persistent;
    int listed = 0;
    a->storages = UA_NEW(&a->arena, ua_storage, ids->count);
    if (!a->storages)
        return ua_fail_memory(error, "its storages");
    for (int i = 0; i < ids->count; i++)
        if (names_storage(ids->items[i]))
            UA_TRY(parse_id(ids->items[i], &a->storages[listed++], error));
    qsort(a->storages, (size_t)listed, sizeof *a->storages, by_key);
    for (int i = 0; i < listed; i++)
        if (i == 0 || by_key(&a->storages[i], &a->storages[a->count - 1]) != 0)
            a->storages[a->count++] = a->storages[i];
    return UA_OK;
}

/* Fills in where an entry of the zip is, if it is there with a size that can be true. */
static void locate(const ua_archive *a, const char *folder, const char *name, const char *key,
                   ua_storage *entry)
{
    char path[UA_FILENAME_MAX + 2 * MAX_KEY_BYTES];
    snprintf(path, sizeof path, "%s%s%s", folder, name, key);
    zip_stat_t found;
    entry->bytes = -1;
    if (zip_stat(a->zip, path, 0, &found) != 0 || found.comp_size > (zip_uint64_t)a->input.size)
        return;
    entry->seekable = found.comp_method == ZIP_CM_STORE;
    if (found.size > found.comp_size * (entry->seekable ? 1 : UA_MAX_DEFLATE_RATIO))
        return;
    entry->bytes = (int64_t)found.size;
    entry->place = (int64_t)found.index;
    entry->crc_pending = found.crc != 0; /* PyTorch can be told to write none */
}

/* Reads `size` bytes, or skips them if `bytes` is NULL. */
static bool read_exactly(zip_file_t *entry, int64_t size, char *bytes)
{
    char skipped[PIECE_BYTES];
    for (int64_t done = 0, got; done < size; done += got) {
        got = zip_fread(entry, bytes ? bytes + done : skipped,
                        (zip_uint64_t)ua_imin(size - done, PIECE_BYTES));
        if (got <= 0)
            return false;
    }
    return true;
}

/* The first read goes through the whole entry, at whose end libzip checks the CRC. */
static ua_status read_entry(ua_archive *a, ua_storage *s, int64_t offset, int64_t size, void *bytes,
                            ua_error *error)
{
    zip_file_t *entry = zip_fopen_index(a->zip, (zip_uint64_t)s->place, 0);
    if (!entry)
        return ua_fail(error, UA_ERROR_INPUT, "cannot be read: %s", zip_strerror(a->zip));
    char extra;
    bool seeks = offset > 0 && s->seekable && !s->crc_pending;
    bool sound =
        seeks ? zip_fseek(entry, offset, SEEK_SET) == 0 : read_exactly(entry, offset, NULL);
    sound = sound && read_exactly(entry, size, bytes);
    if (sound && s->crc_pending)
        sound =
            read_exactly(entry, s->bytes - offset - size, NULL) && zip_fread(entry, &extra, 1) == 0;
    if (sound)
        s->crc_pending = false;
    else
        ua_error_set(error, UA_ERROR_INPUT, "damaged: %s",
                     zip_error_code_zip(zip_file_get_error(entry)) ? zip_file_strerror(entry)
                                                                   : "its size is wrong");
    zip_fclose(entry);
    return sound ? UA_OK : UA_ERROR_INPUT;
}

static ua_status read_zipped_pickle(ua_archive *a, const char *folder, ua_error *error)
{
    ua_storage entry;
    locate(a, folder, "data.pkl", "", &entry);
    if (entry.bytes < 1 || entry.bytes > MAX_PICKLE_BYTES)
        return ua_fail(error, UA_ERROR_INPUT, "data.pkl: expected from 1 byte to %s",
                       ua_bytes_text(MAX_PICKLE_BYTES).text);
    char *bytes = malloc((size_t)entry.bytes);
    FILE *stream = NULL;
    ua_status status =
        bytes ? read_entry(a, &entry, 0, entry.bytes, bytes, error) : ua_fail_memory(error, "it");
    if (status == UA_OK) {
        stream = fmemopen(bytes, (size_t)entry.bytes, "rb");
        status = stream ? ua_pickle_read(stream, entry.bytes, &a->arena, &a->pickle, error)
                        : ua_fail_memory(error, "it");
    }
    if (stream)
        fclose(stream);
    free(bytes);
    return status == UA_OK ? UA_OK : ua_error_prefix(error, "data.pkl");
}

static ua_status read_byte_order(ua_archive *a, const char *folder, bool *big, ua_error *error)
{
    ua_storage entry;
    char order[8] = "";
    locate(a, folder, "byteorder", "", &entry);
    if (entry.bytes > 0 && entry.bytes < (int64_t)sizeof order &&
        read_entry(a, &entry, 0, entry.bytes, order, error) != UA_OK)
        return ua_error_prefix(error, "byteorder");
    *big = strcmp(order, "big") == 0;
    if (entry.bytes >= 0 && !*big && strcmp(order, "little") != 0)
        return ua_fail(error, UA_ERROR_INPUT, "byteorder: expected little or big");
    return UA_OK;
}

/* Everything lies in one folder of any name: FOLDER/data.pkl, FOLDER/data/KEY. */
static ua_status open_zip(ua_archive *a, ua_error *error)
{
    int problem;
    a->zip = zip_open(a->input.path.text, ZIP_RDONLY, &problem);
    if (!a->zip)
        return ua_fail(error, UA_ERROR_INPUT, "cut short or damaged: the zip has no valid index");
    const char *folder = NULL;
    for (zip_int64_t i = 0; !folder && i < zip_get_num_entries(a->zip, 0); i++) {
        const char *name = zip_get_name(a->zip, (zip_uint64_t)i, 0);
        const char *slash = name ? strchr(name, '/') : NULL;
        if (slash && strcmp(slash, "/data.pkl") == 0)
            folder = ua_arena_printf(&a->arena, "%.*s/", (int)(slash - name), name);
    }
    if (!folder)
        return ua_fail(error, UA_ERROR_INPUT, NOT_TORCH ": the zip has no data.pkl");
    bool big_endian = false;
    UA_TRY(read_byte_order(a, folder, &big_endian, error));
    UA_TRY(read_zipped_pickle(a, folder, error));
    UA_TRY(list_storages(a, error));
    for (ua_storage *s = a->storages; s < a->storages + a->count; s++) {
        locate(a, folder, "data/", s->key, s);
        s->type.big_endian = big_endian;
    }
    return UA_OK;
}

static ua_status next_pickle(ua_archive *a, int64_t most, ua_pickle *pickle, ua_error *error)
{
    FILE *stream = a->input.stream;
    return ua_pickle_read(stream, ua_imin(most, a->input.size - ftello(stream)), &a->arena, pickle,
                          error);
}

/* Each listed storage is a count of elements in 8 bytes, then the data, all little-endian. This
 * stops at the first that is cut or of another size, for its tensor to report. */
static ua_status place_legacy_storages(ua_archive *a, const ua_py *keys, ua_error *error)
{
    int64_t offset = ftello(a->input.stream);
    for (int i = 0; i < keys->count && a->input.size - offset >= 8; i++) {
        const ua_py *key = ua_py_item(keys, i, UA_PY_TEXT);
        ua_storage *s = key ? find_key(a, key->text) : NULL;
        if (!s)
            return ua_fail(error, UA_ERROR_INPUT, "lists a storage that nothing uses");
        uint64_t count;
        UA_TRY(ua_input_read(&a->input, offset, sizeof count, &count, error));
        s->place = offset + 8;
        s->bytes =
            ua_imin((int64_t)(count < UA_MAX_ELEMENTS ? count : UA_MAX_ELEMENTS) * s->type.bytes,
                    a->input.size - s->place);
        if (s->bytes != s->count * s->type.bytes)
            break;
        offset = s->place + s->bytes;
    }
    return UA_OK;
}

/* Five pickles: a magic number of 10 bytes, a version, the system, the object, the keys. */
static ua_status open_legacy(ua_archive *a, ua_error *error)
{
    ua_pickle magic, version, system, keys;
    if (next_pickle(a, MAX_PREAMBLE_BYTES, &magic, error) != UA_OK ||
        magic.root->kind != UA_PY_OPAQUE ||
        next_pickle(a, MAX_PREAMBLE_BYTES, &version, error) != UA_OK ||
        version.root->kind != UA_PY_INT || version.root->whole != LEGACY_VERSION)
        return ua_fail(error, UA_ERROR_INPUT, NOT_TORCH);
    UA_TRY(next_pickle(a, MAX_PREAMBLE_BYTES, &system, error));
    UA_TRY(next_pickle(a, INT64_MAX, &a->pickle, error));
    UA_TRY(next_pickle(a, INT64_MAX, &keys, error));
    UA_TRY(list_storages(a, error));
    return place_legacy_storages(a, keys.root, error);
}

ua_status ua_archive_open(ua_archive *archive, const ua_input *input, ua_error *error)
{
    *archive = (ua_archive){.input = *input};
    UA_TRY(ua_input_keep(&archive->input, error));
    char start[3] = "";
    UA_TRY(ua_input_read(&archive->input, 0, ua_imin(input->size, sizeof start - 1), start, error));
    if (input->size == 0)
        return ua_fail(error, UA_ERROR_INPUT, NOT_TORCH ": it is empty");
    return strncmp(start, "PK", 2) == 0 ? open_zip(archive, error) : open_legacy(archive, error);
}

void ua_archive_close(ua_archive *archive)
{
    if (archive->zip)
        zip_discard(archive->zip);
    ua_input_close(&archive->input);
    ua_arena_release(&archive->arena);
}

ua_status ua_archive_find(const ua_archive *archive, const ua_py *persistent, ua_storage **storage,
                          ua_error *error)
{
    ua_storage named;
    UA_TRY(parse_id(persistent, &named, error));
    ua_storage *s = *storage = find_key(archive, named.key);
    if (!s || s->bytes < 0)
        return ua_fail(error, UA_ERROR_INPUT, "its data is missing%s",
                       archive->zip ? "" : ": the file is cut short or damaged");
    if (s->class_name != named.class_name || s->count != named.count)
        return ua_fail(error, UA_ERROR_INPUT, "its storage is described in two ways");
    int64_t expected = s->count * s->type.bytes;
    if (s->bytes != expected)
        return ua_fail(error, UA_ERROR_INPUT, "%sits storage takes %s bytes, found %s",
                       s->bytes < expected ? "cut short: " : "", ua_count_text(expected).text,
                       ua_count_text(s->bytes).text);
    return UA_OK;
}

ua_status ua_archive_read(ua_archive *archive, ua_storage *storage, int64_t offset, int64_t size,
                          void *bytes, ua_error *error)
{
    if (!archive->zip)
        return ua_input_read(&archive->input, storage->place + offset, size, bytes, error);
    UA_TRY(read_entry(archive, storage, offset, size, bytes, error));
    return ua_input_check(&archive->input, error);
}
