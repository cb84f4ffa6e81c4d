#include "benchmarks/bench/plan.h"

// NOLINTNEXTLINE(readability-non-const-parameter): it is a ua_param_reader
static ua_status read_nothing(void *context, int param, float *values, ua_error *error)
{
    (void)context, (void)param, (void)values, (void)error;
    return UA_OK;
}

static void count_sampling(const ua_workload *w, ua_plan_counts *counts)
{
    ua_device *device = w->engine->device;
    ua_sampler_step(w->sampler, w->steps.begin);
    counts->first_step = ua_tally_take(device);
    ua_sampler_step(w->sampler, w->steps.end - 1);
    counts->last_step = ua_tally_take(device);
    for (int64_t step = 0; step < w->sampler->options.method.steps; step++)
        ua_sampler_step(w->sampler, step);
    ua_sampler_finish(w->sampler);
    counts->sampling = ua_tally_take(device);
    counts->sampling_bytes = ua_pool_total(&w->engine->pool);
}

static ua_status count_work(ua_workload *w, ua_plan_counts *counts, ua_error *error)
{
    UA_TRY(ua_workload_start(w, read_nothing, error));
    ua_tally_take(w->engine->device);
    if (w->sampler) {
        count_sampling(w, counts);
        return UA_OK;
    }
    double seconds;
    UA_TRY(ua_workload_round(w, &seconds, error));
    counts->training_step = ua_tally_take(w->engine->device);
    counts->training_bytes = ua_pool_total(&w->engine->pool);
    return UA_OK;
}

ua_status ua_count_plan(ua_model *model, const ua_method *method, ua_plan_options options,
                        ua_plan_counts *counts, ua_error *error)
{
    ua_context context = {.compute.precision = options.precision, .ranks.count = 1};
    UA_TRY(ua_tally_device_create(options.gpu, options.tf32, &context.compute.device, error));
    ua_status status = UA_OK;
    for (int training = 0; training < 2 && status == UA_OK; training++) {
        ua_workload *w;
        status =
            ua_workload_create(&context, model, training ? NULL : method, options.batch, &w, error);
        if (status == UA_OK)
            status = count_work(w, counts, error);
        ua_workload_destroy(w);
    }
    ua_device_destroy(context.compute.device);
    return status;
}
