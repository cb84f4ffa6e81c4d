/* Files that other tools exchange: statistics as pytorch-fid keeps them (`mu`, `sigma`), and
 * batches of samples as ADM's evaluator takes them (`arr_0`, `arr_1`). Our statistics also name
 * their features, so that they are never compared with others. */
#ifndef UA_EVAL_METRICS_EXCHANGE_H
#define UA_EVAL_METRICS_EXCHANGE_H

#include "eval/metrics/moments.h"
#include "eval/metrics/space.h"

enum { UA_STATISTICS_FORMAT = 1 };

/* The arena owns the result. Statistics that are absent or of other features are refused if they
 * are `needed`, and otherwise give a size of 0. An unnamed space takes their size and name. */
ua_status ua_statistics_read(const ua_source *source, ua_space *space, bool needed, ua_arena *arena,
                             ua_gaussian *statistics, ua_error *error);
ua_status ua_statistics_write(const ua_gaussian *statistics, const ua_space *space,
                              const char *path, ua_error *error);

/* Bytes [N, H, W, 3] from grey or RGB images, and the labels unless they are NULL. */
ua_status ua_batch_write(ua_source *images, const float *labels, const char *path, ua_error *error);

#endif
