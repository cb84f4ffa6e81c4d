/* Comparing the labels of two sources by their classes' names. */
#ifndef UA_EVAL_METRICS_LABELS_H
#define UA_EVAL_METRICS_LABELS_H

#include "core/warnings.h"
#include "eval/metrics/source.h"

/* Where the two number their classes differently, the reference's `labels` become those of the
 * samples, or -1 for a class that these lack. Any disagreement is warned of. */
ua_status ua_labels_renumber(ua_source *reference, const ua_source *samples, ua_warnings warnings,
                             const float **labels, ua_error *error);

#endif
