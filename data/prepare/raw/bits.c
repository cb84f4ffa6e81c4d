#include "data/prepare/raw/bits.h"

#include <stdatomic.h>

#include "core/progress.h"

typedef struct {
    atomic_long next;
    atomic_uint needed; /* bit n is set if some image needs n bits */
    atomic_bool failed; /* whoever sets it writes the error */
} findings;

typedef struct {
    const ua_raw *raw;
    findings *found;
    ua_error *error;
} survey;

static ua_status bits_of(const ua_raw *raw, int64_t index, int *bits, ua_error *error)
{
    if (raw->stop && *raw->stop)
        return ua_fail(error, UA_ERROR_STOPPED, "stopped while reading %s", raw->path);
    ua_arena arena = {0};
    char *bytes;
    int64_t size;
    ua_status status = ua_tree_read(&raw->layout.tree, raw->layout.files[index].entry, &arena,
                                    &bytes, &size, error);
    if (status == UA_OK)
        status = ua_image_bits(bytes, size, bits, error);
    ua_arena_release(&arena);
    return status == UA_ERROR_INPUT ? UA_OK : status; /* a broken one is reported in its turn */
}

static void survey_images(const void *job, ua_range range, int worker)
{
    (void)range;
    (void)worker;
    const survey *s = job;
    findings *found = s->found;
    for (int64_t i;
         !found->failed && found->needed >> 16 == 0 && (i = found->next++) < s->raw->count;) {
        ua_error problem;
        int bits = 0;
        if (bits_of(s->raw, i, &bits, &problem) != UA_OK && !atomic_exchange(&found->failed, true))
            *s->error = problem;
        found->needed |= 1U << bits;
    }
}

ua_status ua_raw_find_bits(ua_raw *raw, ua_thread_pool *pool, ua_error *error)
{
    findings found = {.needed = 1U << 8};
    ua_log(raw->log, "finding how many bits the 16-bit images use; --bits would save this pass");
    ua_thread_pool_run(pool, raw->count, survey_images, &(survey){raw, &found, error});
    if (found.failed)
        return error->status;
    raw->pixels.bits = 31 - __builtin_clz(found.needed);
    return UA_OK;
}
