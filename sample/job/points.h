/* The velocity and its derivatives at the points of a file. */
#ifndef UA_SAMPLE_JOB_POINTS_H
#define UA_SAMPLE_JOB_POINTS_H

#include "autodiff/runtime/engine.h"
#include "nn/model.h"

/* Reads x, t and optionally y and v; and c, in the data's units, if the model has a condition.
 * Writes u, log_sigma if the model has the head, and with v, jvp = J v and vjp = J^T v. A `batch`
 * of 0 is chosen by the samples' size. */
ua_status ua_velocity_at_points(const ua_context *context, ua_model *model, const char *points,
                                const char *result, int64_t batch, ua_error *error);

#endif
