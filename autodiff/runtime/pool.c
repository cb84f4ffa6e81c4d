#include "autodiff/runtime/pool.h"

#include <stdio.h>

#include "core/text.h"

ua_slot ua_pool_take(ua_pool *pool, ua_memory_use use, int64_t bytes)
{
    ua_slot slot = {&pool->region[use], pool->bytes[use]};
    pool->bytes[use] += ua_round_up(bytes, UA_POOL_ALIGNMENT);
    return slot;
}

ua_slot ua_pool_share(ua_pool *pool, int64_t bytes)
{
    int64_t *shared = &pool->bytes[UA_FOR_ACTIVATIONS];
    *shared = ua_imax(*shared, ua_round_up(bytes, UA_POOL_ALIGNMENT));
    return (ua_slot){&pool->region[UA_FOR_ACTIVATIONS], 0};
}

int64_t ua_pool_total(const ua_pool *pool)
{
    int64_t total = 0;
    for (int use = 0; use < UA_MEMORY_USES; use++)
        total += pool->bytes[use];
    return total;
}

void ua_pool_describe(const ua_pool *pool, char *text, size_t size)
{
    static const char *const names[] = {"weights", "optimiser", "state", "activations"};
    size_t used = (size_t)snprintf(text, size, "%s", ua_bytes_text(ua_pool_total(pool)).text);
    const char *separator = " (";
    for (int use = 0; use < UA_MEMORY_USES && used < size; use++)
        if (pool->bytes[use] > 0) {
            used += (size_t)snprintf(text + used, size - used, "%s%s %s", separator, names[use],
                                     ua_bytes_text(pool->bytes[use]).text);
            separator = ", ";
        }
    if (*separator == ',' && used < size)
        snprintf(text + used, size - used, ")");
}

ua_status ua_pool_commit(ua_pool *pool, ua_device *device, const char *advice, ua_error *error)
{
    /* The host would promise more than it has, and kill the process later: so ask first. */
    int64_t total = ua_imax(ua_pool_total(pool), 1),
            available = device->runtime->free_bytes(device);
    char *next = total <= available ? device->runtime->allocate(device, total) : NULL;
    if (!next) {
        UA_TRY(ua_device_wait(device, error));
        char needed[192];
        ua_pool_describe(pool, needed, sizeof needed);
        return ua_fail(error, UA_ERROR_MEMORY,
                       "out of memory on %s: %s is needed and %s is free; %s", device->description,
                       needed, ua_bytes_text(available).text, advice);
    }
    for (int use = 0; use < UA_MEMORY_USES; next += pool->bytes[use++]) {
        pool->region[use] = next;
        if ((use == UA_FOR_OPTIMISER || use == UA_FOR_STATE) && pool->bytes[use] > 0)
            device->runtime->zero(device, next, pool->bytes[use]);
    }
    return ua_device_wait(device, error);
}

void ua_pool_release(ua_pool *pool, ua_device *device)
{
    if (pool->region[0])
        device->runtime->release(device, pool->region[0]);
    *pool = (ua_pool){0};
}
