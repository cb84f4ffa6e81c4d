/* Fits the last-layer Laplace approximation of laplace.h to data (docs/baselines.md). */
#ifndef UA_SAMPLE_BASELINES_LAPLACE_FIT_H
#define UA_SAMPLE_BASELINES_LAPLACE_FIT_H

#include "autodiff/runtime/engine.h"
#include "nn/model.h"

/* ua_options_preset gives a zeroed one its defaults. */
typedef struct {
    ua_filename data, data_labels;
    ua_filename out; /* empty: beside the model, where sampling looks for it */
    int64_t num;     /* 0 leaves the choice to the fit */
    int64_t seed;
    double prior;
    bool overwrite;
} ua_laplace_request;

extern const ua_option ua_laplace_request_option_table[];

/* On one rank. */
ua_status ua_laplace_fit(const ua_context *context, ua_model *model,
                         const ua_laplace_request *request, ua_error *error);

#endif
