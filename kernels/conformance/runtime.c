/* The runtime: allocation, transfers in queue order, and replay. */
#include <inttypes.h>

#include "kernels/conformance/case.h"

static void check_allocate(ua_case *c)
{
    const ua_runtime *runtime = c->device->runtime;
    int64_t bytes = ua_case_int(c, "bytes", 1);
    bool too_large = ua_case_has(c, "too_large");
    void *data = runtime->allocate(c->device, bytes);
    if ((data == NULL) != too_large)
        ua_case_fail(c, "allocating %" PRId64 " bytes %s", bytes, data ? "succeeded" : "failed");
    if ((uintptr_t)data % 256 != 0)
        ua_case_fail(c, "an allocation is not aligned to 256 bytes");
    if (runtime->free_bytes(c->device) <= 0)
        ua_case_fail(c, "the device reports no free memory");
    if (data)
        runtime->release(c->device, data);
}

/* Each round goes through one host buffer and one device buffer, which the next overwrites at once;
 * only a queue that keeps its order leaves round r in row r. */
typedef struct {
    int64_t rounds, size;
    const double *values; /* [rounds, size] */
    float *host, *staging, *rows;
} upload_args;

static void call_upload(ua_device *device, const void *args)
{
    const upload_args *a = args;
    int64_t bytes = a->size * (int64_t)sizeof(float);
    for (int64_t round = 0; round < a->rounds; round++) {
        for (int64_t i = 0; i < a->size; i++)
            a->host[i] = (float)a->values[round * a->size + i];
        device->runtime->upload(device, a->staging, a->host, bytes);
        memset(a->host, 0, (size_t)bytes);
        device->runtime->copy(device, a->rows + round * a->size, a->staging, bytes);
    }
}

static void check_upload(ua_case *c)
{
    int64_t rounds = ua_case_int(c, "rounds", 1), size = ua_case_int(c, "size", 1);
    ua_buffer *rows = ua_case_buffer(c, "rows", rounds * size, UA_OUT);
    double *values = UA_CASE_NEW(c, double, rows->count);
    for (int64_t i = 0; i < rows->count; i++) {
        values[i] = (double)i + 1;
        expect(rows, i, exact(values[i]));
    }
    float *staging = ua_case_buffer(c, "staging", size, UA_WORK)->data;
    ua_case_run(
        c, &(upload_args){rounds, size, values, UA_CASE_NEW(c, float, size), staging, rows->data});
}

typedef struct {
    void *to, *cleared;
    const void *from;
    int64_t bytes;
} copy_args;

static void call_copy(ua_device *device, const void *args)
{
    const copy_args *a = args;
    device->runtime->copy(device, a->to, a->from, a->bytes);
    device->runtime->zero(device, a->cleared, a->bytes);
}

static void check_copy(ua_case *c)
{
    int64_t size = ua_case_int(c, "size", 1);
    ua_buffer *from = ua_case_buffer(c, "from", size, UA_IN | UA_ARRAY);
    ua_buffer *to = ua_case_buffer(c, "to", size, UA_OUT | UA_ARRAY);
    ua_buffer *cleared = ua_case_buffer(c, "cleared", size, UA_OUT | UA_ARRAY);
    for (int64_t i = 0; i < size; i++) {
        expect(to, i, at(from, i));
        expect(cleared, i, exact(0));
    }
    ua_case_run(c,
                &(copy_args){to->data, cleared->data, from->data, size * ua_dtype_bytes(to->type)});
}

/* Step s = 1, 2, ... adds s x to a state, with s uploaded between the replays. */
typedef struct {
    ua_device *device;
    int64_t steps, size;
    const float *x;
    float *weight, *change, *state;
} replay_args;

static void add_weighted(void *context)
{
    const replay_args *a = context;
    ua_device *device = a->device;
    int64_t bytes = a->size * (int64_t)sizeof(float);
    ua_moment_args weigh = {1, a->size, a->weight, a->x, NULL, a->change};
    ua_mix_args sum = {a->size, 2, {{.x = a->state}, {.x = a->change}}, a->change};
    device->runtime->range_begin(device, "conformance");
    device->runtime->zero(device, a->change, bytes);
    device->kernels->moment(device, &weigh);
    device->kernels->mix(device, &sum);
    device->runtime->copy(device, a->state, a->change, bytes);
    device->runtime->range_end(device);
}

static void call_replay(ua_device *device, const void *args)
{
    replay_args a = *(const replay_args *)args;
    ua_recording *recording = NULL;
    for (int64_t step = 1; step <= a.steps; step++) {
        float weight = (float)step;
        device->runtime->upload(device, a.weight, &weight, sizeof weight);
        device->runtime->replay(device, &recording, add_weighted, &a);
    }
    device->runtime->wait(device);
    device->runtime->forget(device, recording);
}

static void check_replay(ua_case *c)
{
    int64_t steps = ua_case_int(c, "steps", 1), size = ua_case_int(c, "size", 1);
    ua_buffer *x = ua_case_buffer(c, "x", size, UA_IN);
    ua_buffer *state = ua_case_buffer(c, "state", size, UA_IN | UA_OUT);
    for (int64_t i = 0; i < size; i++) {
        ua_bounded sum = at(state, i);
        for (int64_t step = 1; step <= steps; step++)
            sum = add(sum, scaled((double)step, at(x, i)));
        expect(state, i, sum);
    }
    float *weight = ua_case_buffer(c, "weight", 1, UA_WORK)->data;
    float *change = ua_case_buffer(c, "change", size, UA_WORK)->data;
    ua_case_run(c, &(replay_args){c->device, steps, size, x->data, weight, change, state->data});
}

static const char *const allocate_cases[] = {"bytes=1|257|1000003", "bytes=1e18 too_large", NULL};
static const char *const upload_cases[] = {
    "rounds=1|300 size=1|33",
    "rounds=3 size=1000003 thorough",
    NULL,
};
static const char *const copy_cases[] = {
    "size=1|64|4099 f32|bf16",
    "size=600011 bf16 thorough",
    NULL,
};
static const char *const replay_cases[] = {"steps=1|5 size=300", NULL};

const ua_group ua_allocate_group = {"allocate", check_allocate, NULL, allocate_cases, true};
const ua_group ua_upload_group = {"upload", check_upload, call_upload, upload_cases, true};
const ua_group ua_copy_group = {"copy_and_zero", check_copy, call_copy, copy_cases, false};
const ua_group ua_replay_group = {"replay", check_replay, call_replay, replay_cases, true};
