/* Declaring a case's buffers, and filling its inputs. */
#include <stdio.h>

#include "kernels/conformance/case.h"

enum { GUARD_BYTES = 512 }; /* a multiple of the runtime's alignment */

void *ua_case_alloc(ua_case *c, int64_t count, size_t item_bytes)
{
    void *items = ua_arena_alloc(&c->arena, count, item_bytes);
    if (!items)
        longjmp(c->out_of_memory, 1);
    return items;
}

/* Each placement of a case's buffers gets other draws. */
static ua_random_block next_block(ua_case *c)
{
    ua_draw_key key = {.seed = 1, .step = (uint32_t)c->misaligned};
    return ua_draw_block(key, UA_DRAW_TEST, c->draws++);
}

/* The sum of four uniform draws: near enough to normal, at a fraction of the time. */
double ua_case_normal(ua_case *c)
{
    ua_random_block block = next_block(c);
    double sum = (double)block.word[0] + block.word[1] + block.word[2] + block.word[3];
    return (sum * 0x1p-32 - 2) * sqrt(3);
}

double ua_case_uniform(ua_case *c)
{
    return (double)ua_uniform_from(next_block(c).word[0]);
}

double ua_round_to(ua_dtype type, double value)
{
    if (type == UA_I32)
        return trunc(value);
    return (double)(type == UA_BF16 ? ua_from_bf16(ua_to_bf16((float)value)) : (float)value);
}

void ua_buffer_set(ua_buffer *buffer, int64_t index, double value)
{
    if (buffer->value)
        buffer->value[index] = ua_round_to(buffer->type, value);
}

static double property(ua_case *c, const ua_buffer *buffer, const char *name, double otherwise)
{
    char word[64];
    snprintf(word, sizeof word, "%s.%s", buffer->name, name);
    return ua_case_real(c, word, otherwise);
}

static void replace_element(ua_case *c, ua_buffer *buffer, const char *name, double value)
{
    int64_t index = (int64_t)property(c, buffer, name, -1);
    if (index >= buffer->count)
        ua_case_fail(c, "the case's %s.%s is past the end", buffer->name, name);
    else if (index >= 0)
        buffer->value[index] = value;
}

static void fill(ua_case *c, ua_buffer *buffer)
{
    buffer->value = UA_CASE_NEW(c, double, buffer->count);
    if (buffer->type == UA_I32)
        return;
    double mean = property(c, buffer, "mean", 0), std = property(c, buffer, "std", 1);
    for (int64_t i = 0; i < buffer->count; i++)
        ua_buffer_set(buffer, i, mean + std * ua_case_normal(c));
    /* Both signs: the NaN that x86 makes is negative, and a GPU's positive. */
    replace_element(c, buffer, "nan",
                    copysign((double)NAN, c->misaligned == UA_ALL_MISALIGNED ? -1 : 1));
    replace_element(c, buffer, "infinity", HUGE_VAL);
}

static ua_dtype type_of(ua_case *c, const char *own_word, int flags)
{
    if (!(flags & UA_ARRAY))
        return flags & UA_INTEGERS ? UA_I32 : UA_F32;
    bool bf16 = !ua_case_has(c, "f32") && ua_case_has(c, "bf16");
    if (own_word && *own_word)
        bf16 = strcmp(own_word, "bf16") == 0;
    return bf16 ? UA_BF16 : UA_F32;
}

static ua_buffer *new_buffer(ua_case *c, const char *name, ua_dtype type, int64_t count, int flags)
{
    bool misaligned = c->misaligned == UA_ALL_MISALIGNED || c->misaligned == c->buffers;
    int64_t guard = c->options->unguarded ? 0 : GUARD_BYTES;
    int64_t start = guard + (misaligned && !(flags & UA_ALIGNED) ? ua_dtype_bytes(type) : 0);
    int64_t bytes = start + count * ua_dtype_bytes(type) + guard;
    char *block =
        c->buffers < UA_CASE_BUFFERS ? c->device->runtime->allocate(c->device, bytes) : NULL;
    if (!block)
        longjmp(c->out_of_memory, 1);
    ua_buffer *buffer = &c->buffer[c->buffers++];
    *buffer = (ua_buffer){name, flags, type, count, block + start, NULL, NULL, block, bytes};
    if (flags & UA_IN)
        fill(c, buffer);
    return buffer;
}

ua_buffer *ua_case_buffer(ua_case *c, const char *name, int64_t count, int flags)
{
    if (flags & UA_ABSENT)
        return &c->absent;
    const char *own_word = ua_case_text(c, name);
    if ((flags & UA_OPTIONAL) && !own_word)
        return &c->absent;
    ua_buffer *buffer = NULL;
    for (int i = 0; own_word && i < c->buffers; i++)
        if (strcmp(c->buffer[i].name, own_word) == 0 && c->buffer[i].count == count)
            buffer = &c->buffer[i];
    if (!buffer) {
        buffer = new_buffer(c, name, type_of(c, own_word, flags), count, flags);
        if (own_word && *own_word && strcmp(own_word, ua_dtype_name(buffer->type)) != 0)
            ua_case_fail(c, "the case's %s is neither a type nor a buffer of its size", name);
    }
    if (flags & UA_OUT) {
        buffer->flags |= UA_OUT;
        buffer->expected = UA_CASE_NEW(c, ua_bounded, count);
    }
    return buffer;
}

const float *ua_case_scalar(ua_case *c, const char *name, float value)
{
    ua_buffer *buffer = new_buffer(c, name, UA_F32, 1, UA_IN);
    buffer->value[0] = (double)value;
    return buffer->data;
}

const void *ua_case_struct(ua_case *c, const char *name, const void *bytes, size_t size)
{
    int64_t words = (int64_t)(size / sizeof(int32_t));
    ua_buffer *buffer = new_buffer(c, name, UA_I32, words, UA_IN | UA_ALIGNED);
    for (int64_t i = 0; i < words; i++) {
        int32_t word;
        memcpy(&word, (const char *)bytes + 4 * i, sizeof word);
        buffer->value[i] = word;
    }
    return buffer->data;
}
