/* Sources that are arrays: which files, which array in them, how its rows lie, and its labels. */
#include <inttypes.h>
#include <string.h>

#include "core/class_names.h"
#include "core/progress.h"
#include "core/text.h"
#include "data/prepare/layout/labels.h"
#include "data/prepare/raw/array_files.h"
#include "data/prepare/raw/names.h"
#include "data/prepare/raw/sources.h"
#include "io/arrays/idx_labels.h"

enum {
    CIFAR_BYTES = 3 * 32 * 32, /* planes of red, green and blue; a record has a label first */
    CIFAR_CLASSES = 10,
    PIECE_ROWS = 1024,
};

#define NAMES(...) ((const char *const[]){__VA_ARGS__, NULL})

/* ---- Files */

typedef struct {
    const char *paths[UA_RAW_MAX_PARTS];
    int count;
} file_list;

/* The files of a well-known data set's split, if the first of them is in this folder. */
static file_list find_known_in(ua_raw *raw, ua_prefix folder, const char *below)
{
    const bool train = raw->options.split == UA_SPLIT_TRAIN;
    static const char *const cifar[] = {".bin", ""};
    static const char *const mnist[] = {"-idx3-ubyte", "-idx3-ubyte.gz", ".idx3-ubyte"};
    for (int i = 0; i < UA_COUNT(cifar) + UA_COUNT(mnist); i++) {
        const bool is_cifar = i < UA_COUNT(cifar);
        file_list list = {.count = is_cifar && train ? 5 : 1};
        for (int k = 0; k < list.count; k++) {
            char name[32];
            if (!is_cifar)
                sprintf(name, "%s-images%s", train ? "train" : "t10k", mnist[i - UA_COUNT(cifar)]);
            else if (train)
                sprintf(name, "data_batch_%d%s", k + 1, cifar[i]);
            else
                sprintf(name, "test_batch%s", cifar[i]);
            list.paths[k] = ua_arena_printf(&raw->arena, "%.*s%s%s", (int)folder.length,
                                            folder.text, below, name);
        }
        if (!raw->arena.failed && ua_raw_has_file(raw, list.paths[0]))
            return list;
    }
    return (file_list){0};
}

static file_list find_known_files(ua_raw *raw)
{
    static const char *const below[] = {"/", "/cifar-10-batches-bin/", "/cifar-10-batches-py/"};
    const ua_tree *tree = &raw->layout.tree;
    file_list list = {0};
    if (raw->options.split > UA_SPLIT_TEST)
        return list;
    for (int i = 0; !tree->store && list.count == 0 && i < UA_COUNT(below); i++)
        list = find_known_in(raw, (ua_prefix){raw->path, strlen(raw->path)}, below[i]);
    for (int64_t i = 0; list.count == 0 && i < tree->entries.count; i++) {
        const char *name = tree->entries.items[i].name, *base = ua_base_name(name);
        if (ua_starts_with(base, "data_batch_1") || ua_starts_with(base, "test_batch") ||
            ua_starts_with(base, "train-images") || ua_starts_with(base, "t10k-images"))
            list = find_known_in(raw, (ua_prefix){name, (size_t)(base - name)}, "");
    }
    return list;
}

static ua_status describe_records(const ua_raw_part *part, ua_array_info *info, ua_error *error)
{
    if (part->records.size % (CIFAR_BYTES + 1) != 0)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: cut short, or not CIFAR-10: %s bytes are not whole records of 3,073",
                       part->records.path.text, ua_count_text(part->records.size).text);
    *info = (ua_array_info){UA_SHAPE(part->records.size / (CIFAR_BYTES + 1), 3, 32, 32), true};
    return UA_OK;
}

static ua_status choose_array(const ua_raw *raw, ua_raw_part *part, ua_error *error)
{
    const ua_raw_options *o = &raw->options;
    const char *const *train = NAMES("x_train", "X_train", "train_images", "x", "X", "images",
                                     "data", "arr_0", "latents", "features");
    const char *const *test = NAMES("x_test", "X_test", "test_images");
    const char *const *val = NAMES("x_val", "X_val", "val_images");
    if (o->split == UA_SPLIT_ALL)
        return ua_fail(error, UA_ERROR_USAGE, "%s is a file of arrays: it takes no --split all",
                       raw->path);
    part->name = o->array.text;
    if (!*part->name && ua_arrays_choose(part->arrays,
                                         o->split == UA_SPLIT_TRAIN  ? train
                                         : o->split == UA_SPLIT_TEST ? test
                                                                     : val,
                                         &part->name, error) != UA_OK)
        return ua_error_prefix(error, "choose an --array");
    return UA_OK;
}

/* A ua_path_user. */
static ua_status open_part_file(void *context, const char *path, ua_error *error)
{
    ua_raw_part *part = context;
    if (!part->has_records)
        return ua_arrays_open(path, &part->arrays, error);
    UA_TRY(ua_input_open(&part->records, path, error));
    return ua_input_keep(&part->records, error);
}

static ua_status open_part(ua_raw *raw, ua_raw_part *part, const char *path, ua_array_info *info,
                           ua_error *error)
{
    const ua_entry *entry = ua_entries_find(&raw->layout.tree.entries, 0, path, 0);
    part->has_records = ua_ends_with(path, ".bin"); /* such a file has no header to tell it by */
    UA_TRY(ua_raw_use_file(raw, path, open_part_file, part, error));
    if (entry) {
        ua_raw_note_entry(raw, entry);
        part->records.path = ua_tree_locate(&raw->layout.tree, entry);
    } else {
        ua_raw_note_file(raw, ua_base_name(path), path);
    }
    if (part->has_records)
        return describe_records(part, info, error);
    if (entry)
        ua_arrays_rename(part->arrays, &part->records.path);
    if (path == raw->path) /* and not a well-known file in it */
        UA_TRY(choose_array(raw, part, error));
    else
        UA_TRY(ua_arrays_choose(part->arrays, NAMES("data"), &part->name, error));
    UA_TRY(ua_arrays_describe(part->arrays, part->name, info, error));
    if (strcmp(part->name, "data") == 0 && info->bytes && raw->options.shape.rank == 0 &&
        ua_shape_equal(ua_shape_item(info->shape), UA_SHAPE(CIFAR_BYTES)))
        info->shape = UA_SHAPE(info->shape.dim[0], 3, 32, 32);
    return UA_OK;
}

/* ---- Rows */

static ua_status read_part(ua_raw *raw, ua_raw_part *part, int64_t first, int64_t count, char *rows,
                           ua_error *error)
{
    if (part->arrays)
        return ua_arrays_read(part->arrays, part->name, first, count,
                              raw->stores_bytes ? UA_AS_U8 : UA_AS_F32, rows, error);
    for (int64_t i = 0; i < count; i++)
        UA_TRY(ua_input_read(&part->records, (first + i) * (CIFAR_BYTES + 1) + 1, CIFAR_BYTES,
                             rows + i * CIFAR_BYTES, error));
    return UA_OK;
}

ua_status ua_raw_read_rows(ua_raw *raw, int64_t first, int64_t count, void *rows, ua_error *error)
{
    char *to = rows;
    for (; raw->layout.count > 0 && count > 0; count--, to += ua_raw_row_bytes(raw))
        UA_TRY(ua_array_files_read(raw, first++, to, error));
    for (ua_raw_part *part = raw->parts; count > 0; first = ua_imax(first - part++->count, 0)) {
        const int64_t here = ua_imin(count, ua_imax(part->count - first, 0));
        if (here > 0)
            UA_TRY(read_part(raw, part, first, here, to, error));
        to += here * ua_raw_row_bytes(raw);
        count -= here;
    }
    return UA_OK;
}

/* ---- Labels */

static ua_status read_record_labels(const ua_raw_part *part, int32_t *labels, ua_error *error)
{
    for (int64_t i = 0; i < part->count; i++) {
        uint8_t label;
        UA_TRY(ua_input_read(&part->records, i * (CIFAR_BYTES + 1), 1, &label, error));
        if (label >= CIFAR_CLASSES)
            return ua_fail(error, UA_ERROR_INPUT,
                           "%s: not CIFAR-10: record %" PRId64 " has label %d",
                           part->records.path.text, i, label);
        labels[i] = label;
    }
    return UA_OK;
}

static ua_status read_labels(const ua_raw *raw, ua_arrays *file, const char *path, const char *name,
                             int64_t count, int32_t *labels, ua_error *error)
{
    ua_shape shape;
    UA_TRY(ua_arrays_describe_column(file, name, count, &shape, error));
    if (!ua_shape_equal(shape, UA_SHAPE(count)))
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: %s: expected one label for each of %s rows, found the shape %s; see "
                       "--labels and --no-labels%s",
                       path, name, ua_count_text(count).text, ua_shape_text(shape).text,
                       ua_reversed_axes_hint(ua_shape_count(shape), raw->array_shape));
    for (int64_t i = 0; i < count; i++) {
        if (i % PIECE_ROWS == 0)
            UA_TRY(ua_arrays_read(file, name, i, ua_imin(PIECE_ROWS, count - i), UA_AS_I32,
                                  labels + i, error));
        if (labels[i] < 0 || labels[i] >= UA_MAX_CLASSES)
            return ua_fail(error, UA_ERROR_INPUT,
                           "%s: %s, row %" PRId64 ": expected a label from 0 to 999,999, found %d",
                           path, name, i, labels[i]);
    }
    return UA_OK;
}

/* The array of labels that goes with the part's own, or NULL. */
static const char *labels_within(const ua_raw_part *part)
{
    static const char *const pairs[][2] = {{"x_train", "y_train"},
                                           {"X_train", "y_train"},
                                           {"x_test", "y_test"},
                                           {"X_test", "y_test"},
                                           {"train_images", "train_labels"},
                                           {"test_images", "test_labels"},
                                           {"x_val", "y_val"},
                                           {"X_val", "y_val"},
                                           {"val_images", "val_labels"},
                                           {"arr_0", "arr_1"},
                                           {NULL, "y"},
                                           {NULL, "Y"},
                                           {NULL, "labels"}};
    for (int i = 0; i < UA_COUNT(pairs); i++)
        if ((!pairs[i][0] || strcmp(pairs[i][0], part->name) == 0) &&
            strcmp(pairs[i][1], part->name) != 0 && ua_arrays_has(part->arrays, pairs[i][1]))
            return pairs[i][1];
    return NULL;
}

static const char *labels_beside(ua_raw *raw, const char *path)
{
    const char *beside = ua_idx_labels_name(path, &raw->arena);
    return beside && ua_raw_has_file(raw, beside) ? beside : NULL;
}

/* A ua_path_user. */
static ua_status read_label_file(void *context, const char *path, ua_error *error)
{
    ua_raw *raw = context;
    ua_arrays *file;
    const char *name;
    UA_TRY(ua_arrays_open(path, &file, error));
    ua_status status = ua_arrays_choose(file, NAMES("y", "labels"), &name, error);
    if (status == UA_OK)
        status = read_labels(raw, file, path, name, raw->count, raw->labels, error);
    ua_arrays_close(file);
    return status;
}

/* Says in `origin` where they came from; NULL if there are none. */
static ua_status find_labels(ua_raw *raw, file_list files, const char **origin, ua_error *error)
{
    const char *given = raw->options.labels.text;
    const ua_raw_part *part = raw->parts;
    const char *name = !part->arrays                        ? NULL
                       : !*given                            ? labels_within(part)
                       : ua_arrays_has(part->arrays, given) ? given
                                                            : NULL;
    const char *path = name ? NULL : *given ? given : labels_beside(raw, files.paths[0]);
    *origin = name ? name : path ? path : part->arrays ? NULL : "the records";
    if (!*origin)
        return UA_OK;
    int32_t *labels = raw->labels = UA_NEW(&raw->arena, int32_t, raw->count);
    if (!labels)
        return ua_fail_memory(error, "the labels");
    if (path)
        return *given ? read_label_file(raw, path, error)
                      : ua_raw_use_file(raw, path, read_label_file, raw, error);
    for (int i = 0; i < files.count; labels += part[i++].count)
        UA_TRY(name ? read_labels(raw, part[i].arrays, files.paths[i], name, part[i].count, labels,
                                  error)
                    : read_record_labels(&part[i], labels, error));
    return UA_OK;
}

ua_status ua_raw_open_arrays(ua_raw *raw, ua_error *error)
{
    const file_list files = ua_is_folder(raw->path) || raw->layout.tree.store
                                ? find_known_files(raw)
                                : (file_list){{raw->path}, 1};
    ua_array_info first = {0}, info;
    for (int i = 0; i < files.count; i++) {
        UA_TRY(open_part(raw, &raw->parts[i], files.paths[i], &info, error));
        first = i == 0 ? info : first;
        if (ua_shape_count(info.shape) == 0)
            return ua_fail(error, UA_ERROR_INPUT, "%s: the data set is empty: its shape is %s",
                           files.paths[i], ua_shape_text(info.shape).text);
        if (info.bytes != first.bytes ||
            !ua_shape_equal(ua_shape_item(info.shape), ua_shape_item(first.shape)))
            return ua_fail(error, UA_ERROR_INPUT, "%s: its rows are not like those of %s",
                           files.paths[i], files.paths[0]);
        raw->count += raw->parts[i].count = info.shape.dim[0];
    }
    if (files.count == 0)
        return UA_OK;
    const char *origin = NULL;
    raw->stores_bytes = first.bytes;
    raw->array_shape = first.shape;
    raw->array_shape.dim[0] = raw->count;
    UA_TRY(ua_raw_adopt_shape(raw, ua_shape_item(first.shape), error));
    if (!raw->options.no_labels)
        UA_TRY(find_labels(raw, files, &origin, error));
    if (origin && !*raw->options.labels.text)
        UA_TRY(ua_raw_name_classes(raw, files.paths[0], error));
    ua_log(raw->log, "%s: %s %s%s, %s%s", raw->path,
           raw->parts->name ? raw->parts->name : "CIFAR-10", ua_shape_text(raw->array_shape).text,
           raw->channels_last ? " with channels last" : "",
           origin ? "labels from " : "without labels", origin ? origin : "");
    return UA_OK;
}
