/* How fast a config trains, from real steps on its data. Nothing is written. */
#ifndef UA_TRAIN_STARTER_PACE_H
#define UA_TRAIN_STARTER_PACE_H

#include "train/config.h"

typedef struct {
    int64_t parameters; /* in all */
    int64_t weights;    /* without the table of labels, which costs no time */
    int64_t batch;
    double step_seconds; /* the median; 0 if no step was timed */
} ua_pace;

/* The `model` and `train` keys of the settings, on the data that `opened` holds. It takes steps for
 * about so many `seconds`, and none if that is 0. */
ua_status ua_pace_measure(const ua_context *context, const ua_train_config *opened,
                          const ua_settings *settings, double seconds, ua_pace *pace,
                          ua_error *error);

#endif
