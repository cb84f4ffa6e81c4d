#include "io/tree/entries.h"

#include <stdlib.h>
#include <string.h>

#include "core/text.h"

enum { TEXT_BLOCK = 1 << 16 };

#define DIGITS "0123456789"

bool ua_is_hidden_name(const char *part, size_t length)
{
    return *part == '.' || (length == 8 && ua_starts_with(part, "__MACOSX"));
}

const char *ua_base_name(const char *name)
{
    const char *slash = strrchr(name, '/');
    return slash ? slash + 1 : name;
}

const char *ua_entries_keep(ua_entries *list, const char *text, size_t length)
{
    if (list->free_bytes <= length) {
        const int64_t size = ua_imax((int64_t)length + 1, TEXT_BLOCK);
        char *block = UA_NEW(&list->arena, char, size);
        if (!block)
            return NULL;
        list->free_text = block;
        list->free_bytes = (size_t)size;
    }
    const char *kept = memcpy(list->free_text, text, length);
    list->free_text += length + 1;
    list->free_bytes -= length + 1;
    return kept;
}

ua_status ua_entries_add(ua_entries *list, ua_entry entry, ua_error *error)
{
    int depth = 0;
    for (const char *at = entry.name; *at; at++)
        depth += *at == '/';
    if (depth > UA_MAX_ENTRY_DEPTH)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%.400s: more than %d folders deep; does a link lead in a circle?",
                       entry.name, UA_MAX_ENTRY_DEPTH);
    if (strlen(entry.name) > UA_MAX_ENTRY_NAME)
        return ua_fail(error, UA_ERROR_INPUT, "%.80s...: a name may have at most %d bytes",
                       entry.name, UA_MAX_ENTRY_NAME);
    if (list->count == UA_MAX_ENTRIES)
        return ua_fail(error, UA_ERROR_INPUT, "more than the limit of %s files",
                       ua_count_text(UA_MAX_ENTRIES).text);
    if (list->count == list->capacity) {
        const int64_t capacity = 2 * list->capacity + 64;
        ua_entry *larger = realloc(list->items, (size_t)capacity * sizeof entry);
        if (!larger)
            return ua_fail_memory(error, "the list of files");
        list->items = larger;
        list->capacity = capacity;
    }
    entry.name = ua_entries_keep(list, entry.name, strlen(entry.name));
    if (!entry.name)
        return ua_fail_memory(error, "the list of files");
    list->items[list->count++] = entry;
    return UA_OK;
}

void ua_entries_release(ua_entries *list)
{
    free(list->items);
    ua_arena_release(&list->arena);
    *list = (ua_entries){0};
}

static int byte_of_part(const char *at)
{
    return *at == '/' ? 0 : (uint8_t)*at;
}

/* Of two names, each up to its first '/'. */
static int compare_parts(const char *a, const char *b, bool natural)
{
    for (;; a++, b++) {
        if (natural && strspn(a, DIGITS) > 0 && strspn(b, DIGITS) > 0) {
            a += strspn(a, "0");
            b += strspn(b, "0");
            const size_t length = strspn(a, DIGITS), other = strspn(b, DIGITS);
            const int order = length != other ? (int)length - (int)other : memcmp(a, b, length);
            if (order != 0)
                return order;
            a += length;
            b += length;
        }
        if (byte_of_part(a) != byte_of_part(b) || byte_of_part(a) == 0)
            return byte_of_part(a) - byte_of_part(b);
    }
}

int ua_entry_compare(const ua_entry *a, const ua_entry *b, bool natural)
{
    if (a->volume != b->volume)
        return a->volume < b->volume ? -1 : 1;
    size_t shared = 0;
    for (size_t i = 0; a->name[i] && a->name[i] == b->name[i]; i++)
        shared = a->name[i] == '/' ? i + 1 : shared;
    const char *left = a->name + shared, *right = b->name + shared;
    const int nested = (strchr(left, '/') != NULL) - (strchr(right, '/') != NULL);
    const int order = nested ? nested : compare_parts(left, right, natural);
    return order ? order : compare_parts(left, right, false); /* 1 and 01 */
}

static int by_name(const void *a, const void *b)
{
    return ua_entry_compare(a, b, false);
}

static int by_name_and_place(const void *first, const void *second)
{
    const ua_entry *a = first, *b = second;
    const int order = by_name(a, b);
    return order                      ? order
           : a->archive != b->archive ? a->archive - b->archive
                                      : (a->place > b->place) - (a->place < b->place);
}

void ua_entries_sort(ua_entries *list, int64_t first)
{
    if (first == list->count)
        return;
    ua_entry *const end = list->items + list->count, *kept = list->items + first;
    qsort(kept, (size_t)(end - kept), sizeof *kept, by_name_and_place);
    for (const ua_entry *entry = kept; entry < end; entry++)
        if (entry + 1 == end || by_name(entry, entry + 1) != 0)
            *kept++ = *entry;
    list->count = kept - list->items;
}

const ua_entry *ua_entries_find(const ua_entries *list, int64_t first, const char *name,
                                int32_t volume)
{
    const ua_entry wanted = {name, .volume = volume};
    return first == list->count ? NULL
                                : bsearch(&wanted, list->items + first,
                                          (size_t)(list->count - first), sizeof wanted, by_name);
}
