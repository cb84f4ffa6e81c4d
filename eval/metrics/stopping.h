/* For long work that has nothing to save. */
#ifndef UA_EVAL_METRICS_STOPPING_H
#define UA_EVAL_METRICS_STOPPING_H

#include "autodiff/runtime/engine.h"
#include "core/progress.h"

/* Fails if the job was asked to stop. */
static inline ua_status ua_check_stop(const ua_context *context, ua_error *error)
{
    if (context->stop && *context->stop)
        return ua_fail(error, UA_ERROR_STOPPED, "stopped before the end");
    return UA_OK;
}

/* The same, and shows the progress. */
static inline ua_status ua_progress_check_stop(const ua_context *context, ua_progress *progress,
                                               int64_t done, ua_error *error)
{
    if (progress->drawn || ua_progress_due(progress)) /* short work says nothing */
        ua_progress_update(progress, (double)done, "");
    return ua_check_stop(context, error);
}

#endif
