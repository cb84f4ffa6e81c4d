/* Sampling or training on made-up inputs, cut into rounds of equal work. A round is a training
 * step, or the solver's steps from one variance update to the next. */
#ifndef UA_BENCHMARKS_BENCH_WORKLOAD_H
#define UA_BENCHMARKS_BENCH_WORKLOAD_H

#include "sample/sampler.h"
#include "train/trainer.h"

/* The paper's three models, with the head and random weights. */
typedef enum { UA_IMAGENET256, UA_IMAGENET128, UA_CIFAR10, UA_PAPER_MODELS } ua_paper_model;
extern const char *const ua_paper_model_names[];
ua_status ua_paper_model_create(ua_paper_model which, ua_model **model, ua_error *error);

/* Whether guidance makes some steps dearer than others. */
bool ua_guidance_is_uneven(const ua_method *method);

typedef struct {
    ua_model *model;
    ua_engine *engine;
    double samples, flops; /* what one round is worth */
    int64_t rounds_done;

    ua_sampler *sampler; /* NULL in training */
    ua_range steps;      /* of a round */

    ua_trainer *trainer; /* NULL in sampling */
    ua_train_options options;
    ua_batch batch;
} ua_workload;

/* Plans, and takes no device memory. With no method it trains: on the cufm loss, or on mse for a
 * model without the head. The context and the model must outlive it. */
ua_status ua_workload_create(const ua_context *context, ua_model *model, const ua_method *method,
                             int64_t batch, ua_workload **workload, ua_error *error);
void ua_workload_destroy(ua_workload *workload);
/* Loads the weights: the file's, or random ones, unless the optional `read` gives others. */
ua_status ua_workload_start(ua_workload *workload, ua_param_reader *read, ua_error *error);

/* Runs the next round, and waits for the device. The first is the warm-up, and may be shorter. */
ua_status ua_workload_round(ua_workload *workload, double *seconds, ua_error *error);
/* Of the last training step. */
ua_status ua_workload_loss(const ua_workload *workload, double *loss, double *grad_norm,
                           ua_error *error);

#endif
