/* TensorBoard event files. Each call hands one whole record to the system, so a run can be watched
 * as it goes and a killed one loses nothing that was logged. */
#ifndef UA_IO_TENSORBOARD_H
#define UA_IO_TENSORBOARD_H

#include "core/error.h"

typedef struct ua_tensorboard ua_tensorboard;

typedef struct {
    const char *tag;
    double value; /* stored as f32 */
} ua_scalar;

/* Starts a new file in `folder`, named so that TensorBoard reads it after those already there.
 * TensorBoard then drops what they hold from `first_step` on: after a resume from step n, pass
 * n + 1. One process writes a folder at a time. */
ua_status ua_tensorboard_open(const char *folder, int64_t first_step, ua_tensorboard **events,
                              ua_error *error);
void ua_tensorboard_close(ua_tensorboard *events);

ua_status ua_tensorboard_scalars(ua_tensorboard *events, int64_t step, const ua_scalar *scalars,
                                 int count, ua_error *error);
/* Copies in a PNG file of up to 64 MiB, such as a sheet. */
ua_status ua_tensorboard_image(ua_tensorboard *events, int64_t step, const char *tag,
                               const char *png_path, ua_error *error);
/* Makes what was logged last through a power cut. Call it before a checkpoint is committed. */
ua_status ua_tensorboard_sync(ua_tensorboard *events, ua_error *error);

#endif
