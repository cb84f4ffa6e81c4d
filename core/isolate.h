/* Work that may crash or hang, done in a child process so that this one lives to tell of it. */
#ifndef UA_CORE_ISOLATE_H
#define UA_CORE_ISOLATE_H

#include "core/error.h"

typedef void ua_isolated_work(const void *context, void *state);

/* Calls work(context, state) in a fork, which has only the calling thread. Of all that it writes to
 * memory, just the `size` bytes of `state` come back, and they do so however it ends. It is killed
 * once it has left them unchanged for `patience` seconds. The error says "it crashed ...", or with
 * UA_ERROR_STOPPED "it hung ...". If the system has no process to spare, the work is done in this
 * one. */
ua_status ua_isolate(ua_isolated_work *work, const void *context, void *state, size_t size,
                     double patience, ua_error *error);

#endif
