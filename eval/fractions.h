/* Lists of fractions, as users type them. */
#ifndef UA_EVAL_FRACTIONS_H
#define UA_EVAL_FRACTIONS_H

#include "core/error.h"

enum { UA_MAX_FRACTIONS = 32 };

/* Different numbers in [0, 1), such as filtering ratios and start times. */
typedef struct {
    int count;
    double values[UA_MAX_FRACTIONS];
} ua_fractions;

/* From "0,0.1" or "[0, 0.1]". `flag` is for the message. */
ua_status ua_fractions_parse(const char *text, const char *flag, ua_fractions *fractions,
                             ua_error *error);

/* How many of `count` samples are left once that fraction is filtered out: at least one. */
int64_t ua_kept_count(int64_t count, double ratio);

#endif
