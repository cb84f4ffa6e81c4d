#include "train/starter/pace.h"

#include "core/progress.h"
#include "core/statistics.h"
#include "nn/network.h"
#include "train/trainer.h"

enum { FEWEST_ROUNDS = 2, MOST_ROUNDS = 9, STEPS_AHEAD_OF_A_GPU = 16 };

typedef struct {
    const ua_context *context;
    ua_train_options options;
    ua_model *model;
    ua_trainer *trainer;
    ua_batches *batches;
    int64_t step;
} trial;

static ua_status plan(trial *t, const ua_train_config *opened, const ua_settings *settings,
                      ua_pace *pace, ua_error *error)
{
    ua_options_preset(ua_train_option_table, &t->options);
    UA_TRY(ua_sections_read(&(ua_section){"train", ua_train_option_table, &t->options}, 1, settings,
                            true, error));
    const ua_dataset_info data = ua_batch_source_describe(opened->data);
    ua_model_spec spec;
    UA_TRY(ua_spec_read(settings, &spec, error));
    spec.shape = data.shape;
    spec.classes = data.classes;
    spec.condition = opened->pairs.condition;
    spec.null_condition = t->options.condition_dropout > 0;
    spec.sigma = true;
    UA_TRY(ua_model_create(&spec, 0, &t->model, error));
    const ua_params *params = &t->model->params;
    const char *table = ua_network_of(&spec)->label_table;
    *pace = (ua_pace){ua_params_total(params), ua_params_total(params), t->options.batch, 0};
    for (int i = 0; table && i < params->count; i++)
        if (strcmp(params->items[i].name, table) == 0)
            pace->weights -= ua_shape_count(params->items[i].shape);
    return UA_OK;
}

/* At least one step. As in training, the host waits for a GPU only now and then. */
static ua_status take_round(trial *t, double seconds, double *step_seconds, ua_error *error)
{
    if (t->context->stop && *t->context->stop)
        return ua_fail(error, UA_ERROR_STOPPED, "stopped; no config was written");
    const int64_t first = t->step;
    const double start = ua_now();
    ua_step_sums sums[UA_STEPS_KEPT];
    do {
        const ua_batch *batch;
        UA_TRY(ua_batches_next(t->batches, &batch, error));
        UA_TRY(ua_trainer_step(t->trainer, batch, ++t->step, error));
        if (t->context->compute.device->host_memory || t->step % STEPS_AHEAD_OF_A_GPU == 0)
            UA_TRY(ua_trainer_sums(t->trainer, sums, error));
    } while (ua_now() - start < seconds);
    UA_TRY(ua_trainer_sums(t->trainer, sums, error));
    *step_seconds = (ua_now() - start) / (double)(t->step - first);
    return UA_OK;
}

/* A round is long enough to feel a steady load on the machine, and the median of the rounds is not
 * moved by a passing one. */
static ua_status time_steps(trial *t, ua_batch_source data, double seconds, ua_pace *pace,
                            ua_error *error)
{
    UA_TRY(ua_trainer_create(t->context, t->model, &t->options, &t->trainer, error));
    UA_TRY(ua_batches_create(data, &t->options, ua_time_range_of(&t->model->spec.flow),
                             t->trainer->rows, (ua_train_place){0}, &t->batches, error));
    UA_TRY(ua_trainer_start(t->trainer, ua_model_read, t->model, error));
    double times[MOST_ROUNDS];
    /* To warm up: the data may be unpacked, and a GPU records its step. */
    for (int i = t->context->compute.device->host_memory ? 1 : 2; i > 0; i--)
        UA_TRY(take_round(t, 0, times, error));
    const double end = ua_now() + seconds;
    int rounds = 0;
    while (rounds < FEWEST_ROUNDS || (rounds < MOST_ROUNDS && ua_now() < end))
        UA_TRY(take_round(t, seconds / MOST_ROUNDS, &times[rounds++], error));
    pace->step_seconds = ua_median(times, rounds);
    return ua_trainer_finish(t->trainer, error);
}

ua_status ua_pace_measure(const ua_context *context, const ua_train_config *opened,
                          const ua_settings *settings, double seconds, ua_pace *pace,
                          ua_error *error)
{
    trial t = {.context = context};
    ua_status status = plan(&t, opened, settings, pace, error);
    if (status == UA_OK && seconds > 0)
        status = time_steps(&t, opened->data, seconds, pace, error);
    ua_batches_destroy(t.batches);
    ua_trainer_destroy(t.trainer);
    ua_model_destroy(t.model);
    return status;
}
