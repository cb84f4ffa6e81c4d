/* Our side of peer/latency.py: plans one robot's chunks of actions, with their variance.
 * Usage: chunk MODEL THREADS
 * For each line of input, a count, it plans the same chunk so many times. It answers with a line of
 * JSON: the seconds that one took, its condition and its results. */
#include <jansson.h>
#include <stdlib.h>

#include "core/progress.h"
#include "core/random.h"
#include "core/text.h"
#include "data/robot/pusht_geometry.h"
#include "sample/policy.h"

typedef struct {
    ua_device *device;
    ua_model *model;
    ua_policy *policy;
    float *state;
    uint8_t *picture;
    ua_arena arena;
} robot;

/* All that a control loop does for a chunk. */
static ua_status plan(robot *r, ua_error *error)
{
    for (int64_t step = 0; step < r->policy->view.spec.execute; step++)
        ua_policy_observe(r->policy, 0, r->state, r->picture);
    return ua_policy_plan(r->policy, (ua_plan_key){0}, error);
}

static json_t *list_of(const float *values, int64_t count)
{
    json_t *list = json_array();
    for (int64_t i = 0; i < count; i++)
        json_array_append_new(list, json_real((double)values[i]));
    return list;
}

static void answer(json_t *object)
{
    json_dumpf(object, stdout, 0);
    json_decref(object);
    putchar('\n');
    fflush(stdout);
}

static ua_status start(robot *r, const char *path, int threads, ua_error *error)
{
    ua_method method;
    UA_TRY(ua_device_create(&(ua_device_options){.kind = UA_DEVICE_CPU, .threads = threads},
                            &r->device, error));
    UA_TRY(ua_model_open(path, &r->model, error));
    UA_TRY(ua_method_of(r->model, &method, error));
    UA_TRY(
        ua_policy_create((ua_compute){r->device, UA_F32}, r->model, &method, 1, &r->policy, error));
    const ua_policy_view *view = &r->policy->view;
    const int64_t bytes = ua_shape_count(ua_view_picture_shape(view));
    r->state = UA_NEW(&r->arena, float, view->state);
    r->picture = UA_NEW(&r->arena, uint8_t, bytes);
    if (r->arena.failed)
        return ua_fail_memory(error, "an observation");
    for (int64_t i = 0; i < view->state; i++)
        r->state[i] = UA_PUSHT_ARENA * ua_draw_uniform((ua_draw_key){0}, UA_DRAW_TEST, i);
    for (int64_t i = 0; i < bytes; i++)
        r->picture[i] = (uint8_t)(256 * ua_draw_uniform((ua_draw_key){0}, UA_DRAW_TEST, i));
    return plan(r, error);
}

static ua_status serve(robot *r, ua_error *error)
{
    const ua_predictor *p = r->policy->predictor;
    answer(json_pack("{ss}", "device", r->device->description));
    char line[32];
    while (fgets(line, sizeof line, stdin)) {
        const int64_t count = ua_imax(strtol(line, NULL, 10), 1);
        const double began = ua_now();
        for (int64_t i = 0; i < count; i++)
            UA_TRY(plan(r, error));
        const double seconds = (ua_now() - began) / (double)count;
        answer(
            json_pack("{sf so so so}", "seconds", seconds, "condition",
                      list_of(r->policy->conditions, ua_condition_size(r->model->spec.condition)),
                      "x", list_of(p->x, p->size), "variance", list_of(p->variance, p->size)));
    }
    return UA_OK;
}

int main(int count, char **words)
{
    int64_t threads;
    if (count != 3 || !ua_parse_int(words[2], &threads) || threads < 1 || threads > 1024) {
        fputs("usage: chunk MODEL THREADS\n", stderr);
        return 2;
    }
    robot r = {0};
    ua_error error;
    const bool done =
        start(&r, words[1], (int)threads, &error) == UA_OK && serve(&r, &error) == UA_OK;
    if (!done)
        fprintf(stderr, "chunk: %s\n", error.message);
    ua_policy_destroy(r.policy);
    ua_model_destroy(r.model);
    ua_device_destroy(r.device);
    ua_arena_release(&r.arena);
    return !done;
}
