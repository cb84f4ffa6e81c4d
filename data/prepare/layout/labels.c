#include "data/prepare/layout/labels.h"

#include <stdlib.h>
#include <string.h>

#include "core/class_names.h"
#include "core/text.h"
#include "data/prepare/layout/label_texts.h"
#include "io/csv/cell.h"

#define REMEDY "do without labels (--no-labels, or model.classes=0)"

static int by_text(const void *a, const void *b)
{
    return strcmp(*(const char *const *)a, *(const char *const *)b);
}

/* ---- Names */

typedef struct {
    const char **items;
    int64_t count;
    ua_arena arena;
} name_list;

static ua_status add_name(name_list *names, const char *name, ua_error *error)
{
    if (!name || (names->count > 0 && strcmp(names->items[names->count - 1], name) == 0))
        return UA_OK;
    names->items = ua_arena_grow(&names->arena, names->items, names->count, sizeof name);
    if (!names->items)
        return ua_fail_memory(error, "the classes");
    names->items[names->count++] = name;
    return UA_OK;
}

static ua_status join_names(ua_layout *layout, const name_list *names, ua_labels *labels,
                            ua_error *error)
{
    char *lines = NULL;
    size_t length;
    FILE *stream = open_memstream(&lines, &length);
    for (int64_t i = 0; stream && i < names->count; i++) {
        fputs(i > 0 ? "\n" : "", stream);
        ua_class_name_print(stream, names->items[i]);
    }
    if (stream && fclose(stream) == 0)
        labels->names = ua_arena_printf(&layout->arena, "%s", lines);
    free(lines);
    return labels->names ? UA_OK : ua_fail_memory(error, "the classes");
}

static int32_t rank_of(const name_list *names, const char *name)
{
    const char **found = bsearch(&name, names->items, (size_t)names->count, sizeof name, by_text);
    return (int32_t)(found - names->items);
}

/* `names` starts with the classes that may have no samples. */
static ua_status number_names(ua_layout *layout, const char **texts, name_list *names,
                              ua_labels *labels, ua_error *error)
{
    for (int64_t i = 0; i < layout->total; i++)
        UA_TRY(add_name(names, texts[i], error));
    if (names->count == 0)
        return UA_OK;
    qsort(names->items, (size_t)names->count, sizeof *names->items, by_text);
    int64_t distinct = 0;
    for (int64_t i = 0; i < names->count; i++)
        if (i == 0 || strcmp(names->items[i], names->items[distinct - 1]) != 0)
            names->items[distinct++] = names->items[i];
    names->count = distinct;
    if (distinct > UA_MAX_CLASSES)
        return ua_fail(error, UA_ERROR_INPUT, "%s: more than the limit of %s classes; " REMEDY,
                       layout->path, ua_count_text(UA_MAX_CLASSES).text);
    bool *used = UA_NEW(&names->arena, bool, distinct);
    labels->values = UA_NEW(&layout->arena, int32_t, layout->total);
    if (!used || !labels->values)
        return ua_fail_memory(error, "the labels");
    for (int64_t i = 0; i < layout->total; i++)
        if (texts[i])
            used[labels->values[i] = rank_of(names, texts[i])] = true;
    for (int i = 0; i < distinct; i++)
        if (!used[i])
            ua_warn(layout->warnings, "%s: %s has no %s, and still counts as class %d",
                    layout->path, names->items[i], layout->arrays ? "arrays" : "images", i);
    return join_names(layout, names, labels, error);
}

/* ---- Folders */

/* The folder that follows `parent` in a name, or NULL. `last` is used again if it is the same. */
static const char *class_of(ua_entries *texts, const char *name, ua_prefix parent, const char *last)
{
    if (!parent.text || strncmp(name, parent.text, parent.length) != 0)
        return NULL;
    name += parent.length;
    const size_t length = strcspn(name, "/");
    if (!name[length])
        return NULL;
    return last && strlen(last) == length && ua_starts_with(name, last)
               ? last
               : ua_entries_keep(texts, name, length);
}

static ua_status label_by_folders(ua_layout *layout, ua_label_texts *t, name_list *names,
                                  ua_labels *labels, ua_error *error)
{
    int64_t loose = 0, example = 0;
    for (int64_t i = 0; i < layout->total; i++) {
        const ua_sample_file *file = &layout->files[i];
        t->of[i] = class_of(&t->texts, file->entry->name, layout->classes[file->split],
                            i > 0 ? t->of[i - 1] : NULL);
        if (!t->of[i] && i < layout->count && loose++ == 0)
            example = i;
    }
    const ua_entries *all = &layout->tree.entries;
    for (const ua_entry *entry = all->items; entry < all->items + all->count; entry++)
        for (int split = 0; entry->kind == UA_ENTRY_FOLDER && split <= UA_SPLIT_NONE; split++)
            UA_TRY(add_name(names, class_of(&t->texts, entry->name, layout->classes[split], NULL),
                            error));
    if (t->texts.arena.failed)
        return ua_fail_memory(error, "the classes");
    if (loose > 0 && loose < layout->count)
        return ua_fail(error, UA_ERROR_INPUT, "%s: %s is in no class's folder: move it, or " REMEDY,
                       layout->path, layout->files[example].entry->name);
    return loose > 0 ? UA_OK : number_names(layout, t->of, names, labels, error);
}

/* ---- Texts */

static ua_status refuse_label(const ua_label_texts *t, int64_t index, ua_error *error)
{
    const ua_filename file = ua_layout_locate(t->layout, index);
    if (!t->of[index])
        return ua_fail(error, UA_ERROR_INPUT, "%s has no label in %s; mend that, or " REMEDY,
                       file.text, t->origin);
    return ua_fail(error, UA_ERROR_INPUT,
                   "%s has the label %.80s in %s, but a class is a name or a whole number from 0 "
                   "to 999,999; " REMEDY,
                   file.text, t->of[index], t->origin);
}

/* A few words among numbers are likely slips, and must not renumber the classes unnoticed. */
static bool are_names(const ua_label_texts *t)
{
    int64_t numbers = 0, words = 0, example = 0;
    for (int64_t i = 0; i < t->layout->total; i++) {
        const bool is_number = t->of[i] && ua_parse_real(t->of[i], &(double){0});
        numbers += is_number;
        if (t->of[i] && !is_number && !ua_cell_is_missing(t->of[i]) && !strchr("[{", *t->of[i]) &&
            words++ == 0)
            example = i;
    }
    if (words > 0 && numbers > words)
        ua_warn(t->layout->warnings,
                "%s has the label \"%.80s\" among numbers, so all are taken as names and numbered "
                "anew; if it is a slip, mend it in %s",
                ua_layout_locate(t->layout, example).text, t->of[example], t->origin);
    return words > 0;
}

static ua_status label_by_texts(ua_layout *layout, const ua_label_texts *t, name_list *names,
                                ua_labels *labels, ua_error *error)
{
    int64_t withheld = 0, number;
    bool any = false;
    for (int64_t i = 0; i < layout->total; i++) {
        withheld += i < layout->count && (!t->of[i] || strcmp(t->of[i], "-1") == 0);
        any |= t->of[i] != NULL;
    }
    /* A whole split may lack labels, or have them withheld as -1. */
    if (withheld == layout->count && (any || t->says_no_labels))
        return UA_OK;
    const bool named = are_names(t);
    labels->origin = ua_arena_printf(&layout->arena, "%s", t->origin);
    int32_t *values = UA_NEW(&layout->arena, int32_t, named ? 0 : layout->count);
    if (layout->arena.failed)
        return ua_fail_memory(error, "the labels");
    for (int64_t i = 0; i < layout->count; i++) {
        if (!t->of[i] || strchr("[{", *t->of[i]) ||
            (!named &&
             (!ua_parse_int(t->of[i], &number) || number < 0 || number >= UA_MAX_CLASSES)))
            return refuse_label(t, i, error);
        if (!named)
            values[i] = (int32_t)number;
    }
    if (named)
        return number_names(layout, t->of, names, labels, error);
    labels->values = values;
    return UA_OK;
}

/* Release 0.1.0 knew only folders. Those with numbers for names may just part a large set. */
static void warn_of_overruled_folders(const ua_layout *layout, const ua_label_texts *t,
                                      const int32_t *labels)
{
    bool several = false, differ = false;
    for (int64_t i = 1; i < layout->count; i++) {
        const ua_sample_file *file = &layout->files[i];
        const size_t start = layout->classes[file->split].length;
        const char *name = file->entry->name + start;
        const size_t length = strcspn(name, "/");
        if (file->entry->archive || !name[length] || strspn(name, "0123456789") == length)
            return;
        const bool same = strncmp(file[-1].entry->name, file->entry->name, start + length + 1) == 0;
        several |= !same && file[-1].split == file->split;
        differ |= same != (labels[i] == labels[i - 1]);
    }
    if (several && differ)
        ua_warn(layout->warnings,
                "%s: the classes come from %s, and differ from the folders; move that aside if the "
                "folders are the classes",
                layout->path, t->origin);
}

static ua_status find(ua_layout *layout, const char *given, ua_label_texts *t, name_list *names,
                      ua_labels *labels, ua_error *error)
{
    ua_status status =
        *given ? ua_label_texts_given(t, given, error) : ua_label_texts_find(t, error);
    if (status == UA_OK && !t->origin)
        return label_by_folders(layout, t, names, labels, error);
    if (status == UA_OK)
        status = label_by_texts(layout, t, names, labels, error);
    if (status == UA_OK && labels->values && !t->binding)
        warn_of_overruled_folders(layout, t, labels->values);
    if (status != UA_ERROR_INPUT || t->binding)
        return status;
    /* Such files may serve another purpose, if there are class folders too. */
    ua_error unused;
    *labels = (ua_labels){0};
    ua_arena_release(&names->arena);
    *names = (name_list){0};
    if (label_by_folders(layout, t, names, labels, &unused) != UA_OK || !labels->values)
        return status;
    ua_warn(layout->warnings, "the folders are taken as the classes, because %s", error->message);
    return UA_OK;
}

ua_status ua_labels_find(ua_layout *layout, const char *given, ua_labels *labels, ua_error *error)
{
    *labels = (ua_labels){0};
    name_list names = {0};
    ua_label_texts t = {layout, .of = calloc((size_t)layout->total, sizeof *t.of)};
    const ua_status status =
        t.of ? find(layout, given, &t, &names, labels, error) : ua_fail_memory(error, "the labels");
    free(t.of);
    ua_entries_release(&t.texts);
    ua_arena_release(&names.arena);
    return status;
}
