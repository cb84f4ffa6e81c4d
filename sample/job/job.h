/* A whole sampling job, from a model to a folder. */
#ifndef UA_SAMPLE_JOB_JOB_H
#define UA_SAMPLE_JOB_JOB_H

#include "autodiff/runtime/engine.h"
#include "sample/job/request.h"

/* All ranks call it, and rank 0 writes FOLDER/samples.h5 and its pictures. A job that was stopped
 * or killed goes on from its last finished batch when it is run again. */
ua_status ua_sample(const ua_context *context, ua_model *model, const ua_method *method,
                    const ua_sample_request *request, const char *folder, ua_error *error);

#endif
