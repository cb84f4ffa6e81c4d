/* The list of a tree's entries: their names, their order, and where their bytes lie. */
#ifndef UA_IO_TREE_ENTRIES_H
#define UA_IO_TREE_ENTRIES_H

#include "core/file.h"

enum { UA_MAX_ENTRIES = 1 << 26, UA_MAX_ENTRY_DEPTH = 16, UA_MAX_ENTRY_NAME = 2048 };

typedef enum {
    UA_ENTRY_FILE,
    UA_ENTRY_FOLDER,
    UA_ENTRY_LINK,    /* in an archive, to something that is not a file of that archive */
    UA_ENTRY_MOUNTED, /* an archive whose entries stand in its place */
} ua_entry_kind;

typedef struct {
    const char *name; /* from the root; a folder's ends in '/' */
    int64_t size, time;
    int64_t place;   /* its offset in a tar, or its index in a zip */
    int32_t archive; /* counted from 1; 0 for a file on disk */
    int32_t volume;  /* entries of different volumes may have one name */
    ua_entry_kind kind;
} ua_entry;

/* Zeroed, it is empty. */
typedef struct {
    ua_entry *items;
    int64_t count, capacity;
    char *free_text; /* names are kept in blocks */
    size_t free_bytes;
    ua_arena arena;
} ua_entries;

/* Hidden files, and what macOS adds to an archive, are no part of a tree. */
bool ua_is_hidden_name(const char *part, size_t length);

/* Copies its name. The messages leave the tree's name to the caller. */
ua_status ua_entries_add(ua_entries *list, ua_entry entry, ua_error *error);
/* A copy that lasts as long as the list, or NULL. */
const char *ua_entries_keep(ua_entries *list, const char *text, size_t length);
void ua_entries_release(ua_entries *list);

/* By volume; then each folder's files by name, and after them its folders. With `natural`, 2 comes
 * before 10. */
int ua_entry_compare(const ua_entry *a, const ua_entry *b, bool natural);
/* Sorts the entries from `first` on. Of two with one name the later stays, as when unpacking. */
void ua_entries_sort(ua_entries *list, int64_t first);
/* Among the sorted entries from `first` on; NULL if it is not there. */
const ua_entry *ua_entries_find(const ua_entries *list, int64_t first, const char *name,
                                int32_t volume);

/* What follows the last '/'. */
const char *ua_base_name(const char *name);

#endif
