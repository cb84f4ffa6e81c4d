#include "data/prepare/layout/layout.h"

#include <stdlib.h>
#include <string.h>

#include "core/text.h"
#include "data/prepare/layout/mounts.h"
#include "io/image.h"

enum { MOST_ARRAYS_AN_IMAGE = 4 }; /* with more, the images are previews of the arrays */

ua_status ua_layout_open(ua_layout *layout, const char *path, ua_warnings warnings, ua_error *error)
{
    *layout = (ua_layout){path, .warnings = warnings};
    UA_TRY(ua_tree_open(&layout->tree, path, error));
    return ua_mount_archives(&layout->tree, error);
}

void ua_layout_close(ua_layout *layout)
{
    ua_tree_close(&layout->tree);
    ua_arena_release(&layout->arena);
}

ua_filename ua_layout_locate(const ua_layout *layout, int64_t index)
{
    return ua_tree_locate(&layout->tree, layout->files[index].entry);
}

typedef struct {
    ua_arrays_user *use;
    void *context;
} arrays_use;

static ua_status open_and_use(void *context, const char *path, ua_error *error)
{
    const arrays_use *user = context;
    ua_arrays *file;
    UA_TRY(ua_arrays_open(path, &file, error));
    const ua_status status = user->use(user->context, file, path, error);
    ua_arrays_close(file);
    return status;
}

ua_status ua_use_arrays(const ua_tree *tree, const ua_entry *entry, ua_arrays_user *use,
                        void *context, ua_error *error)
{
    return ua_tree_lend(tree, entry, open_and_use, &(arrays_use){use, context}, error);
}

ua_prefix ua_common_folder(ua_prefix common, const char *name)
{
    const ua_prefix known = common.text ? common : (ua_prefix){name, strlen(name)};
    size_t length = 0;
    for (size_t i = 0; i < known.length && known.text[i] == name[i]; i++)
        length = name[i] == '/' ? i + 1 : length;
    return (ua_prefix){known.text, length};
}

/* ---- Samples */

bool ua_is_uncertainty_map(const char *name)
{
    return ua_ends_with(name, "_uncertainty.png") && strspn(ua_base_name(name), "0123456789") >= 6;
}

bool ua_layout_is_sample(const ua_layout *layout, const ua_entry *entry)
{
    return layout->arrays ? ua_is_array_name(entry->name)
                          : ua_is_image_name(entry->name) && !ua_is_uncertainty_map(entry->name);
}

static int naturally(const void *a, const void *b)
{
    return ua_entry_compare(((const ua_sample_file *)a)->entry, ((const ua_sample_file *)b)->entry,
                            true);
}

/* Images keep torchvision's order. Arrays are cached by their index, as 0.npy, 1.npy, ... */
static ua_status list_samples(ua_layout *l, ua_error *error)
{
    const ua_entries *all = &l->tree.entries;
    int64_t images = 0, arrays = 0;
    for (int64_t i = 0; i < all->count; i++) {
        images += ua_is_image_name(all->items[i].name);
        arrays += ua_is_array_name(all->items[i].name);
    }
    l->arrays = arrays > MOST_ARRAYS_AN_IMAGE * images;
    l->files = UA_NEW(&l->arena, ua_sample_file, l->arrays ? arrays : images);
    if (!l->files)
        return ua_fail_memory(error, "the list of files");
    for (int64_t i = 0; i < all->count; i++)
        if (ua_layout_is_sample(l, &all->items[i]))
            l->files[l->total++] = (ua_sample_file){&all->items[i], UA_SPLIT_NONE};
    if (l->arrays)
        qsort(l->files, (size_t)l->total, sizeof *l->files, naturally);
    return UA_OK;
}

/* The folder that follows `start` bytes of a name, without its '/'; or no text. */
static ua_prefix folder_at(const char *name, size_t start)
{
    const char *slash = strchr(name + start, '/');
    return slash ? (ua_prefix){name + start, (size_t)(slash - name) - start} : (ua_prefix){0};
}

static bool is_same(ua_prefix a, ua_prefix b)
{
    return a.text && b.text && a.length == b.length && memcmp(a.text, b.text, a.length) == 0;
}

/* Goes down through lone folders. One that itself holds samples is a class, unless it is a split or
 * the top of an archive. Returns the split that those folders name. */
static ua_data_split find_root(ua_layout *l)
{
    ua_prefix common = {0};
    bool holds_samples = false;
    for (int64_t i = 0; i < l->total; i++)
        common = ua_common_folder(common, l->files[i].entry->name);
    for (int64_t i = 0; i < l->total; i++)
        holds_samples |= !folder_at(l->files[i].entry->name, common.length).text;
    l->root = common;
    if (holds_samples && common.length > 0) {
        size_t start = common.length - 1;
        while (start > 0 && common.text[start - 1] != '/')
            start--;
        const bool is_top = start == 0 && (!ua_is_folder(l->path) || l->files->entry->archive);
        if (!is_top &&
            ua_split_named(common.text + start, common.length - 1 - start) == UA_SPLIT_NONE)
            l->root.length = start;
    }
    return ua_split_within(common.text, l->root.length);
}

/* ---- Splits */

typedef struct {
    ua_prefix folders[UA_SPLIT_NONE], rival; /* `rival` is a second folder of some split */
    ua_data_split contested;
    int splits, exact; /* how many have a folder; and one that has just the split's name */
    int64_t others;    /* folders that name no split */
    int64_t loose;     /* files in no folder */
    bool nested;       /* a split's folder has folders */
} survey;

static survey survey_folders(const ua_layout *l)
{
    survey s = {0};
    ua_prefix last = {0};
    for (int64_t i = 0; i < l->total; i++) {
        const ua_prefix folder = folder_at(l->files[i].entry->name, l->root.length);
        s.loose += !folder.text;
        if (!folder.text || is_same(folder, last))
            continue;
        last = folder;
        const ua_data_split split = ua_split_within(folder.text, folder.length);
        s.nested |= split != UA_SPLIT_NONE && folder_at(folder.text, folder.length + 1).text;
        if (split == UA_SPLIT_NONE) {
            s.others++;
        } else if (!s.folders[split].text) {
            s.folders[split] = folder;
            s.splits++;
            s.exact += ua_split_named(folder.text, folder.length) == split;
        } else if (!is_same(s.folders[split], folder)) {
            s.rival = folder;
            s.contested = split;
        }
    }
    return s;
}

/* Below the folders that only wrap a split, as in train/train/ or val/images/. */
static void find_class_folders(ua_layout *l, ua_data_split split, size_t start)
{
    ua_prefix common = {0}, folder;
    for (int64_t i = 0; i < l->total; i++)
        if (l->files[i].split == split)
            common = ua_common_folder(common, l->files[i].entry->name);
    l->classes[split] = (ua_prefix){common.text, start};
    for (; start < common.length; start += folder.length + 1) {
        folder = folder_at(common.text, start);
        if (ua_names_a_wrapper(folder.text, folder.length) &&
            (start == l->classes[split].length ||
             ua_split_within(folder.text, folder.length) == split))
            l->classes[split].length = start + folder.length + 1;
    }
}

/* seg_train and seg_test have one, but bullet_train and test_tube do not. */
static bool have_one_subject(const survey *s)
{
    ua_label last = {""};
    for (int split = 0, seen = 0; split < UA_SPLIT_NONE; split++) {
        if (!s->folders[split].text)
            continue;
        const ua_label subject = ua_split_subject(s->folders[split].text, s->folders[split].length);
        if (seen++ > 0 && strcmp(subject.text, last.text) != 0)
            return false;
        last = subject;
    }
    return true;
}

/* train/cat/. Among other folders, one called "train" is a class: the vehicle. */
static ua_status find_outer_splits(ua_layout *l, bool *found, ua_error *error)
{
    const survey s = survey_folders(l);
    const bool likely =
        (s.splits >= 2 && s.splits > s.others) || (s.exact && !s.others && 2 * s.loose < l->total);
    *found = s.exact >= 2 || (likely && (s.nested || have_one_subject(&s)));
    if (likely && !*found)
        ua_warn(l->warnings,
                "%s: its folders are read as classes; if they are splits, give one of them",
                l->path);
    if (*found && s.rival.text)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: both %.*s and %.*s name the split %s: give one of those folders",
                       l->path, (int)s.folders[s.contested].length, s.folders[s.contested].text,
                       (int)s.rival.length, s.rival.text, ua_split_names[s.contested]);
    for (int64_t i = 0; *found && i < l->total; i++) {
        const ua_prefix folder = folder_at(l->files[i].entry->name, l->root.length);
        l->files[i].split = ua_split_within(folder.text, folder.length);
    }
    for (ua_data_split split = 0; *found && split < UA_SPLIT_NONE; split++)
        if (s.folders[split].text)
            find_class_folders(l, split, l->root.length + s.folders[split].length + 1);
    return UA_OK;
}

static ua_data_split inner_split(const ua_layout *l, int64_t index)
{
    const char *name = l->files[index].entry->name;
    const ua_prefix outer = folder_at(name, l->root.length);
    const ua_prefix inner = outer.text ? folder_at(name, l->root.length + outer.length + 1) : outer;
    return ua_split_named(inner.text, inner.length);
}

/* cat/train/ */
static bool find_inner_splits(ua_layout *l)
{
    bool several = false;
    for (int64_t i = 0; i < l->total; i++) {
        if (inner_split(l, i) == UA_SPLIT_NONE)
            return false;
        several |= inner_split(l, i) != inner_split(l, 0);
    }
    for (int64_t i = 0; several && i < l->total; i++)
        l->classes[l->files[i].split = inner_split(l, i)] = l->root;
    return several;
}

/* A class with a split's name and folders of its own is more likely a split. */
static void warn_of_split_among_classes(const ua_layout *l)
{
    for (int64_t i = 0; i < l->total; i++) {
        const char *name = l->files[i].entry->name;
        const ua_prefix folder = folder_at(name, l->root.length);
        const ua_data_split split = ua_split_named(folder.text, folder.length);
        if (split == UA_SPLIT_NONE ||
            (split == UA_SPLIT_TRAIN && !folder_at(name, l->root.length + folder.length + 1).text))
            continue;
        ua_warn(l->warnings,
                "%s: %.*s is read as one class among others; if it is a split, give that folder",
                l->path, (int)folder.length, folder.text);
        return;
    }
}

/* Moves the chosen split's files to the front, and drops those of no split. */
static ua_status take_split(ua_layout *l, ua_data_split chosen, ua_error *error)
{
    const char *present[UA_SPLIT_NONE + 1] = {0};
    char names[32];
    for (int split = 0, count = 0; split < UA_SPLIT_NONE; split++)
        if (l->classes[split].text)
            present[count++] = ua_split_names[split];
    ua_join_names(present, names, sizeof names);
    if (chosen != UA_SPLIT_ALL && !l->classes[chosen].text)
        return ua_fail(error, UA_ERROR_INPUT, "%s has no split %s: choose %s", l->path,
                       ua_split_names[chosen], names);
    ua_sample_file *sorted = UA_NEW(&l->arena, ua_sample_file, l->total), *end = sorted;
    if (!sorted)
        return ua_fail_memory(error, "the list of files");
    for (int pass = 0; pass < 2; pass++) {
        l->count = end - sorted;
        for (const ua_sample_file *file = l->files; file < l->files + l->total; file++)
            if (file->split != UA_SPLIT_NONE &&
                (chosen == UA_SPLIT_ALL || file->split == chosen) == (pass == 0))
                *end++ = *file;
    }
    const ua_sample_file *stray = l->files;
    while (stray < l->files + l->total && stray->split != UA_SPLIT_NONE)
        stray++;
    if (end - sorted < l->total)
        ua_warn(l->warnings, "files left out because they are in no split's folder: %s, such as %s",
                ua_count_text(l->total - (end - sorted)).text,
                ua_tree_locate(&l->tree, stray->entry).text);
    l->files = sorted;
    l->total = end - sorted;
    snprintf(l->split_note, sizeof l->split_note, "reading %s%s; the choice is %s",
             chosen == UA_SPLIT_ALL ? "all splits" : "the split ",
             chosen == UA_SPLIT_ALL ? "" : ua_split_names[chosen], names);
    return UA_OK;
}

ua_status ua_layout_choose(ua_layout *l, ua_data_split split, ua_error *error)
{
    bool found;
    UA_TRY(list_samples(l, error));
    if (l->total == 0)
        return UA_OK;
    const ua_data_split only = find_root(l);
    UA_TRY(find_outer_splits(l, &found, error));
    if (found || find_inner_splits(l))
        return take_split(l, split, error);
    if (split != UA_SPLIT_TRAIN && split != UA_SPLIT_ALL && split != only)
        return ua_fail(error, UA_ERROR_USAGE, "%s has no split %s", l->path, ua_split_names[split]);
    if (only != UA_SPLIT_NONE && ua_is_folder(l->path))
        snprintf(l->split_note, sizeof l->split_note, "reading %.*s, its only split",
                 (int)ua_imin((int64_t)l->root.length, 80), l->root.text);
    l->count = l->total;
    l->classes[UA_SPLIT_NONE] = l->root;
    warn_of_split_among_classes(l);
    return UA_OK;
}
