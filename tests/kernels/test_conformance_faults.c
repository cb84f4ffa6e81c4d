/* The conformance suite can fail: it is given the CPU with one entry made slightly wrong. */
#include <math.h>

#include "kernels/conformance/conformance.h"
#include "tests/support/testing.h"

/* The CPU's own tables, and the copies that a test spoils. */
static const ua_kernels *sound;
static const ua_runtime *sound_runtime;
static ua_kernels kernels;
static ua_runtime runtime;

static int create_device(void **state)
{
    ua_error error;
    ua_device *device;
    ua_device_options cpu = {.kind = UA_DEVICE_CPU, .threads = 1, .products = UA_GEMM_OWN};
    assert_ok(ua_device_create(&cpu, &device, &error));
    sound = device->kernels;
    sound_runtime = device->runtime;
    kernels = *sound;
    runtime = *sound_runtime;
    device->kernels = &kernels;
    device->runtime = &runtime;
    *state = device;
    return 0;
}

static int destroy_device(void **state)
{
    ua_device_destroy(*state);
    return 0;
}

typedef struct {
    const char *words;
    int matches;
} search;

static void count_matches(void *context, const ua_conformance_result *result)
{
    search *wanted = context;
    wanted->matches += !result->passed && strstr(result->failure, wanted->words);
}

/* Some case of the group fails with these words. The tables are then sound again. */
static void require_caught(ua_device *device, const char *group, const char *words)
{
    ua_error error;
    search wanted = {words, 0};
    ua_conformance_options options = {.group = group, .report = count_matches, .context = &wanted};
    ua_conformance_totals totals;
    assert_ok(ua_conformance_run(device, &options, &totals, &error));
    require(wanted.matches > 0 && totals.failed >= wanted.matches,
            "no case of %s failed with \"%s\" (%d failed)", group, words, totals.failed);
    kernels = *sound;
    runtime = *sound_runtime;
}

/* Each entry that a group is named after, with one element of an output. */
#define EACH_KERNEL(X)                                                                             \
    X(matmul, ua_matmul_args, last(a->c, (1 + a->tangents) * a->m * a->n))                         \
    X(conv, ua_conv_args, last(a->pass == UA_CONV_FORWARD ? a->y : (ua_array){0}, 1))              \
    X(attention, ua_attention_args, last(a->out, (1 + a->tangents) * a->tokens * a->head_size))    \
    X(attention_grad, ua_attention_args, last(a->d_qkv, 3 * a->tokens * a->head_size))             \
    X(pointwise, ua_pointwise_args, last(a->y, (1 + a->tangents) * a->rows * a->cols))             \
    X(layer_norm, ua_layer_norm_args, last(a->y, (1 + a->tangents) * a->rows * a->cols))           \
    X(layer_norm_grad, ua_layer_norm_args, last(a->dx, a->rows * a->cols))                         \
    X(qk_norm_rope, ua_qk_norm_rope_args, last(a->y, a->head_size))                                \
    X(qk_norm_rope_grad, ua_qk_norm_rope_args, last(a->dx, a->head_size))                          \
    X(swiglu, ua_swiglu_args, last(a->y, (1 + a->tangents) * a->rows * a->cols))                   \
    X(swiglu_grad, ua_swiglu_args, last(a->dx, 2 * a->rows * a->cols))                             \
    X(group_norm, ua_group_norm_args, last(a->y, a->batch * a->pixels * a->channels))              \
    X(group_norm_grad, ua_group_norm_args, a->d_gamma)                                             \
    X(dropout, ua_dropout_args, last(a->y, a->batch * a->size))                                    \
    X(resample, ua_resample_args, last(a->up ? a->large : a->small, a->channels))                  \
    X(sinusoids, ua_sinusoids_args, last(a->y, 2 * a->rows * a->frequencies))                      \
    X(sinusoids_grad, ua_sinusoids_args, a->dx)                                                    \
    X(embed, ua_embed_args, a->y)                                                                  \
    X(embed_grad, ua_embed_args, a->table)                                                         \
    X(gather, ua_gather_args, last(a->y, a->dim[0]))                                               \
    X(join, ua_join_args, last(a->split ? a->piece[0] : a->whole, a->rows))                        \
    X(reduce, ua_reduce_args, a->y)                                                                \
    X(random, ua_random_args, a->out + a->size - 1)                                                \
    X(path, ua_path_args, a->x_t)                                                                  \
    X(posterior, ua_posterior_args, a->products + a->count - 1)                                    \
    X(elementwise, ua_elementwise_args, a->y[0])                                                   \
    X(sum_squares, ua_sum_squares_args, a->sum)                                                    \
    X(adamw, ua_adamw_args, a->weights + a->count - 1)                                             \
    X(guide, ua_guide_args, a->d_log_sigma)                                                        \
    X(mix, ua_mix_args, a->out)                                                                    \
    X(moment, ua_moment_args, a->sum)                                                              \
    X(variance, ua_variance_args, a->variance)                                                     \
    X(score, ua_score_args, a->score)

/* NULL unless it is f32. */
static float *last(ua_array array, int64_t count)
{
    return array.data && array.type == UA_F32 ? (float *)array.data + count - 1 : NULL;
}

#define DEFINE_NUDGED(entry, args_type, element)                                                   \
    static void nudged_##entry(ua_device *device, const args_type *a)                              \
    {                                                                                              \
        sound->entry(device, a);                                                                   \
        float *value = (element);                                                                  \
        if (value)                                                                                 \
            *value *= 1.00005F;                                                                    \
    }
EACH_KERNEL(DEFINE_NUDGED)

static void one_element_off_by_5e_5_is_caught_in_every_kernel(void **state)
{
#define REQUIRE_CAUGHT(entry, args_type, element)                                                  \
    kernels.entry = nudged_##entry;                                                                \
    require_caught(*state, #entry, " within ");
    EACH_KERNEL(REQUIRE_CAUGHT)
}

static void residual_norm_without_bias(ua_device *device, const ua_residual_norm_args *a)
{
    ua_residual_norm_args forgetful = *a;
    forgetful.bias = NULL;
    ua_unfused_residual_norm(device, &forgetful);
}

static void the_optional_entry_is_checked_if_it_is_there(void **state)
{
    kernels.residual_norm = residual_norm_without_bias;
    require_caught(*state, "residual_norm", " within ");
}

typedef enum {
    PAST_END,
    BEFORE_START,
    ADDS_ZERO_PAST_END,
    READS_PAST_END,
    CHANGES_INPUT,
    SKIPS_OUTPUT,
    HIDES_NAN,
    UNREPEATABLE,
    NEEDS_ALIGNMENT
} fault_kind;
static fault_kind fault;

static void faulty_path(ua_device *device, const ua_path_args *a)
{
    static int calls;
    int64_t end = a->batch * a->size;
    float untouched = a->u_c[end - 1];
    sound->path(device, a);
    switch (fault) {
    case PAST_END:
        a->x_t[end] = 0;
        break;
    case BEFORE_START:
        a->x_t[-1] = 0;
        break;
    case ADDS_ZERO_PAST_END:
        a->x_t[end] += 0 * a->t[0];
        break;
    case READS_PAST_END:
        a->x_t[0] += 0 * a->x0[end];
        break;
    case CHANGES_INPUT:
        *(float *)a->x0 = 0;
        break;
    case SKIPS_OUTPUT:
        a->u_c[end - 1] = untouched;
        break;
    case HIDES_NAN:
        for (int64_t i = 0; i < end; i++)
            a->u_c[i] = isnan(a->u_c[i]) ? 0 : a->u_c[i];
        break;
    case UNREPEATABLE:
        a->u_c[0] = nextafterf(a->u_c[0], calls++ % 2 ? INFINITY : -INFINITY);
        break;
    case NEEDS_ALIGNMENT: /* as if it checked every pointer but one */
        if ((uintptr_t)a->x0 % 16 == 0 && (uintptr_t)a->x1 % 16 != 0)
            a->u_c[0] = 0;
        break;
    }
}

static void each_broken_convention_is_caught(void **state)
{
    static const char *const words[] = {
        [PAST_END] = "past the end of x_t",
        [BEFORE_START] = "before the start of x_t",
        [ADDS_ZERO_PAST_END] = "past the end of x_t",
        [READS_PAST_END] = "nan, not",
        [CHANGES_INPUT] = "changed its input x0",
        [SKIPS_OUTPUT] = "nan, not",
        [HIDES_NAN] = "u_c[4] is 0, not",
        [UNREPEATABLE] = "other bits in u_c",
        [NEEDS_ALIGNMENT] = "u_c[0] is 0",
    };
    for (int i = 0; i < UA_COUNT(words); i++) {
        fault = (fault_kind)i;
        kernels.path = faulty_path;
        require_caught(*state, "path", words[i]);
    }
}

static void truncating_pointwise(ua_device *device, const ua_pointwise_args *a)
{
    int64_t count = (1 + a->tangents) * a->rows * a->cols;
    ua_pointwise_args wide = *a;
    if (a->y.type == UA_BF16)
        wide.y = (ua_array){scratch(count, sizeof(float)), UA_F32};
    sound->pointwise(device, &wide);
    for (int64_t i = 0; a->y.type == UA_BF16 && i < count; i++) {
        uint32_t bits;
        memcpy(&bits, (float *)wide.y.data + i, sizeof bits);
        ((ua_bf16 *)a->y.data)[i] = (ua_bf16)(bits >> 16);
    }
}

/* The variance as the mean of x^2 less the squared mean, each rounded to f32 only once. */
static void unstable_layer_norm(ua_device *device, const ua_layer_norm_args *a)
{
    sound->layer_norm(device, a);
    if (!a->stats || a->x.type != UA_F32 || fabsf(a->stats[0]) < 100)
        return;
    const float *x = a->x.data;
    double squares = 0;
    for (int64_t i = 0; i < a->cols; i++)
        squares += (double)x[i] * (double)x[i] / (double)a->cols;
    a->stats[1] = 1 / sqrtf((float)squares - a->stats[0] * a->stats[0] + a->eps);
}

static void careless_arithmetic_is_caught(void **state)
{
    kernels.pointwise = truncating_pointwise;
    require_caught(*state, "pointwise", " within ");
    kernels.layer_norm = unstable_layer_norm;
    require_caught(*state, "layer_norm", "stats[1]");
}

static void short_zero(ua_device *device, void *to, int64_t bytes)
{
    sound_runtime->zero(device, to, bytes / 4 * 4);
}

static void replay_only_once(ua_device *device, ua_recording **recording, ua_step *step,
                             void *context)
{
    if (!*recording)
        step(context);
    *recording = (ua_recording *)device;
}

static void forget_nothing(ua_device *device, ua_recording *recording)
{
    (void)device;
    (void)recording;
}

static void a_faulty_runtime_is_caught(void **state)
{
    runtime.zero = short_zero;
    require_caught(*state, "copy_and_zero", "cleared[");
    runtime.replay = replay_only_once;
    runtime.forget = forget_nothing;
    require_caught(*state, "replay", "state[");
}

static void *allocate_little(ua_device *device, int64_t bytes)
{
    return bytes > 4096 ? NULL : sound_runtime->allocate(device, bytes);
}

static void failing_path(ua_device *device, const ua_path_args *a)
{
    (void)a;
    ua_device_fail(device, UA_ERROR_DEVICE, "the launch failed");
}

static void errors_name_the_case(void **state)
{
    ua_error error;
    ua_conformance_totals totals;
    ua_conformance_options options = {.group = "atention"};
    assert_refused(ua_conformance_run(*state, &options, &totals, &error), "nearest is attention");
    options.group = "path";
    runtime.allocate = allocate_little;
    assert_refused(ua_conformance_run(*state, &options, &totals, &error),
                   "size=784: out of memory");
    kernels.path = failing_path;
    assert_refused(ua_conformance_run(*state, &options, &totals, &error),
                   "path batch=1 size=1: the launch failed");
}

#define ON_THE_CPU(test) cmocka_unit_test_setup_teardown(test, create_device, destroy_device)

int main(void)
{
    const struct CMUnitTest tests[] = {
        ON_THE_CPU(one_element_off_by_5e_5_is_caught_in_every_kernel),
        ON_THE_CPU(the_optional_entry_is_checked_if_it_is_there),
        ON_THE_CPU(each_broken_convention_is_caught),
        ON_THE_CPU(careless_arithmetic_is_caught),
        ON_THE_CPU(a_faulty_runtime_is_caught),
        ON_THE_CPU(errors_name_the_case),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
