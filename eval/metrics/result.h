/* What an evaluation measures. */
#ifndef UA_EVAL_METRICS_RESULT_H
#define UA_EVAL_METRICS_RESULT_H

#include "data/checkerboard.h"
#include "eval/fractions.h"
#include "eval/measurement.h"

/* A metric that the inputs do not allow is NaN. */
typedef enum {
    UA_FRECHET,
    UA_PRECISION,
    UA_RECALL,
    UA_SAME_CLASS, /* the fraction of samples whose nearest reference has their label */
    UA_COVERAGE,   /* the fraction on the checkerboard's squares */
    UA_METRICS
} ua_metric;
extern const char *const ua_metric_names[UA_METRICS];

/* Standard errors need `resamples`. They are over the draw of the samples, for this reference. */
typedef struct {
    double ratio;
    int64_t kept, compared;
    ua_measurement filtered[UA_METRICS], random[UA_METRICS];
    ua_measurement difference[UA_METRICS]; /* filtered - random, paired */
} ua_filtering_row;

typedef struct {
    int count;
    ua_filtering_row rows[UA_MAX_FRACTIONS];
    int64_t samples, references; /* no references: statistics alone, so no precision or recall */
    ua_measurement spearman;     /* of the score with the distance to the nearest reference */
    int64_t correlated;          /* how many samples that is over */
    /* For the checkerboard, over all samples: each square's share of those that are on one, and the
     * mean score off the squares over that on them. */
    double squares[UA_CHECKERBOARD_SQUARES], score_ratio;
    int64_t feature_size;
    bool stored_statistics; /* the reference's mean and covariance came from its file */
    bool is_fid;            /* the features are Inception's */
    char network[64], resizing[160];
    char warning[320];       /* empty unless the samples are too few */
    char scale_warning[256]; /* empty unless some images seem not to be in [-1, 1] */
} ua_eval_result;

/* "FID" for Inception's features, else "Fréchet distance". */
const char *ua_frechet_name(const ua_eval_result *result);

#endif
