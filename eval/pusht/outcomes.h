/* What a rollout shows: how well the policy does, and how well its uncertainty predicts that. As
 * in the paper, an aborted episode is left out of every metric. */
#ifndef UA_EVAL_PUSHT_OUTCOMES_H
#define UA_EVAL_PUSHT_OUTCOMES_H

#include "eval/estimates.h"
#include "eval/pusht/rollout.h"

enum { UA_MAX_THRESHOLDS = 32 };

typedef struct {
    int count;
    double values[UA_MAX_THRESHOLDS];
} ua_thresholds;

/* From "0.02,0.01". None may be above `most`, past which nothing was played. */
ua_status ua_thresholds_parse(const char *text, double most, ua_thresholds *thresholds,
                              ua_error *error);

/* The episodes that an abort above `threshold` lets through. */
typedef struct {
    double threshold;
    int64_t included;
    double excluded; /* a fraction */
    ua_estimate success, reward;
} ua_survivors;

typedef struct {
    int rows;
    ua_survivors table[1 + UA_MAX_THRESHOLDS]; /* first at the rollout's own threshold */
    /* Of an episode's mean uncertainty: with its reward, and as a sign of failure. */
    ua_estimate pearson, spearman, auroc;
    ua_estimate peak_auroc; /* of its largest uncertainty, which is what an abort goes by */

    /* The ROC of taking an episode for a success if its mean is at most cuts[i]. */
    int64_t points;
    double *cuts, *false_rates, *true_rates;
} ua_outcomes;

/* Without thresholds, it takes those that exclude the fractions in the paper's table. The rollout's
 * arena owns the arrays. */
ua_status ua_outcomes_of(ua_rollout *rollout, const ua_thresholds *thresholds,
                         ua_outcomes *outcomes, ua_error *error);

#endif
