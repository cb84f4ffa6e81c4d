/* All the device memory of a job, planned first and then taken in one allocation. */
#ifndef UA_AUTODIFF_RUNTIME_POOL_H
#define UA_AUTODIFF_RUNTIME_POOL_H

#include "kernels/device.h"

typedef enum {
    UA_FOR_WEIGHTS,
    UA_FOR_OPTIMISER,   /* moments and the EMA */
    UA_FOR_STATE,       /* batches, samples and their variances */
    UA_FOR_ACTIVATIONS, /* one region, which programs use in turn; gradients too */
    UA_MEMORY_USES
} ua_memory_use;

/* Zeroed, it is empty. */
typedef struct {
    int64_t bytes[UA_MEMORY_USES];
    char *region[UA_MEMORY_USES]; /* NULL until the pool is committed */
} ua_pool;

/* A place in a pool, which has an address once the pool is committed. Zeroed, it is no place. */
typedef struct {
    char *const *region;
    int64_t offset;
} ua_slot;

enum { UA_POOL_ALIGNMENT = 256 };

ua_slot ua_pool_take(ua_pool *pool, ua_memory_use use, int64_t bytes);
/* The start of the activations' region, which is now at least this large. */
ua_slot ua_pool_share(ua_pool *pool, int64_t bytes);

static inline ua_slot ua_slot_at(ua_slot slot, int64_t bytes)
{
    return (ua_slot){slot.region, slot.offset + bytes};
}

static inline void *ua_slot_data(ua_slot slot)
{
    return slot.region ? *slot.region + slot.offset : NULL;
}

int64_t ua_pool_total(const ua_pool *pool);
/* "2.1 GiB (weights 498 MiB, ...)" */
void ua_pool_describe(const ua_pool *pool, char *text, size_t size);

/* Allocates, and zeroes the optimiser's and the state's regions. `advice` ends the message if the
 * device has too little: "lower --batch". */
ua_status ua_pool_commit(ua_pool *pool, ua_device *device, const char *advice, ua_error *error);
void ua_pool_release(ua_pool *pool, ua_device *device);

#endif
