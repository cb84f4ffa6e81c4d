/* Convolutions on the emulated GPU, at each step down: fused in cuDNN, bare in cuDNN, and our plain
 * kernel. cudnn.cpp explains the words that make the mock refuse. */
#include "benchmarks/bench/trial.h"
#include "kernels/conformance/conformance.h"
#include "tests/emulation/emulation.h"
#include "tests/support/models.h"

static ua_error error;
static ua_device *gpu;
static char warnings[4096];

static void note_warning(void *context, const char *message)
{
    (void)context;
    const size_t used = strlen(warnings);
    snprintf(warnings + used, sizeof warnings - used, "%s\n", message);
}

static int times_warned(const char *words)
{
    int times = 0;
    for (const char *at = warnings; (at = strstr(at, words)); at++)
        times++;
    return times;
}

static void open_without(const char *without)
{
    ua_emulation.without = without;
    ua_emulation_count = (ua_emulation_counters){0};
    *warnings = 0;
    const ua_device_options options = {UA_DEVICE_CUDA, .warnings = {note_warning}};
    assert_ok(ua_device_create(&options, &gpu, &error));
}

/* Nothing may be left behind, and no call may have been invalid. */
static void close_gpu(void)
{
    ua_device_destroy(gpu);
    assert_int_equal(ua_emulation_count.live_objects, 0);
    assert_string_equal(ua_emulation_report(), "");
}

static void needs_cudnn(void)
{
    char back_ends[2048];
    ua_describe_back_ends(back_ends, sizeof back_ends);
    if (strstr(back_ends, "without cuDNN"))
        skip_because("cuDNN is not built in");
}

static void require_passed(void *context, const ua_conformance_result *result)
{
    (void)context;
    require(result->passed, "%s: %s", result->description, result->failure);
}

/* `warning` is NULL if there must be none. */
static void check_warning(const char *warning)
{
    require(warning ? times_warned(warning) == 1 : !*warnings, "the warnings were: %s", warnings);
}

static void conform_without(const char *without, const char *warning)
{
    ua_conformance_totals totals;
    open_without(without);
    assert_ok(ua_conformance_run(gpu, &(ua_conformance_options){"conv", .report = require_passed},
                                 &totals, &error));
    check_warning(warning);
    close_gpu();
}

static void the_plain_kernel_conforms(void **state)
{
    (void)state;
    conform_without("cudnn", "convolutions run in a slow, plain kernel");
}

static void the_bare_convolution_and_the_fallback_list_conform(void **state)
{
    (void)state;
    needs_cudnn();
    conform_without("conv_fusion,conv_heuristic", "a separate pass does the additions");
    assert_int_equal(ua_emulation_count.reference_convolutions, 0);
}

/* The self-test's own training and sampling, in f32 and bf16. */
static void check_adm_without(const char *without, const char *warning)
{
    needs_cudnn();
    const ua_trial *adm = ua_trials;
    while (adm->network != UA_ADM)
        adm++;
    const ua_device_options cpu = ua_plainest_cpu();
    ua_trial_errors errors[2];
    int steps_done = 0;
    open_without(without);
    assert_ok(ua_trial_compare(adm, gpu, false, &cpu, errors, &steps_done, &error));
    for (const ua_trial_errors *e = errors; e < errors + 2; e++) {
        print_message("losses %.1e, gradients %.1e, samples %.1e, variances %.1e\n", e->losses,
                      e->gradients, e->samples, e->variances);
        require(ua_trial_passed(e), "the ADM does not agree with the CPU");
    }
    check_warning(warning);
    close_gpu();
}

static void an_adm_agrees_with_the_cpu_when_every_plan_is_refused(void **state)
{
    (void)state;
    check_adm_without("convolutions", "so a slow, plain kernel runs instead");
}

static void an_adm_agrees_with_the_cpu_when_fused_plans_are_refused(void **state)
{
    (void)state;
    check_adm_without("conv_fusion", "a separate pass does the additions");
}

static void an_adm_agrees_with_the_cpu_when_the_heuristic_fails(void **state)
{
    (void)state;
    check_adm_without("conv_heuristic", NULL);
}

/* y = x * w + bias + residual, on one image of 4 x 4 x 8. */
enum { SIDE = 4, CHANNELS = 8, COUNT = SIDE * SIDE * CHANNELS, WEIGHTS = 9 * CHANNELS * CHANNELS };
typedef struct {
    float x[COUNT], y[COUNT], residual[COUNT], packed[WEIGHTS], bias[CHANNELS];
} toy;

static ua_conv_args toy_conv(toy *on_gpu)
{
    return (ua_conv_args){{1, SIDE, SIDE, CHANNELS, SIDE, SIDE, CHANNELS, 3, 3, 1, 1, 1},
                          .x = {on_gpu->x, UA_F32},
                          .y = {on_gpu->y, UA_F32},
                          .w = on_gpu->packed,
                          .w_role = UA_FROZEN_WEIGHTS,
                          .epilogue = {on_gpu->bias, .residual = {on_gpu->residual, UA_F32},
                                       .residual_rows = COUNT / CHANNELS}};
}

static void toy_step(void *on_gpu)
{
    const ua_conv_args conv = toy_conv(on_gpu);
    gpu->kernels->conv(gpu, &conv);
}

/* The first replay is the warm-up, and the second is captured. y is cleared before each. The texts
 * say which calls are refused. */
static toy run_toy(const char *at_first, const char *after_the_warm_up, int replays)
{
    toy result;
    ua_emulation.refuse = at_first;
    open_without("");
    toy *on_gpu = gpu->runtime->allocate(gpu, sizeof result);
    gpu->runtime->upload(gpu, on_gpu, random_floats(1, sizeof result / 4, 1), sizeof result);
    ua_recording *recording = NULL;
    for (int i = 0; i < replays; i++) {
        gpu->runtime->zero(gpu, on_gpu->y, sizeof result.y);
        gpu->runtime->replay(gpu, &recording, toy_step, on_gpu);
        ua_emulation.refuse = after_the_warm_up;
    }
    assert_ok(ua_device_download(gpu, &result, on_gpu, sizeof result, &error));
    ua_emulation.refuse = "";
    gpu->runtime->forget(gpu, recording);
    gpu->runtime->release(gpu, on_gpu);
    close_gpu();
    return result;
}

static void a_bias_and_a_residual_cost_no_launch(void **state)
{
    (void)state;
    needs_cudnn();
    run_toy("", "", 1);
    assert_int_equal(ua_emulation_count.library_calls, 1);
    assert_int_equal(ua_emulation_count.launches, 0);
    assert_int_equal(ua_emulation_count.reference_convolutions, 0);
    check_warning(NULL);
}

static void a_plan_does_not_depend_on_its_placeholder_addresses(void **state)
{
    (void)state;
    needs_cudnn();
    int64_t left[2];
    for (int misaligned = 0; misaligned < 2; misaligned++) {
        open_without("");
        float *placeholder = scratch(2, sizeof(toy));
        const ua_conv_args conv = toy_conv((toy *)(placeholder + misaligned));
        gpu->kernels->conv_plan(gpu, &conv);
        left[misaligned] = ua_emulation_count.live_objects; /* a fused plan has more descriptors */
        close_gpu();
    }
    assert_int_equal(left[0], left[1]);
}

static void plans_may_refuse_to_run_even_during_a_capture(void **state)
{
    (void)state;
    needs_cudnn();
    const toy expected = run_toy("", "", 1);
    for (int late = 0; late < 2; late++) {
        const char *refusal = "cudnnBackendExecute=5000";
        const toy got = run_toy(late ? "" : refusal, refusal, 4);
        assert_close(got.y, expected.y, COUNT, 1e-6);
        check_warning("3 x 3 convolution from [1, 4, 4, 8] to [1, 4, 4, 8] (CUDNN_STATUS_");
        assert_true(ua_emulation_count.graph_launches > 0);
    }
}

/* Counting from 1. Calls that destroy are spared, or their objects would count as leaks. */
static toy run_refusing_call(int call)
{
    const char *refusal = text_of("cudnn[CS]*=4000@%d,cudnnBackend[!D]*=4000@%d", call, call);
    return run_toy(refusal, refusal, 2);
}

/* At the start, in planning, in the warm-up and in the capture. */
static void any_one_call_may_fail(void **state)
{
    (void)state;
    needs_cudnn();
    const toy expected = run_refusing_call(0);
    const int calls = (int)ua_emulation_count.refusable_calls;
    require(calls > 100, "only %d calls were made", calls);
    for (int call = 1; call <= calls; call++) {
        const toy got = run_refusing_call(call);
        assert_close(got.y, expected.y, COUNT, 1e-6);
    }
    print_message("each of %d calls failed in turn\n", calls);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_plain_kernel_conforms),
        cmocka_unit_test(the_bare_convolution_and_the_fallback_list_conform),
        cmocka_unit_test(an_adm_agrees_with_the_cpu_when_every_plan_is_refused),
        cmocka_unit_test(an_adm_agrees_with_the_cpu_when_fused_plans_are_refused),
        cmocka_unit_test(an_adm_agrees_with_the_cpu_when_the_heuristic_fails),
        cmocka_unit_test(a_bias_and_a_residual_cost_no_launch),
        cmocka_unit_test(a_plan_does_not_depend_on_its_placeholder_addresses),
        cmocka_unit_test(plans_may_refuse_to_run_even_during_a_capture),
        cmocka_unit_test(any_one_call_may_fail),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
