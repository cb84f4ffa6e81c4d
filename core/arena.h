/* Host memory with one owner: many allocations, one release. A zeroed ua_arena is empty. */
#ifndef UA_CORE_ARENA_H
#define UA_CORE_ARENA_H

#include "core/base.h"

typedef struct {
    struct ua_arena_block *last;
    bool failed; /* some allocation returned NULL: lets a caller check once for several */
} ua_arena;

/* `count` zeroed items, aligned to 64 bytes. NULL if the size is negative or too large. */
void *ua_arena_alloc(ua_arena *arena, int64_t count, size_t item_bytes);
#define UA_NEW(arena, type, count) ((type *)ua_arena_alloc(arena, count, sizeof(type)))

/* A formatted string that the arena owns, or NULL. */
char *ua_arena_printf(ua_arena *arena, const char *format, ...) UA_PRINTF(2, 3);

/* Makes space for one more item in an array of `count` that only this function has allocated.
 * Returns `items`, a larger copy of it, or NULL. */
void *ua_arena_grow(ua_arena *arena, void *items, int64_t count, size_t item_bytes);

void ua_arena_release(ua_arena *arena);

#endif
