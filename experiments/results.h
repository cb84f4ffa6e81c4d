/* A study's results, gathered from its runs, and the verdicts on its claims. */
#ifndef UA_EXPERIMENTS_RESULTS_H
#define UA_EXPERIMENTS_RESULTS_H

#include "experiments/design.h"

/* What was not measured is NaN. A cell has a mean only once every seed has given its value. */
typedef struct {
    double seeds[UA_MAX_SEEDS];
    double mean;
    double deviation; /* the standard deviation over seeds; with one, that run's standard error */
    double low, high; /* deciles over the samples, where the run gives them */
    double paper;
} ua_cell;

typedef struct {
    int variant;
    double x; /* NaN for the metrics that have no x */
    ua_cell cells[UA_MAX_QUANTITIES];
} ua_study_results_row;

/* The rows are in the order of the variants, and then of x. */
typedef struct {
    const ua_study *study;
    const ua_measure *measure;
    ua_study_results_row *rows;
    int count;
    bool has[UA_MAX_QUANTITIES], has_paper[UA_MAX_QUANTITIES];
    const char *distance; /* "FID", if the features are Inception's */
} ua_study_results;

ua_status ua_study_results_gather(ua_study_results *results, const ua_study *study, ua_arena *arena,
                                  ua_error *error);
/* NULL if nothing was measured there. The best row has the least of the first quantity. */
const ua_study_results_row *ua_study_results_find(const ua_study_results *results, ua_place place);
const char *ua_study_results_label(const ua_study_results *results, int quantity);
const char *ua_study_results_axis(const ua_study_results *results);

typedef enum { UA_HELD, UA_FAILED, UA_UNDECIDED, UA_UNMEASURED, UA_SKIPPED } ua_outcome;
extern const char *const ua_outcome_names[];

/* With several seeds the interval is Student's, for the sum taken seed by seed, so that shared
 * noise cancels. With one it comes from the terms' standard errors, as if they were independent. */
typedef struct {
    double value, low, high; /* a 95% interval */
    ua_outcome outcome;      /* held if all of it is within the bounds, and failed if none is */
} ua_verdict;
ua_verdict ua_study_results_judge(const ua_study_results *results, const ua_claim *claim);

#endif
