/* A diagonal Gaussian over the weights of a model's last layer, and its file (docs/baselines.md).
 * BayesDiff reads its variance at the output, and GenUnc draws from it. */
#ifndef UA_SAMPLE_BASELINES_LAPLACE_H
#define UA_SAMPLE_BASELINES_LAPLACE_H

#include "flow/field.h"
#include "nn/model.h"

enum { UA_LAPLACE_FORMAT = 1 };
enum { UA_LAST_PARAMS = UA_HEAD_PARAMS }; /* the last layer's weight, then its bias */

/* Zeroed, it is empty. ua_laplace_release is needed after a failure too. */
typedef struct {
    ua_model *model;
    int first;        /* the index of the last layer's weight */
    ua_params params; /* the model's, then the variances of its last layer */
    int64_t counts[UA_LAST_PARAMS];
    float *mean[UA_LAST_PARAMS], *precision[UA_LAST_PARAMS];
    float *drawn; /* a buffer for one parameter */
} ua_laplace;

/* Reads the model's last layer. The precisions start as 0. */
ua_status ua_laplace_init(ua_laplace *laplace, ua_model *model, ua_error *error);
void ua_laplace_release(ua_laplace *laplace);

/* The `given` one; or, if that is NULL or empty, NAME.laplace.safetensors beside the model. */
ua_status ua_laplace_filename(ua_filename *path, const ua_model *model, const char *given,
                              ua_error *error);
/* Reads the precisions from that path. Refuses a fit that was made for other weights. */
ua_status ua_laplace_load(ua_laplace *laplace, const char *given, ua_error *error);
/* Adds to the metadata. */
ua_status ua_laplace_save(ua_laplace *laplace, const char *path, ua_settings *metadata,
                          ua_error *error);

/* For an engine on laplace->params. Its context is the ua_laplace. */
ua_param_reader ua_laplace_read;
/* The velocity's variance. It needs laplace->params, and its context is a ua_model_spec. */
ua_variance_builder ua_laplace_variance;

/* Gives a started engine the last layer of this member: 0 is the model's own, and each other is a
 * draw that depends on the seed alone. */
void ua_laplace_set_member(const ua_laplace *laplace, ua_engine *engine, uint64_t seed,
                           int64_t member);

#endif
