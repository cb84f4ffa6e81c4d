#include "benchmarks/bench/trial.h"

#include <math.h>

#include "core/random.h"
#include "nn/network.h"
#include "sample/sampler.h"
#include "train/trainer.h"

enum { MOST_STEPS = 3, MOST_BATCH = 128, CLASSES = 3, SAMPLES = 2, SEED = 7 };
enum { TRUSTED_MICRO_BATCH = 8 }; /* so that the paper's batches fit a small host's memory */

#define SMALL "width=32; depth=1; "

const ua_trial ua_trials[UA_TRIALS] = {
    {"dit", UA_DIT, {3, {2, 4, 4}}, SMALL "heads=2", MOST_STEPS, 4},
    {"adm", UA_ADM, {3, {2, 4, 8}}, SMALL "heads=2; multipliers=[1, 1]", MOST_STEPS, 4},
    {"mlp", UA_MLP, {1, {3}}, SMALL "frequencies=2", MOST_STEPS, 4},
    {"dit-b2", UA_DIT, {3, {4, 32, 32}}, "patch=2; width=768; heads=12; depth=1", 1, MOST_BATCH},
    {"adm-32",
     UA_ADM,
     {3, {3, 32, 32}},
     "width=128; multipliers=[2, 2, 2]; attention=[2]; depth=1",
     1,
     64},
};

/* One device's run of a trial. */
typedef struct {
    const ua_trial *trial;
    ua_model *model;
    ua_arena *arena;
    int *steps_done;
    int64_t micro_batch; /* 0 for the whole batch */
    float losses[MOST_STEPS];
    float *gradients, *weights, *samples, *variances;
} outcome;

/* Frozen parameters are left as zeros. */
static ua_status read_params(ua_trainer *trainer, ua_param_reader *read, const outcome *out,
                             float **values, ua_error *error)
{
    const ua_params *params = &out->model->params;
    float *next = *values = UA_NEW(out->arena, float, ua_params_total(params));
    if (!next)
        return ua_fail_memory(error, "a trial");
    for (int i = 0; i < params->count; next += ua_shape_count(params->items[i++].shape))
        if (ua_optimiser_trains(&trainer->optimiser, i))
            UA_TRY(read(trainer, i, next, error));
    return UA_OK;
}

static ua_status take_steps(ua_trainer *trainer, outcome *out, ua_error *error)
{
    const ua_trial *trial = out->trial;
    const int64_t count = trial->batch * ua_shape_count(trial->shape);
    float times[MOST_BATCH];
    int32_t labels[MOST_BATCH], shown[MOST_BATCH];
    const ua_batch batch = {UA_NEW(out->arena, float, count), times, labels, .shown = shown};
    if (!batch.x1)
        return ua_fail_memory(error, "a trial");
    UA_TRY(ua_trainer_start(trainer, ua_model_read_random, out->model, error));
    for (uint32_t step = 1; step <= trial->steps; step++, ++*out->steps_done) {
        const ua_draw_key key = {.seed = SEED, .step = step};
        for (int64_t i = 0; i < count; i++)
            batch.x1[i] = 0.5F * ua_draw_normal(key, UA_DRAW_DATA, i);
        for (int i = 0; i < trial->batch; i++) {
            times[i] = ua_draw_uniform(key, UA_DRAW_TIME, i);
            labels[i] = (i + 1) / 2 % CLASSES;
            shown[i] = i % 4 == 1 ? -1 : labels[i];
        }
        UA_TRY(ua_trainer_step(trainer, &batch, step, error));
    }
    ua_step_sums sums[UA_STEPS_KEPT];
    UA_TRY(ua_trainer_sums(trainer, sums, error));
    for (int step = 1; step <= trial->steps; step++)
        out->losses[step - 1] = sums[step].loss;
    UA_TRY(read_params(trainer, ua_trainer_read_weights, out, &out->weights, error));
    /* A few steps move the weights too little to show a wrong gradient. Adam's mean of them does.
     */
    ua_optimiser_assemble(&trainer->optimiser, trainer->collective, UA_STATE_MEAN);
    return read_params(trainer, ua_trainer_read_assembled, out, &out->gradients, error);
}

static ua_status train(ua_compute compute, outcome *out, ua_error *error)
{
    ua_train_options options = {.seed = SEED};
    ua_options_preset(ua_train_option_table, &options);
    options.batch = out->trial->batch;
    options.micro_batch = out->micro_batch;
    options.loss = UA_LOSS_CUFM;
    options.dropout = 0.1;
    options.lr = 1e-3;
    options.eps = 1e-4; /* so that a gradient of mere rounding error moves no weight */
    const ua_context context = {.compute = compute, .ranks = UA_ONE_RANK};
    ua_trainer *trainer;
    UA_TRY(ua_trainer_create(&context, out->model, &options, &trainer, error));
    ua_status status = take_steps(trainer, out, error);
    ua_trainer_destroy(trainer);
    return status;
}

static ua_status draw(ua_sampler *sampler, outcome *out, ua_error *error)
{
    const int64_t count = ua_shape_count(sampler->options.shape);
    out->samples = UA_NEW(out->arena, float, count);
    out->variances = UA_NEW(out->arena, float, count);
    if (out->arena->failed)
        return ua_fail_memory(error, "a trial");
    UA_TRY(ua_sampler_start(sampler, ua_model_read_random, out->model, error));
    ua_sampler_begin(sampler, (ua_sample_batch){SEED, .labels = (int32_t[]){2, 0}});
    for (int step = 0; step < out->trial->steps; step++, ++*out->steps_done)
        ua_sampler_step(sampler, step);
    UA_TRY(ua_engine_download(sampler->engine, out->samples, sampler->state.x, count, error));
    return ua_engine_download(sampler->engine, out->variances, sampler->state.v.variance, count,
                              error);
}

static ua_status sample(ua_compute compute, outcome *out, ua_error *error)
{
    ua_model *model = out->model;
    ua_sampler_options options = {.shape = ua_shape_batched(SAMPLES, model->spec.shape),
                                  .params = &model->params,
                                  .build = ua_network_velocity,
                                  .flow = &model->spec.flow,
                                  .context = &model->spec};
    UA_TRY(ua_method_of(model, &options.method, error));
    options.method.solver = UA_SOLVER_EULER;
    options.method.steps = out->trial->steps;
    options.method.var_every = options.method.ucg_every = 1;
    options.method.cfg = options.method.ucg = 0.5;
    UA_TRY(ua_method_settle(&options.method, &model->spec, error));
    ua_sampler *sampler;
    UA_TRY(ua_sampler_create(compute, &options, &sampler, error));
    ua_status status = draw(sampler, out, error);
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

static ua_status compare(const outcome *blank, ua_device *tested, bool tf32, ua_device *trusted,
                         ua_trial_errors *errors, ua_error *error)
{
    const int64_t weights = ua_params_total(&blank->model->params);
    const int64_t count = SAMPLES * ua_shape_count(blank->trial->shape);
    outcome expected = *blank;
    expected.micro_batch = TRUSTED_MICRO_BATCH;
    UA_TRY(train((ua_compute){trusted, UA_F32}, &expected, error));
    UA_TRY(sample((ua_compute){trusted, UA_F32}, &expected, error));
    for (ua_dtype precision = UA_F32; precision <= UA_BF16; precision++) {
        outcome got = *blank;
        UA_TRY(train((ua_compute){tested, precision}, &got, error));
        UA_TRY(sample((ua_compute){tested, precision}, &got, error));
        errors[precision] = (ua_trial_errors){
            relative_error(got.losses, expected.losses, blank->trial->steps),
            relative_error(got.gradients, expected.gradients, weights),
            relative_error(got.weights, expected.weights, weights),
            relative_error(got.samples, expected.samples, count),
            relative_error(got.variances, expected.variances, count),
            .tolerance = precision == UA_BF16 ? 5e-2
                         : tf32               ? 1e-2
                                              : 1e-4,
        };
    }
    return UA_OK;
}

static ua_status create_model(const ua_trial *trial, ua_model **model, ua_error *error)
{
    ua_model_spec spec = ua_spec_default(trial->network);
    spec.shape = trial->shape;
    spec.classes = CLASSES;
    spec.sigma = true;
    UA_TRY(ua_spec_set(&spec, error, "%s", trial->keys));
    return ua_model_create(&spec, SEED, model, error);
}

ua_status ua_trial_run(const ua_trial *trial, ua_compute compute, ua_error *error)
{
    int steps_done = 0;
    ua_arena arena = {0};
    outcome out = {trial, .arena = &arena, .steps_done = &steps_done};
    UA_TRY(create_model(trial, &out.model, error));
    ua_status status = train(compute, &out, error);
    if (status == UA_OK)
        status = sample(compute, &out, error);
    ua_arena_release(&arena);
    ua_model_destroy(out.model);
    return status;
}

ua_status ua_trial_compare(const ua_trial *trial, ua_device *tested, bool tf32,
                           const ua_device_options *trusted, ua_trial_errors errors[2],
                           int *steps_done, ua_error *error)
{
    ua_arena arena = {0};
    outcome blank = {trial, .arena = &arena, .steps_done = steps_done};
    UA_TRY(create_model(trial, &blank.model, error));
    ua_device *cpu;
    ua_status status = ua_device_create(trusted, &cpu, error);
    if (status == UA_OK)
        status = compare(&blank, tested, tf32, cpu, errors, error);
    ua_device_destroy(cpu);
    ua_arena_release(&arena);
    ua_model_destroy(blank.model);
    return status;
}

bool ua_trial_passed(const ua_trial_errors *e)
{
    return e->losses <= e->tolerance && e->gradients <= e->tolerance &&
           e->weights <= e->tolerance && e->samples <= e->tolerance && e->variances <= e->tolerance;
}

ua_device_options ua_plainest_cpu(void)
{
    const char *const *isa = ua_cpu_isas();
    while (isa[1])
        isa++;
    return (ua_device_options){UA_DEVICE_CPU, 1, *isa, .products = UA_GEMM_OWN};
}
