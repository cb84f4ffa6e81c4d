#include "data/prepare/layout/label_texts.h"

#include <stdlib.h>
#include <string.h>

#include "core/ascii.h"
#include "core/text.h"
#include "data/prepare/layout/manifests.h"
#include "io/arrays/arrays.h"

#define ENDINGS(...) ((const char *const[]){__VA_ARGS__, NULL})

const char *const ua_label_array_names[] = {"y", "label", "labels", "cls", "class", NULL};

static ua_status keep(ua_label_texts *t, const char *text, const char **kept, ua_error *error)
{
    *kept = *text ? ua_entries_keep(&t->texts, text, strlen(text)) : NULL;
    return *kept || !*text ? UA_OK : ua_fail_memory(error, "the labels");
}

/* ---- Lists of files */

typedef struct {
    const char *name;
    int64_t index;
} named_file;

typedef struct {
    ua_label_texts *labels;
    named_file *files; /* all samples, by strcmp */
    ua_prefix folder;  /* from which the list's names start */
    int32_t volume;
    int64_t absent;
    ua_filename example; /* of those */
} matching;

static int by_name(const void *a, const void *b)
{
    return strcmp(((const named_file *)a)->name, ((const named_file *)b)->name);
}

/* The first file that does not come before folder + name, which is left in `path`. */
static int64_t lower_bound(const matching *m, const char *name, ua_filename *path)
{
    int64_t low = 0, high = m->labels->layout->total;
    snprintf(path->text, sizeof path->text, "%.*s%s", (int)m->folder.length, m->folder.text,
             ua_starts_with(name, "./") ? name + 2 : name);
    for (char *at = path->text; (at = strchr(at, '\\'));) /* a list made on Windows */
        *at = '/';
    while (low < high) {
        const int64_t middle = (low + high) / 2;
        if (strcmp(m->files[middle].name, path->text) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static ua_status match_row(void *context, const char *file, const char *label, ua_error *error)
{
    matching *m = context;
    const ua_layout *layout = m->labels->layout;
    ua_filename path;
    const int64_t first = lower_bound(m, file, &path);
    int64_t i = first;
    for (; i < layout->total && strcmp(m->files[i].name, path.text) == 0; i++) {
        const int64_t index = m->files[i].index;
        const char **text = &m->labels->of[index];
        if (m->volume != 0 && m->volume != layout->files[index].entry->volume)
            continue;
        if (*text && strcmp(*text, label) != 0)
            return ua_fail(error, UA_ERROR_INPUT, "%.400s has two labels, %.80s and %.80s", file,
                           *text, label);
        UA_TRY(keep(m->labels, label, text, error));
    }
    if (i == first && m->absent++ == 0)
        m->example = path;
    return UA_OK;
}

/* `entry` is NULL for a list that the user gave. */
static ua_status read_list(matching *m, const ua_entry *entry, const char *path, ua_error *error)
{
    ua_label_texts *t = m->labels;
    ua_manifest list = {.take = match_row, .context = m};
    const bool binding = !entry || ua_ends_with(path, "dataset.json");
    m->absent = 0;
    t->binding |= binding; /* if it cannot be read, the folders are still not classes */
    UA_TRY(entry ? ua_tree_lend(&t->layout->tree, entry, ua_manifest_read, &list, error)
                 : ua_manifest_read(&list, path, error));
    if (list.rows == 0 && !list.says_no_labels) {
        t->binding = t->binding && t->origin;
        if (!entry)
            return ua_fail(error, UA_ERROR_INPUT,
                           "%s: expected a file_name and a label in each row", path);
        ua_warn(t->layout->warnings, "%s is not used: it lists no file with a label", path);
        return UA_OK;
    }
    if (m->absent > 0 && m->absent < list.rows)
        ua_warn(t->layout->warnings, "files that %s lists, but that are not there: %s, such as %s",
                path, ua_count_text(m->absent).text, m->example.text);
    t->says_no_labels |= list.says_no_labels;
    if (list.rows == 0 && t->origin)
        return UA_OK;
    return keep(t, path, &t->origin, error);
}

static ua_status match_lists(matching *m, const char *given, ua_error *error)
{
    const ua_layout *layout = m->labels->layout;
    for (int64_t i = 0; i < layout->total; i++)
        m->files[i] = (named_file){layout->files[i].entry->name, i};
    qsort(m->files, (size_t)layout->total, sizeof *m->files, by_name);
    if (given) {
        UA_TRY(read_list(m, NULL, given, error));
        /* Its names may start below a lone folder such as images/. */
        m->folder = ua_common_folder(ua_common_folder((ua_prefix){0}, m->files->name),
                                     m->files[layout->total - 1].name);
        return m->labels->of[0] || m->folder.length == layout->root.length
                   ? UA_OK
                   : read_list(m, NULL, given, error);
    }
    const ua_entries *all = &layout->tree.entries;
    for (const ua_entry *entry = all->items; entry < all->items + all->count; entry++) {
        if (!ua_is_manifest_name(entry->name))
            continue;
        ua_filename folder;
        m->folder = ua_common_folder((ua_prefix){0}, entry->name);
        m->volume = entry->volume;
        const int64_t first = lower_bound(m, "", &folder);
        if (first < layout->total && ua_starts_with(m->files[first].name, folder.text))
            UA_TRY(read_list(m, entry, ua_tree_locate(&layout->tree, entry).text, error));
    }
    return UA_OK;
}

static ua_status read_lists(ua_label_texts *t, const char *given, ua_error *error)
{
    matching m = {t, malloc((size_t)t->layout->total * sizeof *m.files), .folder = t->layout->root};
    const ua_status status =
        m.files ? match_lists(&m, given, error) : ua_fail_memory(error, "the labels");
    free(m.files);
    return status;
}

/* ---- A file for each label */

typedef struct {
    const char *const *names;
    bool or_only; /* the file's only array will do */
    ua_label_text label;
} array_label;

static ua_status read_array_label(void *context, ua_arrays *file, const char *path, ua_error *error)
{
    array_label *a = context;
    const char *name = ua_arrays_first(file, a->names);
    ua_array_info info;
    double value;
    if (a->or_only)
        UA_TRY(ua_arrays_choose(file, a->names, &name, error));
    if (!name)
        return UA_OK;
    UA_TRY(ua_arrays_describe(file, name, &info, error));
    if (ua_shape_count(info.shape) != 1)
        return ua_fail(error, UA_ERROR_INPUT, "%s: expected one sample's label, but %s is %s", path,
                       name, ua_shape_text(info.shape).text);
    UA_TRY(ua_arrays_read(file, name, 0, 1, UA_AS_F64, &value, error));
    snprintf(a->label.text, sizeof a->label.text, "%s", ua_real_text(value).text);
    return UA_OK;
}

static ua_status read_label_file(ua_label_texts *t, const ua_tree *tree, const ua_entry *entry,
                                 int64_t index, ua_error *error)
{
    array_label found = {ua_label_array_names, true, {""}};
    if (ua_is_array_name(entry->name)) {
        UA_TRY(ua_use_arrays(tree, entry, read_array_label, &found, error));
        return keep(t, found.label.text, &t->of[index], error);
    }
    ua_arena arena = {0};
    char *text;
    int64_t size;
    const ua_status status = ua_tree_read(tree, entry, &arena, &text, &size, error);
    if (status == UA_OK && ua_has_ending(entry->name, ENDINGS(".json"))) {
        found.label = ua_label_in_json(text, size);
    } else if (status == UA_OK) {
        while (size > 0 && strchr(" \t\r\n", text[size - 1]))
            text[--size] = '\0';
        snprintf(found.label.text, sizeof found.label.text, "%s", text + strspn(text, " \t\r\n"));
    }
    ua_arena_release(&arena);
    return status == UA_OK ? keep(t, found.label.text, &t->of[index], error) : status;
}

/* WebDataset's keys end at the first dot. */
static size_t key_length(const char *name)
{
    return (size_t)(strchr(ua_base_name(name), '.') - name);
}

/* KEY.cls for KEY.jpg, or for KEY.left.jpg. */
static const ua_entry *find_beside(const ua_layout *layout, int64_t index, const char *ending)
{
    const ua_entry *entry = layout->files[index].entry, *found = NULL;
    const char *dots[] = {strrchr(entry->name, '.'), entry->name + key_length(entry->name)};
    for (int i = 0; !found && i < (dots[0] == dots[1] ? 1 : 2); i++) {
        char name[2 * UA_MAX_ENTRY_NAME + 1];
        snprintf(name, sizeof name, "%.*s%s", (int)(dots[i] - entry->name), entry->name, ending);
        found = ua_entries_find(&layout->tree.entries, 0, name, entry->volume);
    }
    return found;
}

/* ".cls", or ".output.cls" if the first sample has such a file and no other of the kind. */
static const char *class_ending(const ua_layout *layout)
{
    const ua_entry *first = layout->files->entry;
    const ua_entries *all = &layout->tree.entries;
    const size_t key = key_length(first->name);
    const char *ending = NULL;
    for (const ua_entry *entry = all->items; entry < all->items + all->count; entry++)
        if (entry->volume == first->volume && strncmp(entry->name, first->name, key + 1) == 0 &&
            ua_ends_with(entry->name, ".cls"))
            ending = ending ? ".cls" : entry->name + key;
    return ending && !find_beside(layout, 0, ".cls") ? ending : ".cls";
}

static ua_status read_beside(ua_label_texts *t, const char *ending, const char *origin,
                             ua_error *error)
{
    const ua_layout *layout = t->layout;
    for (int64_t i = 0; i < layout->total; i++) {
        const ua_entry *entry = find_beside(layout, i, ending);
        if (entry)
            UA_TRY(read_label_file(t, &layout->tree, entry, i, error));
        t->origin = t->of[i] ? origin : t->origin;
    }
    return UA_OK;
}

/* KEY.png and KEY.mask.png, in an archive or with one label. Names such as cat.1.png have no key.
 */
static void warn_of_shared_key(const ua_layout *layout, const char *ending)
{
    for (int64_t i = 1; i < layout->count; i++) {
        const ua_entry *a = layout->files[i - 1].entry, *b = layout->files[i].entry;
        const size_t key = key_length(a->name);
        if (a->volume != b->volume || strncmp(a->name, b->name, key + 1) != 0)
            continue;
        const ua_entry *label = find_beside(layout, i, ending);
        if (label ? label == find_beside(layout, i - 1, ending)
                  : a->archive != 0 && !strpbrk(a->name + key, "0123456789")) {
            ua_warn(layout->warnings,
                    "%s and %s have one key, and each becomes a sample of its own",
                    ua_layout_locate(layout, i - 1).text, ua_layout_locate(layout, i).text);
            return;
        }
    }
}

/* 0.tar, 1.tar, ... may be classes, but not if their samples have captions, as in WebDataset. */
static bool are_captioned_shards(const ua_layout *layout)
{
    const ua_entry *first = layout->files->entry;
    const size_t folder = (size_t)(ua_base_name(first->name) - first->name);
    return first->archive != layout->files[layout->count - 1].entry->archive && folder > 1 &&
           strchr("01", first->name[folder - 2]) && !ua_ascii_contains(first->name, "class") &&
           (find_beside(layout, 0, ".txt") || find_beside(layout, 0, ".json"));
}

/* Nothing, unless the first sample's file has such an array. */
static ua_status read_within(ua_label_texts *t, const char *const *names, ua_error *error)
{
    const ua_layout *layout = t->layout;
    for (int64_t i = 0; layout->arrays && i < layout->count && (i == 0 || t->of[0]); i++) {
        array_label found = {names, false, {""}};
        UA_TRY(
            ua_use_arrays(&layout->tree, layout->files[i].entry, read_array_label, &found, error));
        UA_TRY(keep(t, found.label.text, &t->of[i], error));
    }
    t->origin = t->of[0] ? "the files themselves" : NULL;
    return UA_OK;
}

/* ---- A parallel folder */

/* A name within its folder, without its ending; or only its numbers, so that feature_7.npy meets
 * label_007.npy. */
static ua_filename key_of(const char *name, ua_prefix folder, bool numbers)
{
    ua_filename key;
    char *to = key.text;
    for (const char *at = name + folder.length, *end = strrchr(name, '.'); at < end; at++) {
        const bool digit = *at >= '0' && *at <= '9', starts = to == key.text || to[-1] == '-';
        if (numbers && digit && to > key.text && to[-1] == '0' &&
            (to - 1 == key.text || to[-2] == '-'))
            to--;
        if (!numbers || digit)
            *to++ = *at;
        else if (!starts)
            *to++ = '-';
    }
    to -= numbers && to > key.text && to[-1] == '-';
    *to = '\0';
    return key;
}

static bool may_hold_a_label(const ua_entry *entry)
{
    return ua_is_array_name(entry->name) ||
           ua_has_ending(entry->name, ENDINGS(".cls", ".txt", ".json"));
}

/* Pairs nothing if two label files have one key. */
static ua_status pair_files(ua_label_texts *t, const ua_tree *tree, bool numbers, ua_entries *keys,
                            ua_error *error)
{
    const ua_layout *layout = t->layout;
    const ua_entries *all = &tree->entries;
    ua_prefix ours = {0}, theirs = {0};
    for (int64_t i = 0; i < layout->total; i++)
        ours = ua_common_folder(ours, layout->files[i].entry->name);
    for (int64_t i = 0; i < all->count; i++)
        if (may_hold_a_label(&all->items[i]))
            theirs = ua_common_folder(theirs, all->items[i].name);
    for (int64_t i = 0; i < all->count; i++) {
        if (!may_hold_a_label(&all->items[i]))
            continue;
        const ua_filename key = key_of(all->items[i].name, theirs, numbers);
        if (*key.text)
            UA_TRY(ua_entries_add(keys, (ua_entry){key.text, .place = i}, error));
    }
    const int64_t listed = keys->count;
    ua_entries_sort(keys, 0);
    for (int64_t i = 0; keys->count == listed && i < layout->total; i++) {
        const ua_filename key = key_of(layout->files[i].entry->name, ours, numbers);
        const ua_entry *found = ua_entries_find(keys, 0, key.text, 0);
        if (found)
            UA_TRY(read_label_file(t, tree, &all->items[found->place], i, error));
    }
    return UA_OK;
}

static ua_status read_parallel(ua_label_texts *t, const char *path, ua_error *error)
{
    ua_tree tree;
    ua_status status = ua_tree_open(&tree, path, error);
    for (int numbers = 0; status == UA_OK && numbers < 2 && !t->of[0]; numbers++) {
        ua_entries keys = {0};
        status = pair_files(t, &tree, numbers, &keys, error);
        ua_entries_release(&keys);
    }
    ua_tree_close(&tree);
    return status;
}

/* ---- One array of all labels */

static ua_status read_column(ua_label_texts *t, ua_arrays *file, const char *path, ua_error *error)
{
    const ua_layout *layout = t->layout;
    const char *name;
    ua_shape shape;
    UA_TRY(ua_arrays_choose(file, ua_label_array_names, &name, error));
    UA_TRY(ua_arrays_describe_column(file, name, layout->count, &shape, error));
    if (!ua_shape_equal(shape, UA_SHAPE(layout->count)))
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: expected a label for each of %s files, found the shape %s", path,
                       ua_count_text(layout->count).text, ua_shape_text(shape).text);
    for (int64_t i = 0; i < layout->count; i++) {
        double value;
        if (i > 0 && ua_entry_compare(layout->files[i - 1].entry, layout->files[i].entry, true) > 0)
            return ua_fail(error, UA_ERROR_INPUT,
                           "%s: it is unclear whether %s or %s comes first: give the labels as a "
                           "CSV file with the columns file_name and label",
                           path, layout->files[i - 1].entry->name, layout->files[i].entry->name);
        UA_TRY(ua_arrays_read(file, name, i, 1, UA_AS_F64, &value, error));
        UA_TRY(keep(t, ua_real_text(value).text, &t->of[i], error));
    }
    return UA_OK;
}

ua_status ua_label_texts_given(ua_label_texts *t, const char *given, ua_error *error)
{
    t->binding = true;
    if (ua_has_ending(given, ENDINGS(".json", ".jsonl", ".csv", ".tsv")))
        return read_lists(t, given, error);
    UA_TRY(read_within(t, ENDINGS(given), error));
    if (t->origin)
        return UA_OK;
    t->origin = given;
    if (ua_is_folder(given) || ua_is_archive(given))
        return read_parallel(t, given, error);
    ua_arrays *file;
    UA_TRY(ua_arrays_open(given, &file, error));
    const ua_status status = read_column(t, file, given, error);
    ua_arrays_close(file);
    return status;
}

ua_status ua_label_texts_find(ua_label_texts *t, ua_error *error)
{
    UA_TRY(read_lists(t, NULL, error));
    if (t->origin)
        return UA_OK;
    const char *ending = class_ending(t->layout);
    UA_TRY(read_beside(t, ending, "the .cls files", error));
    if (!t->origin)
        UA_TRY(read_beside(t, ending = ".json", "the .json files", error));
    warn_of_shared_key(t->layout, ending);
    if (!t->origin)
        UA_TRY(read_within(t, ua_label_array_names, error));
    if (!t->origin && (t->says_no_labels = are_captioned_shards(t->layout)))
        t->origin = "the shards";
    return UA_OK;
}
