/* Each step's metrics, as a line of metrics.jsonl and as TensorBoard events. */
#ifndef UA_TRAIN_METRICS_H
#define UA_TRAIN_METRICS_H

#include "io/tensorboard.h"
#include "train/folder.h"

/* Zeroed, it is closed. */
typedef struct {
    const char *path;
    FILE *lines;
    ua_tensorboard *events;
} ua_metrics;

/* Drops what an earlier start logged after `step`, since those steps are run again. */
ua_status ua_metrics_open(ua_metrics *metrics, const ua_run_folder *folder, int64_t step,
                          ua_error *error);
void ua_metrics_close(ua_metrics *metrics);

ua_status ua_metrics_add(ua_metrics *metrics, int64_t step, const ua_scalar *scalars, int count,
                         ua_error *error);
/* Hands the lines to the system; with `durable`, to the disk. */
ua_status ua_metrics_flush(ua_metrics *metrics, bool durable, ua_error *error);

#endif
