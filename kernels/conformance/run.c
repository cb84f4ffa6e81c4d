/* Running a case on the device, and judging what it left in the buffers. */
#include <inttypes.h>

#include "kernels/conformance/case.h"

/* A signalling NaN, as a bf16 and doubled as an f32: a stray read carries it to the output, and
 * even adding 0 to it changes its bits. */
#define POISON ((uint16_t)0x7fa5)

/* A back end may flush what is near f32's smallest normal number to 0, and scale it afterwards. */
#define UNDERFLOW 1e-30

static int64_t data_start(const ua_buffer *buffer)
{
    return (const char *)buffer->data - buffer->block;
}

static void encode(ua_dtype type, double value, char *to)
{
    float single = (float)value;
    ua_bf16 half = ua_to_bf16(single);
    int32_t integer = type == UA_I32 ? (int32_t)value : 0;
    if (type == UA_BF16)
        memcpy(to, &half, sizeof half);
    else
        memcpy(to, type == UA_F32 ? (void *)&single : (void *)&integer, sizeof single);
}

static double decode(ua_dtype type, const char *from)
{
    union {
        float single;
        ua_bf16 half;
        int32_t integer;
    } element = {0};
    memcpy(&element, from, (size_t)ua_dtype_bytes(type));
    if (type == UA_I32)
        return element.integer;
    return (double)(type == UA_BF16 ? ua_from_bf16(element.half) : element.single);
}

/* The whole block as it is before the call. */
static char *starting_image(ua_case *c, const ua_buffer *buffer)
{
    uint16_t *image = UA_CASE_NEW(c, uint16_t, buffer->block_bytes / 2);
    for (int64_t i = 0; i < buffer->block_bytes / 2; i++)
        image[i] = POISON;
    char *data = (char *)image + data_start(buffer);
    for (int64_t i = 0; buffer->value && i < buffer->count; i++)
        encode(buffer->type, buffer->value[i], data + i * ua_dtype_bytes(buffer->type));
    return (char *)image;
}

static double tolerance_of(ua_dtype type, ua_bounded expected)
{
    double largest = fabs(expected.value) + expected.error;
    if (type != UA_BF16 || !(largest > 0) || isinf(largest))
        return expected.error + UNDERFLOW;
    /* Half the distance between bf16 numbers there: truncating fails. */
    return expected.error + UNDERFLOW + ldexp(UA_BF16_ERROR, ilogb(largest));
}

static void judge_elements(ua_case *c, const ua_buffer *buffer, const char *data)
{
    ua_conformance_result *result = &c->result;
    for (int64_t i = 0; i < buffer->count; i++) {
        double got = decode(buffer->type, data + i * ua_dtype_bytes(buffer->type));
        double expected = buffer->expected[i].value;
        if (got == expected || (isnan(got) && isnan(expected)))
            continue;
        double error = fabs(got - expected);
        double tolerance = tolerance_of(buffer->type, buffer->expected[i]);
        if (!isfinite(error) || !isfinite(tolerance)) {
            error = HUGE_VAL;
            tolerance = isfinite(tolerance) ? tolerance : UNDERFLOW;
        }
        if (result->error == 0 || error / tolerance > result->error / result->tolerance) {
            result->error = error;
            result->tolerance = tolerance;
        }
        if (error > tolerance)
            ua_case_fail(c, "%s[%" PRId64 "] is %.9g, not %.9g within %.2g", buffer->name, i, got,
                         expected, tolerance);
    }
}

static void judge(ua_case *c, const ua_buffer *buffer, const char *before, const char *after)
{
    int64_t start = data_start(buffer), end = start + buffer->count * ua_dtype_bytes(buffer->type);
    if (memcmp(before, after, (size_t)start) != 0)
        ua_case_fail(c, "it wrote before the start of %s", buffer->name);
    if (memcmp(before + end, after + end, (size_t)(buffer->block_bytes - end)) != 0)
        ua_case_fail(c, "it wrote past the end of %s", buffer->name);
    if (buffer->flags & UA_OUT)
        judge_elements(c, buffer, after + start);
    else if (!(buffer->flags & UA_WORK) && memcmp(before, after, (size_t)end) != 0)
        ua_case_fail(c, "it changed its input %s", buffer->name);
}

typedef struct {
    const ua_case *c;
    const void *args;
} pending_call;

static void make_call(void *context)
{
    const pending_call *call = context;
    call->c->group->call(call->c->device, call->args);
}

/* Takes each block from its image in `before` to a new one in `after`. */
static void run_once(ua_case *c, const void *args, bool replayed, char *const *before, char **after)
{
    ua_device *device = c->device;
    const ua_runtime *runtime = device->runtime;
    int buffers = c->buffers;
    for (int i = 0; i < buffers; i++) {
        after[i] = UA_CASE_NEW(c, char, c->buffer[i].block_bytes);
        runtime->upload(device, c->buffer[i].block, before[i], c->buffer[i].block_bytes);
    }
    pending_call call = {c, args};
    ua_recording *recording = NULL;
    if (replayed)
        runtime->replay(device, &recording, make_call, &call);
    else
        make_call(&call);
    for (int i = 0; i < buffers; i++)
        runtime->download(device, after[i], c->buffer[i].block, c->buffer[i].block_bytes);
    runtime->forget(device, recording);
}

void ua_case_run(ua_case *c, const void *args)
{
    char **before = UA_CASE_NEW(c, char *, c->buffers),
         **first = UA_CASE_NEW(c, char *, c->buffers);
    for (int i = 0; i < c->buffers; i++)
        before[i] = starting_image(c, &c->buffer[i]);
    run_once(c, args, false, before, first);
    for (int i = 0; i < c->buffers; i++)
        judge(c, &c->buffer[i], before[i], first[i]);
    if (c->misaligned != UA_NONE_MISALIGNED)
        return;

    /* Replayed, so that a GPU also shows that it can record the kernel. */
    char **second = UA_CASE_NEW(c, char *, c->buffers);
    run_once(c, args, !c->group->unrecordable, before, second);
    for (int i = 0; i < c->buffers; i++) {
        const ua_buffer *buffer = &c->buffer[i];
        if (!(buffer->flags & UA_WORK) &&
            memcmp(first[i], second[i], (size_t)buffer->block_bytes) != 0)
            ua_case_fail(c, "a second run gave other bits in %s", buffer->name);
    }
}
