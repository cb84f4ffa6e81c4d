/* What the fuzzers share (CONTRIBUTING.md). Each fuzz_NAME.c defines `fuzz`, and words/NAME.dict
 * lists its format's keywords. An input is a byte that chooses a mode, then a file or its parts. */
#ifndef UA_TESTS_FUZZ_HARNESS_H
#define UA_TESTS_FUZZ_HARNESS_H

#include "core/arena.h"
#include "core/error.h"

/* A harness leaves larger arrays unread: they would only be slow. */
enum { MOST_VALUES = 1 << 14 };

typedef struct {
    const char *bytes;
    size_t size;
} span;

void fuzz(int mode, span input);

/* Takes what precedes the next line of "==", or else all that is left. */
span take_part(span *rest);

/* Zeroed memory that lasts until the next input. */
void *allocate(int64_t count, size_t item_bytes);

/* Files under TMPDIR, which last until remove_files. A name may start with folders. */
void remove_files(void);
const char *path_of(const char *name);
const char *file_of(const char *name, span contents);
/* A zip of these entries with sound checksums, which mutations would never find. */
const char *zip_of(const char *name, const char *const *names, const span *entries, int count,
                   bool deflated);
/* As a gzip stream. */
span gzip_of(span plain);

/* Ends the run as a finding. */
_Noreturn void fail_at(const char *file, int line, const char *what);
#define require(condition) ((condition) ? (void)0 : fail_at(__FILE__, __LINE__, #condition))

extern ua_error error;
/* Whether a call that was given `error` succeeded. A refusal must blame the input, in words. */
bool accepted(ua_status status);

#endif
