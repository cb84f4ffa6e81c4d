/* Python's pickles, protocols 2 to 5, as plain data. Nothing is imported or called: an object is
 * only a record of what would have made it. Values may be shared, and may form cycles. */
#ifndef UA_IO_TORCH_PICKLE_H
#define UA_IO_TORCH_PICKLE_H

#include <stdio.h>

#include "core/arena.h"
#include "core/error.h"

enum {
    UA_PICKLE_MAX_BYTES = 256 << 20, /* CIFAR-100 comes as one of 148 MiB */
    UA_PICKLE_MAX_OPCODES = 2000000, /* so also values, stack and memo; a tensor takes about 35 */
    UA_PICKLE_MAX_MARKS = 1000,      /* containers open at once; Python's own default depth */
};

typedef enum {
    UA_PY_OPAQUE, /* an integer beyond 64 bits, or an extension code */
    UA_PY_NONE,
    UA_PY_BOOL,       /* whole */
    UA_PY_INT,        /* whole */
    UA_PY_REAL,       /* real */
    UA_PY_TEXT,       /* text, up to any zero byte in it */
    UA_PY_BYTES,      /* text, of `whole` bytes */
    UA_PY_TUPLE,      /* items */
    UA_PY_LIST,       /* items; a set too */
    UA_PY_DICT,       /* items */
    UA_PY_GLOBAL,     /* module, text */
    UA_PY_OBJECT,     /* maker(*arguments), then any state and items */
    UA_PY_PERSISTENT, /* something stored outside the pickle, known by `arguments` */
} ua_py_kind;

typedef struct ua_py ua_py;
struct ua_py {
    ua_py_kind kind;
    bool keyed; /* the items are keys and values in turn */
    int count;
    ua_py **items;
    union {
        int64_t whole;
        double real;
        const char *module;
    };
    const char *text;
    const ua_py *maker, *arguments, *state;
};

typedef struct {
    const ua_py *root;
    const ua_py *persistent; /* a list of every UA_PY_PERSISTENT, wherever it occurs */
} ua_pickle;

/* Reads one pickle from the next `available` bytes, and leaves the stream just after it. */
ua_status ua_pickle_read(FILE *stream, int64_t available, ua_arena *arena, ua_pickle *pickle,
                         ua_error *error);

/* Item `index` of a tuple or list, if it is there and of that kind; else NULL. Takes NULL. */
const ua_py *ua_py_item(const ua_py *sequence, int index, ua_py_kind kind);
/* Whether a value is the global module.name. Takes NULL. */
bool ua_py_is_global(const ua_py *value, const char *module, const char *name);

#endif
