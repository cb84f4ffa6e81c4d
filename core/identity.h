/* An input's identity is its size and a digest of its content. Its name and its dates play no part,
 * so a copy is the same input. Up to UA_WHOLE_BYTES all the content counts. Of a larger file, 256
 * evenly spaced pieces of 64 KiB do, and a change between them goes unseen.
 * It guards against accidents, not forgery. */
#ifndef UA_CORE_IDENTITY_H
#define UA_CORE_IDENTITY_H

#include "core/error.h"
#include "core/warnings.h"

enum { UA_WHOLE_BYTES = 64 << 20 };

/* Adds bytes to a digest, which starts at 0. Stored files hold its results: it never changes. */
uint64_t ua_digest(uint64_t digest, const void *bytes, int64_t size);

typedef struct {
    int64_t bytes;
    uint64_t digest;
} ua_identity;

/* Of a file, or of a folder as the set of its files. A name that is neither, such as "sine", has a
 * zeroed identity. It records a file as an input (job_files.h), but not a folder's files, among
 * which may be the job's outputs. */
ua_identity ua_identity_of(const char *path);
/* Of an input that is made of both. */
ua_identity ua_identity_join(ua_identity first, ua_identity second);

static inline bool ua_identity_equal(ua_identity a, ua_identity b)
{
    return a.bytes == b.bytes && a.digest == b.digest;
}

/* As files store it: "15496 bytes, digest 3f0c5e1b2a9d8c47". */
typedef struct {
    char text[64];
} ua_identity_label;
ua_identity_label ua_identity_text(ua_identity identity);

/* For a job that opens `path` more than once: fails unless it is still what it was. */
ua_status ua_identity_expect(const char *path, ua_identity was, ua_error *error);

/* Many files as one input. Every name and size counts, and the content of the first UA_WHOLE_BYTES.
 * After those, only both ends of each large file and of every 1024th do. Zeroed, it is empty. */
typedef struct {
    ua_identity identity;
    int64_t count;
} ua_file_set;
/* Records the file as an input. */
void ua_file_set_add(ua_file_set *set, const char *name, const char *path);

/* What a file was when it was opened. Zeroed, it passes every check. */
typedef struct {
    ua_identity identity;
    int64_t whole_bytes; /* how large a file the digest covers whole; 0 if there is no digest */
    uint64_t stamp;      /* of the inode, the size and the dates that were last found sound */
    int64_t modified;    /* in nanoseconds */
    ua_warnings warnings;
    bool warned;
} ua_watch;

/* Records the file as an input. With `whole_bytes` of 0 it reads nothing, and so must take a new
 * date for new content. False, with errno set, if the file cannot be read. */
bool ua_watch_begin(ua_watch *watch, int descriptor, int64_t whole_bytes);
/* Call it after reading, and before using what was read. It costs one fstat unless the dates have
 * changed. A descriptor of -1 checks whatever is now at `path`. Threads may call it at once. */
ua_status ua_watch_check(const ua_watch *watch, int descriptor, const char *path, ua_error *error);

#endif
