#include "benchmarks/bench/trial.h"

#include <math.h>

#include "core/random.h"
#include "nn/network.h"
#include "sample/sampler.h"
#include "train/trainer.h"

enum { STEPS = 3, BATCH = 4, CLASSES = 3, SEED = 7 };

typedef struct {
    float losses[STEPS];
    float *weights, *samples, *variances;
} outcome;

static ua_status small_spec(ua_network_kind network, ua_model_spec *spec, ua_error *error)
{
    *spec = ua_spec_default(network);
    spec->shape = network == UA_MLP ? UA_SHAPE(3) : UA_SHAPE(2, 4, 4);
    spec->classes = CLASSES;
    spec->sigma = true;
    return ua_spec_set(spec, error, "width=32; depth=1; %s",
                       network == UA_MLP   ? "frequencies=2"
                       : network == UA_ADM ? "heads=2; multipliers=[1, 1]"
                                           : "heads=2");
}

static ua_status take_steps(ua_trainer *trainer, ua_model *model, ua_arena *arena, outcome *out,
                            ua_error *error)
{
    const int64_t count = BATCH * ua_shape_count(model->spec.shape);
    float times[BATCH];
    int32_t labels[BATCH] = {0, 1, 1, 2}, shown[BATCH] = {0, -1, 1, 2};
    const ua_batch batch = {UA_NEW(arena, float, count), times, labels, .shown = shown};
    out->weights = UA_NEW(arena, float, ua_params_total(&model->params));
    if (arena->failed)
        return ua_fail_memory(error, "a trial");
    UA_TRY(ua_trainer_start(trainer, ua_model_read_random, model, error));
    for (uint32_t step = 1; step <= STEPS; step++) {
        const ua_draw_key key = {.seed = SEED, .step = step};
        for (int64_t i = 0; i < count; i++)
            batch.x1[i] = 0.5F * ua_draw_normal(key, UA_DRAW_DATA, i);
        for (int i = 0; i < BATCH; i++)
            times[i] = ua_draw_uniform(key, UA_DRAW_TIME, i);
        UA_TRY(ua_trainer_step(trainer, &batch, step, error));
    }
    ua_step_sums sums[UA_STEPS_KEPT];
    UA_TRY(ua_trainer_sums(trainer, sums, error));
    for (int step = 1; step <= STEPS; step++)
        out->losses[step - 1] = sums[step].loss;
    float *next = out->weights;
    for (int i = 0; i < model->params.count; next += ua_shape_count(model->params.items[i++].shape))
        UA_TRY(ua_trainer_read_weights(trainer, i, next, error));
    return UA_OK;
}

static ua_status train(ua_compute compute, ua_model *model, ua_arena *arena, outcome *out,
                       ua_error *error)
{
    ua_train_options options = {.seed = SEED};
    ua_options_preset(ua_train_option_table, &options);
    options.batch = BATCH;
    options.loss = UA_LOSS_CUFM;
    options.dropout = 0.1;
    options.lr = 1e-3;
    options.eps = 1e-4; /* so that a gradient of mere rounding error moves no weight */
    const ua_context context = {.compute = compute, .ranks = UA_ONE_RANK};
    ua_trainer *trainer;
    UA_TRY(ua_trainer_create(&context, model, &options, &trainer, error));
    ua_status status = take_steps(trainer, model, arena, out, error);
    ua_trainer_destroy(trainer);
    return status;
}

static ua_status draw(ua_sampler *sampler, ua_model *model, ua_arena *arena, outcome *out,
                      ua_error *error)
{
    const int64_t count = ua_shape_count(sampler->options.shape);
    out->samples = UA_NEW(arena, float, count);
    out->variances = UA_NEW(arena, float, count);
    if (arena->failed)
        return ua_fail_memory(error, "a trial");
    UA_TRY(ua_sampler_start(sampler, ua_model_read_random, model, error));
    ua_sampler_begin(sampler, (ua_sample_batch){SEED, .labels = (int32_t[]){2, 0}});
    for (int step = 0; step < STEPS; step++)
        ua_sampler_step(sampler, step);
    UA_TRY(ua_engine_download(sampler->engine, out->samples, sampler->state.x, count, error));
    return ua_engine_download(sampler->engine, out->variances, sampler->state.v.variance, count,
                              error);
}

static ua_status sample(ua_compute compute, ua_model *model, ua_arena *arena, outcome *out,
                        ua_error *error)
{
    ua_sampler_options options = {.shape = ua_shape_batched(2, model->spec.shape),
                                  .params = &model->params,
                                  .build = ua_network_field,
                                  .context = &model->spec};
    UA_TRY(ua_method_of(model, &options.method, error));
    options.method.solver = UA_SOLVER_EULER;
    options.method.steps = STEPS;
    options.method.var_every = options.method.ucg_every = 1;
    options.method.cfg = options.method.ucg = 0.5;
    UA_TRY(ua_method_settle(&options.method, &model->spec, error));
    ua_sampler *sampler;
    UA_TRY(ua_sampler_create(compute, &options, &sampler, error));
    ua_status status = draw(sampler, model, arena, out, error);
    ua_sampler_destroy(sampler);
    return status;
}

static double relative_error(const float *got, const float *expected, int64_t count)
{
    double miss = 0, size = 0;
    for (int64_t i = 0; i < count; i++) {
        miss += pow((double)got[i] - (double)expected[i], 2);
        size += pow((double)expected[i], 2);
    }
    return sqrt(miss / size);
}

static ua_status compare(const ua_compute *computes, ua_model *model, ua_arena *arena,
                         ua_trial_errors *errors, ua_error *error)
{
    outcome out[2] = {0};
    for (int i = 0; i < 2; i++) {
        UA_TRY(train(computes[i], model, arena, &out[i], error));
        UA_TRY(sample(computes[i], model, arena, &out[i], error));
    }
    const int64_t count = 2 * ua_shape_count(model->spec.shape);
    *errors = (ua_trial_errors){
        relative_error(out[0].losses, out[1].losses, STEPS),
        relative_error(out[0].weights, out[1].weights, ua_params_total(&model->params)),
        relative_error(out[0].samples, out[1].samples, count),
        relative_error(out[0].variances, out[1].variances, count),
    };
    return UA_OK;
}

ua_status ua_trial_compare(ua_compute tested, ua_compute trusted, ua_network_kind network,
                           ua_trial_errors *errors, ua_error *error)
{
    ua_model_spec spec;
    UA_TRY(small_spec(network, &spec, error));
    ua_model *model;
    ua_arena arena = {0};
    UA_TRY(ua_model_create(&spec, SEED, &model, error));
    ua_status status = compare((ua_compute[]){tested, trusted}, model, &arena, errors, error);
    ua_arena_release(&arena);
    ua_model_destroy(model);
    return status;
}
