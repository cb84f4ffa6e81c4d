/* What a group of conformance cases is written with.
 *
 * A case is a line of words, such as "rows=5 cols=33 bf16 y=f32 bias". Alternatives multiply:
 * "cols=8|9 f32|bf16 |bias" is eight cases. A group's `check` reads the words, declares buffers,
 * says what it expects in them, and calls ua_case_run. A word that nothing reads fails the case.
 *
 * Words that every group has, where B is a buffer's name:
 *
 *     thorough              left out of the quick set, and run aligned only
 *     each_misaligned       run also with each buffer in turn as the only misaligned one
 *     f32, bf16             the type of every ua_array; B=f32 or B=bf16 sets one
 *     B                     the optional buffer is present
 *     B=OTHER               the output shares the memory of an input declared before it
 *     B.mean=, B.std=       of an input's normal draws: 0 and 1 unless given
 *     B.nan=, B.infinity=   the index of an element to replace */
#ifndef UA_KERNELS_CONFORMANCE_CASE_H
#define UA_KERNELS_CONFORMANCE_CASE_H

#include <setjmp.h>

#include "core/arena.h"
#include "kernels/conformance/bounded.h"
#include "kernels/conformance/conformance.h"

typedef struct ua_case ua_case;

typedef struct {
    const char *name;
    void (*check)(ua_case *c);
    void (*call)(ua_device *device, const void *args);
    const char *const *cases; /* ends with NULL */
    bool unrecordable;        /* `call` does what a replayed step may not */
} ua_group;

#define UA_DECLARE_GROUP(kernel, arguments) extern const ua_group ua_##kernel##_group;
UA_KERNELS(UA_DECLARE_GROUP)
extern const ua_group ua_allocate_group, ua_upload_group, ua_copy_group, ua_replay_group;

/* Defines the group of a kernel whose cases are each one call of it. */
#define UA_GROUP(kernel, check, cases)                                                             \
    static void call_##kernel(ua_device *device, const void *args)                                 \
    {                                                                                              \
        device->kernels->kernel(device, args);                                                     \
    }                                                                                              \
    const ua_group ua_##kernel##_group = {#kernel, check, call_##kernel, cases, false}

enum {
    UA_IN = 1,        /* filled with normal draws */
    UA_OUT = 2,       /* compared with `expected`; starts as NaN unless it is also UA_IN */
    UA_WORK = 4,      /* starts as NaN, and may end as anything */
    UA_OPTIONAL = 8,  /* absent unless the case names it */
    UA_ARRAY = 16,    /* of the type that the case says; else f32 */
    UA_INTEGERS = 32, /* i32, starting as 0 */
    UA_ALIGNED = 64,  /* never misaligned */
    UA_ABSENT = 128,
};

/* An absent buffer is all zeros and NULLs. */
typedef struct {
    const char *name;
    int flags;
    ua_dtype type;
    int64_t count;
    void *data;           /* on the device */
    double *value;        /* before the call; change it with ua_buffer_set */
    ua_bounded *expected; /* after it, before rounding to `type` */
    char *block;          /* the allocation: guard, data, guard */
    int64_t block_bytes;
} ua_buffer;

typedef struct {
    const char *name, *value;
    bool read;
} ua_word;

enum { UA_CASE_WORDS = 32, UA_CASE_BUFFERS = 24 };
enum { UA_NONE_MISALIGNED = -2, UA_ALL_MISALIGNED = -1 };

struct ua_case {
    ua_device *device;
    const ua_conformance_options *options;
    const ua_group *group;
    int index;      /* in its group */
    int misaligned; /* a buffer's index, or one of the two above */
    ua_word word[UA_CASE_WORDS];
    ua_buffer buffer[UA_CASE_BUFFERS], absent;
    int words, buffers;
    uint32_t draws;
    ua_arena arena;
    jmp_buf out_of_memory; /* the case owns all memory, so a check need not test for failure */
    ua_conformance_result result;
};

/* words.c */
int ua_case_variants(const char *line);
void ua_case_choose_variant(ua_case *c, const char *line, int variant);
const char *ua_case_text(ua_case *c, const char *name); /* NULL if absent; "" without a value */
bool ua_case_has(ua_case *c, const char *name);
double ua_case_real(ua_case *c, const char *name, double otherwise);
int64_t ua_case_int(ua_case *c, const char *name, int64_t otherwise);
int ua_case_list(ua_case *c, const char *name, int64_t *values, int capacity); /* "dim=2,3,4" */
int ua_case_choice(ua_case *c, const char *name, const char *const *choices);  /* 0 if absent */
void ua_case_fail(ua_case *c, const char *format, ...) UA_PRINTF(2, 3);        /* keeps the first */

/* buffers.c */
void *ua_case_alloc(ua_case *c, int64_t count, size_t item_bytes); /* zeroed, on the host */
#define UA_CASE_NEW(c, type, count) ((type *)ua_case_alloc(c, count, sizeof(type)))
double ua_case_normal(ua_case *c);
double ua_case_uniform(ua_case *c);
ua_buffer *ua_case_buffer(ua_case *c, const char *name, int64_t count, int flags);
const float *ua_case_scalar(ua_case *c, const char *name, float value);
const void *ua_case_struct(ua_case *c, const char *name, const void *bytes, size_t size);
double ua_round_to(ua_dtype type, double value);
void ua_buffer_set(ua_buffer *buffer, int64_t index, double value);

/* conv.c */
ua_conv_geometry ua_case_geometry(ua_case *c);

/* run.c: calls the group's `call` on the buffers, and judges what it did. */
void ua_case_run(ua_case *c, const void *args);

static inline int present_if(bool condition)
{
    return condition ? 0 : UA_ABSENT;
}

/* The flags of a side output, which a case names but only some devices are asked for. */
static inline int side_output(ua_case *c, const char *name)
{
    return UA_OUT | present_if(ua_case_has(c, name) && ua_has_side_outputs(c->device));
}

static inline ua_array as_array(const ua_buffer *buffer)
{
    return (ua_array){buffer->data, buffer->type};
}

/* An absent input reads as 0. */
static inline ua_bounded at(const ua_buffer *buffer, int64_t index)
{
    return exact(buffer->value ? buffer->value[index] : 0);
}

static inline void expect(ua_buffer *buffer, int64_t index, ua_bounded value)
{
    if (buffer->expected)
        buffer->expected[index] = value;
}

/* What a side output may be made from: an expected element, before or after it is stored. */
static inline ua_bounded as_stored(const ua_buffer *buffer, int64_t index)
{
    return rounded(buffer->expected[index], buffer->type == UA_BF16 ? UA_BF16_ERROR : 0);
}

/* Expects `sums` to hold the sum of y's rows. */
static inline void expect_column_sums(ua_buffer *sums, const ua_buffer *y)
{
    for (int64_t col = 0; col < sums->count; col++) {
        ua_bounded_sum sum = {0};
        for (int64_t i = col; i < y->count; i += sums->count)
            accumulate(&sum, as_stored(y, i));
        expect(sums, col, total(sum));
    }
}

/* What a product of two values of this type may lose before it is added. */
static inline double product_error(const ua_case *c, ua_dtype type)
{
    return type == UA_F32 && c->options->tf32 ? UA_TF32_ERROR : 0;
}

/* Every member is in use, and both halves of the seed. */
static inline ua_draw_key some_draw_key(void)
{
    return (ua_draw_key){.seed = 0x9a3c5e7f12345678, .step = 70001, .sample = 1234567, .stream = 3};
}

#endif
