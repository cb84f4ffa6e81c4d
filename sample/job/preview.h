/* A few samples of a model that is being trained. */
#ifndef UA_SAMPLE_JOB_PREVIEW_H
#define UA_SAMPLE_JOB_PREVIEW_H

#include "autodiff/runtime/engine.h"
#include "core/file.h"

/* Draws them into a folder, and says where their picture is (or leaves that empty). A model with a
 * continuous condition takes one from `data`. */
ua_status ua_sample_preview(const ua_context *context, const char *path, const char *data,
                            const char *folder, ua_filename *picture, ua_error *error);

#endif
