/* The CUDA back end on the emulated GPU: the conformance suite, what a step may not do, and what a
 * user is told when something is missing. */
#include "kernels/conformance/conformance.h"
#include "tests/emulation/emulation.h"
#include "tests/support/testing.h"

#define MIB ((int64_t)1 << 20)

static ua_error error;
static ua_device *gpu;
static ua_emulation_settings usual;

static int warnings;

static void count_warning(void *context, const char *message)
{
    (void)context, (void)message;
    warnings++;
}

static ua_status open_gpu(ua_device_options options)
{
    warnings = 0;
    options.warnings.tell = count_warning;
    options.kind = UA_DEVICE_CUDA;
    return ua_device_create(&options, &gpu, &error);
}

static void close_gpu(void)
{
    ua_device_destroy(gpu);
    gpu = NULL;
}

static int start_afresh(void **state)
{
    (void)state;
    ua_emulation = usual;
    ua_emulation_recover();
    ua_emulation_count = (ua_emulation_counters){0};
    return 0;
}

/* Every test must also leave nothing behind, and make no call that the emulation refuses. */
static int check_tidiness(void **state)
{
    (void)state;
    close_gpu();
    assert_int_equal(ua_emulation_count.live_objects, 0);
    assert_string_equal(ua_emulation_report(), "");
    return 0;
}

static void print_failure(void *context, const ua_conformance_result *result)
{
    (void)context;
    if (!result->passed)
        print_error("%s %s: %s\n", result->group, result->description, result->failure);
}

static void conform(ua_conformance_options options)
{
    ua_conformance_totals totals;
    options.report = print_failure;
    assert_ok(open_gpu((ua_device_options){.tf32 = options.tf32}));
    assert_ok(ua_conformance_run(gpu, &options, &totals, &error));
    close_gpu();
    require(totals.cases > 0 && totals.failed == 0, "%d of %d cases failed", totals.failed,
            totals.cases);
}

static void every_entry_conforms(void **state)
{
    (void)state;
    conform((ua_conformance_options){0});
}

/* Without guard bytes, the emulation stops a kernel that so much as reads past a buffer. */
static void every_entry_conforms_in_reversed_order_without_guards(void **state)
{
    (void)state;
    ua_emulation.reversed = true;
    conform((ua_conformance_options){.unguarded = true});
}

/* Only these cases are long enough for sums in several slices, and for grids that loop. */
static void long_sums_conform(void **state)
{
    (void)state;
    static const char *const groups[] = {"reduce",        "sum_squares", "layer_norm_grad",
                                         "residual_norm", "group_norm",  "group_norm_grad",
                                         "gather",        "swiglu_grad", "qk_norm_rope_grad"};
    for (int i = 0; i < UA_COUNT(groups); i++)
        conform((ua_conformance_options){.group = groups[i], .thorough = true});
}

/* The number of multiprocessors decides the slices, and the group norm's tiles. An H100 has 132. */
static void sums_conform_on_a_large_gpu(void **state)
{
    (void)state;
    ua_emulation.multiprocessors = 132;
    ua_emulation.reversed = true;
    static const char *const groups[] = {"reduce", "layer_norm_grad", "group_norm_grad"};
    for (int i = 0; i < UA_COUNT(groups); i++)
        conform((ua_conformance_options){.group = groups[i], .thorough = true});
}

static void gemms_conform_in_tf32(void **state)
{
    (void)state;
    static const char *const groups[] = {"matmul", "conv", "attention", "attention_grad"};
    for (int i = 0; i < UA_COUNT(groups); i++)
        conform((ua_conformance_options){.group = groups[i], .tf32 = true});
}

static void gemms_conform_where_cublas_fuses_nothing(void **state)
{
    (void)state;
    ua_emulation.without = "epilogues";
    for (ua_emulation.capability = 89; ua_emulation.capability <= 90; ua_emulation.capability++)
        conform((ua_conformance_options){.group = "matmul"});
}

/* cuBLASLt's statuses: 7 is an invalid value, 13 a failed execution and 14 an internal error. */
static void gemms_conform_on_the_plain_kernel(void **state)
{
    (void)state;
    ua_emulation.refuse = "cublasLtMatmul=13";
    conform((ua_conformance_options){.group = "matmul", .unguarded = true});
    assert_int_equal(ua_emulation_count.library_calls, 0);
    assert_int_equal(warnings, 2); /* one for each step down */
}

static void gemms_conform_with_the_epilogues_of_hopper(void **state)
{
    (void)state;
    ua_emulation.capability = 90;
    conform((ua_conformance_options){.group = "matmul", .thorough = true});
}

/* A step of the size of a toy: y = conv(x) and c = x w + bias, on one image of 4 x 4 x 8. */
enum { SIDE = 4, CHANNELS = 8, COUNT = SIDE * SIDE * CHANNELS, WEIGHTS = 9 * CHANNELS * CHANNELS };
typedef struct {
    float x[COUNT], y[COUNT], c[COUNT], w[WEIGHTS], packed[WEIGHTS];
} toy;

static ua_conv_args toy_conv(toy *on_gpu, int64_t batch)
{
    return (ua_conv_args){{batch, SIDE, SIDE, CHANNELS, SIDE, SIDE, CHANNELS, 3, 3, 1, 1, 1},
                          .x = {on_gpu->x, UA_F32},
                          .y = {on_gpu->y, UA_F32},
                          .w = on_gpu->packed,
                          .w_role = UA_TRAINED_WEIGHTS};
}

static ua_matmul_args toy_gemm(toy *on_gpu)
{
    return (ua_matmul_args){COUNT / CHANNELS,
                            CHANNELS,
                            CHANNELS,
                            .a = {on_gpu->x, UA_F32},
                            .b = {on_gpu->w, UA_F32},
                            .c = {on_gpu->c, UA_F32},
                            .epilogue.bias = on_gpu->w};
}

static void toy_step(void *on_gpu)
{
    ua_conv_args conv = toy_conv(on_gpu, 1);
    ua_matmul_args gemm = toy_gemm(on_gpu);
    gpu->kernels->conv_pack(gpu, &conv, ((toy *)on_gpu)->w, conv.w);
    gpu->kernels->conv(gpu, &conv);
    gpu->kernels->matmul(gpu, &gemm);
}

static toy *open_with_toy(void)
{
    assert_ok(open_gpu((ua_device_options){0}));
    toy *on_gpu = gpu->runtime->allocate(gpu, sizeof *on_gpu);
    require(on_gpu, "no memory for the toy");
    gpu->runtime->upload(gpu, on_gpu, random_floats(1, sizeof(toy) / 4, 1), sizeof(toy));
    return on_gpu;
}

static void replay_with_new_input(toy *on_gpu, ua_recording **recording, uint64_t seed)
{
    gpu->runtime->upload(gpu, on_gpu->x, random_floats(seed, COUNT, 1), sizeof on_gpu->x);
    gpu->runtime->replay(gpu, recording, toy_step, on_gpu);
}

/* The latest replay must have left what the step leaves when it runs directly. */
static void check_and_release(toy *on_gpu, ua_recording *recording)
{
    toy replayed, direct;
    assert_ok(ua_device_download(gpu, &replayed, on_gpu, sizeof replayed, &error));
    toy_step(on_gpu);
    assert_ok(ua_device_download(gpu, &direct, on_gpu, sizeof direct, &error));
    assert_memory_equal(&replayed, &direct, sizeof direct);
    gpu->runtime->forget(gpu, recording);
    gpu->runtime->release(gpu, on_gpu);
}

static void a_step_is_one_launch_that_neither_waits_nor_allocates(void **state)
{
    (void)state;
    toy *on_gpu = open_with_toy();
    ua_conv_args conv = toy_conv(on_gpu, 1);
    ua_matmul_args gemm = toy_gemm(on_gpu);
    gpu->kernels->conv_plan(gpu, &conv);
    gpu->kernels->matmul_plan(gpu, &gemm);

    const ua_emulation_counters before = ua_emulation_count;
    ua_recording *recording = NULL;
    for (uint64_t step = 0; step < 50; step++)
        replay_with_new_input(on_gpu, &recording, step);
    assert_int_equal(ua_emulation_count.graph_launches, 49); /* after one to warm up */
    assert_int_equal(ua_emulation_count.library_calls, 4);   /* the warm-up's and the capture's */
    assert_int_equal(ua_emulation_count.synchronisations, before.synchronisations);
    assert_int_equal(ua_emulation_count.allocations, before.allocations);
    check_and_release(on_gpu, recording);
}

static void a_step_may_be_unplanned_and_scratch_may_move_under_its_graph(void **state)
{
    (void)state;
    toy *on_gpu = open_with_toy();
    ua_recording *recording = NULL;
    for (uint64_t step = 0; step < 2; step++)
        replay_with_new_input(on_gpu, &recording, step);
    ua_conv_args larger = toy_conv(on_gpu, 1000);
    larger.y.type = UA_BF16; /* is written in scratch, and then rounded */
    gpu->kernels->conv_plan(gpu, &larger);
    replay_with_new_input(on_gpu, &recording, 2);
    assert_int_equal(ua_emulation_count.graph_launches, 2);
    check_and_release(on_gpu, recording);
}

static void toy_gemm_step(void *on_gpu)
{
    ua_matmul_args gemm = toy_gemm(on_gpu);
    gpu->kernels->matmul(gpu, &gemm);
}

/* Replays a GEMM with a bias, on a device whose calls are refused as `refusal` says. */
static ua_status try_toy_gemm(const char *refusal, toy *result)
{
    ua_emulation.refuse = refusal;
    ua_emulation_count.refusable_calls = 0;
    UA_TRY(open_gpu((ua_device_options){0}));
    toy *on_gpu = gpu->runtime->allocate(gpu, sizeof *on_gpu);
    ua_recording *recording = NULL;
    for (uint64_t step = 0; step < 4; step++) {
        gpu->runtime->upload(gpu, on_gpu, random_floats(step, sizeof(toy) / 4, 1), sizeof(toy));
        gpu->runtime->replay(gpu, &recording, toy_gemm_step, on_gpu);
    }
    const ua_status status = ua_device_download(gpu, result, on_gpu, sizeof *result, &error);
    ua_emulation.refuse = "";
    gpu->runtime->forget(gpu, recording);
    gpu->runtime->release(gpu, on_gpu);
    close_gpu();
    return status;
}

/* Each call in turn: at the start, in planning, in the warm-up, and in the capture. */
static void no_refusal_by_cublas_is_fatal(void **state)
{
    (void)state;
    toy expected, got;
    assert_ok(try_toy_gemm("cublasLt*=14@0", &expected));
    assert_int_equal(warnings, 0);
    const int calls = (int)ua_emulation_count.refusable_calls;
    require(calls > 15, "only %d calls were made", calls);
    for (int call = 1; call <= calls; call++) {
        ua_emulation_count.graph_launches = 0;
        assert_ok(try_toy_gemm(text_of("cublasLt*=14@%d", call), &got));
        require(relative_error(got.c, expected.c, COUNT) < 1e-6 && warnings > 0 &&
                    ua_emulation_count.graph_launches > 0,
                "with call %d refused, the result is wrong, untold or not replayed", call);
    }
}

static void a_refusal_by_the_runtime_names_its_call(void **state)
{
    (void)state;
    static const char *const calls[] = {"cudaGetDeviceProperties", "cudaStreamCreateWithFlags",
                                        "cudaHostAlloc",           "cudaEventCreateWithFlags",
                                        "cudaStreamBeginCapture",  "cudaGraphInstantiate",
                                        "cudaGraphLaunch",         "cudaMemcpyAsync"};
    toy unused;
    for (int i = 0; i < UA_COUNT(calls); i++)
        assert_refused(try_toy_gemm(text_of("%s*=1", calls[i]), &unused), calls[i]);
}

static void a_bias_and_a_residual_cost_no_launch(void **state)
{
    (void)state;
    toy *on_gpu = open_with_toy();
    ua_matmul_args gemm = toy_gemm(on_gpu);
    gemm.epilogue.residual = gemm.a;
    gemm.epilogue.residual_rows = gemm.m;
    gpu->kernels->matmul(gpu, &gemm);
    assert_int_equal(ua_emulation_count.library_calls, 1);
    assert_int_equal(ua_emulation_count.launches, 0);
    gpu->runtime->release(gpu, on_gpu);
}

static void the_gelu_is_fused_on_hopper_only(void **state)
{
    (void)state;
    for (int capability = 89; capability <= 90; capability++) {
        ua_emulation.capability = capability;
        toy *on_gpu = open_with_toy();
        ua_matmul_args gemm = toy_gemm(on_gpu);
        gemm.a.type = gemm.b.type = gemm.c.type = UA_BF16;
        gemm.epilogue.activation = UA_ACT_GELU_TANH;
        ua_emulation_count.allocations = 0; /* only the library's bias needs scratch */
        gpu->kernels->matmul_plan(gpu, &gemm);
        assert_int_equal(ua_emulation_count.allocations, capability == 90);
        gpu->runtime->release(gpu, on_gpu);
        close_gpu();
    }
}

/* 90 MiB go round the ring, in pieces that straddle its segments. A single buffer on the device
 * takes them all, and each is copied out in its turn. */
static void uploads_keep_their_order_round_the_ring(void **state)
{
    (void)state;
    enum { ROUNDS = 30, BYTES = 3 * MIB + 1 };
    char *host = scratch(BYTES, 1), ends[ROUNDS][2];
    for (int reversed = 0; reversed < 2; reversed++) {
        ua_emulation.reversed = reversed;
        assert_ok(open_gpu((ua_device_options){0}));
        char *buffer = gpu->runtime->allocate(gpu, BYTES + sizeof ends), *kept = buffer + BYTES;
        for (int64_t round = 0; round < ROUNDS; round++) {
            memset(host, (int)round, BYTES);
            gpu->runtime->upload(gpu, buffer, host, BYTES);
            gpu->runtime->copy(gpu, kept + 2 * round, buffer, 1);
            gpu->runtime->copy(gpu, kept + 2 * round + 1, buffer + BYTES - 1, 1);
        }
        assert_ok(ua_device_download(gpu, ends, kept, sizeof ends, &error));
        for (int round = 0; round < ROUNDS; round++)
            require(ends[round][0] == round && ends[round][1] == round,
                    "upload %d arrived as %d ... %d", round, ends[round][0], ends[round][1]);
        gpu->runtime->release(gpu, buffer);
        close_gpu();
    }
}

static void upload_in_step(void *on_gpu)
{
    gpu->runtime->upload(gpu, on_gpu, "x", 1);
}

static void a_step_that_uploads_is_refused(void **state)
{
    (void)state;
    toy *on_gpu = open_with_toy();
    ua_recording *recording = NULL;
    gpu->runtime->replay(gpu, &recording, upload_in_step, on_gpu);
    assert_refused(ua_device_wait(gpu, &error), "may not upload");
    gpu->runtime->forget(gpu, recording);
    gpu->runtime->release(gpu, on_gpu);
}

/* The same kernel keeps 96 KiB of pixels in shared memory, and then 64 KiB. */
static void a_smaller_launch_leaves_a_kernel_its_shared_memory(void **state)
{
    (void)state;
    assert_ok(open_gpu((ua_device_options){0}));
    float *x = gpu->runtime->allocate(gpu, MIB), *rest = x + MIB / 8;
    gpu->runtime->zero(gpu, x, MIB);
    for (int64_t pixels = 3072; pixels >= 2048; pixels -= 1024)
        gpu->kernels->group_norm(
            gpu, &(ua_group_norm_args){1, pixels, 8, 1, .eps = 1, .x = {x, UA_F32},
                                       .y = {x + MIB / 32, UA_F32}, .gamma = rest, .beta = rest,
                                       .stats = rest + 8, .work = rest + 16});
    assert_ok(ua_device_wait(gpu, &error));
    assert_int_equal(ua_emulation_count.launches, 2);
    gpu->runtime->release(gpu, x);
}

static void one_thread_drives_two_gpus(void **state)
{
    (void)state;
    ua_emulation.devices = 2;
    toy *on_gpu = open_with_toy();
    ua_device *second;
    assert_ok(ua_device_create(&(ua_device_options){UA_DEVICE_CUDA, .index = 1}, &second, &error));
    assert_non_null(strstr(second->description, "GPU 1"));
    ua_recording *recording = NULL;
    for (uint64_t step = 0; step < 3; step++) {
        assert_ok(ua_device_wait(second, &error)); /* makes it the current one */
        replay_with_new_input(on_gpu, &recording, step);
    }
    ua_device_destroy(second);
    check_and_release(on_gpu, recording);
}

static void without_a_driver_the_cpu_is_the_default(void **state)
{
    (void)state;
    ua_emulation.without = "driver";
    assert_refused(open_gpu((ua_device_options){0}), "no NVIDIA driver");
    assert_ok(ua_device_create(&(ua_device_options){0}, &gpu, &error));
    assert_int_equal(gpu->kind, UA_DEVICE_CPU);
    close_gpu();
    ua_emulation.without = "";
    assert_ok(ua_device_create(&(ua_device_options){0}, &gpu, &error));
    assert_int_equal(gpu->kind, UA_DEVICE_CUDA);
}

static void a_missing_gpu_is_named(void **state)
{
    (void)state;
    assert_refused(open_gpu((ua_device_options){.index = 1}), "there is no GPU 1");
    ua_emulation.devices = 0;
    assert_refused(open_gpu((ua_device_options){0}), "offers no GPU");
}

static void a_missing_library_is_named_when_it_is_needed(void **state)
{
    (void)state;
    ua_emulation.without = "cublasLt";
    assert_refused(open_gpu((ua_device_options){0}), "need libcublasLt.so");
}

static void running_out_of_memory_says_what_was_needed(void **state)
{
    (void)state;
    ua_emulation.memory = 296 * MIB;
    assert_refused(open_gpu((ua_device_options){0}), "is needed for uploads");
    assert_int_equal(error.status, UA_ERROR_MEMORY);

    ua_emulation.memory = 384 * MIB;
    toy *on_gpu = open_with_toy();
    assert_null(gpu->runtime->allocate(gpu, gpu->runtime->free_bytes(gpu) + 1));
    toy_step(on_gpu); /* that was the caller's to handle: the device still works */
    assert_ok(ua_device_wait(gpu, &error));

    ua_conv_args larger = toy_conv(on_gpu, 1000000);
    larger.y.type = UA_BF16;
    gpu->kernels->conv_plan(gpu, &larger);
    assert_refused(ua_device_wait(gpu, &error), "lower the batch");
    assert_int_equal(error.status, UA_ERROR_MEMORY);
    gpu->runtime->release(gpu, on_gpu);
}

static void a_full_pool_leaves_memory_to_load_kernels(void **state)
{
    (void)state;
    ua_emulation.memory = 356 * MIB;
    toy *on_gpu = open_with_toy();
    ua_conv_args conv = toy_conv(on_gpu, 1);
    gpu->kernels->conv_plan(gpu, &conv);
    void *pool = gpu->runtime->allocate(gpu, gpu->runtime->free_bytes(gpu));
    assert_non_null(pool);
    toy_step(on_gpu); /* its GEMM is planned only now */
    assert_ok(ua_device_wait(gpu, &error));
    gpu->runtime->release(gpu, pool);
    gpu->runtime->release(gpu, on_gpu);
}

static void a_fault_is_reported_and_stops_later_work(void **state)
{
    (void)state;
    toy *on_gpu = open_with_toy();
    gpu->kernels->sum_squares(gpu, &(ua_sum_squares_args){WEIGHTS + 4, on_gpu->packed, on_gpu->y});
    assert_refused(ua_device_wait(gpu, &error), "cudaErrorIllegalAddress");
    ua_emulation_recover();
    const ua_emulation_counters before = ua_emulation_count;
    toy_step(on_gpu);
    assert_memory_equal(&ua_emulation_count, &before, sizeof before);
    gpu->runtime->release(gpu, on_gpu);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, start_afresh, check_tidiness)

int main(void)
{
    usual = ua_emulation;
    const struct CMUnitTest tests[] = {
        TEST(every_entry_conforms),
        TEST(every_entry_conforms_in_reversed_order_without_guards),
        TEST(long_sums_conform),
        TEST(sums_conform_on_a_large_gpu),
        TEST(gemms_conform_in_tf32),
        TEST(gemms_conform_where_cublas_fuses_nothing),
        TEST(gemms_conform_on_the_plain_kernel),
        TEST(no_refusal_by_cublas_is_fatal),
        TEST(a_refusal_by_the_runtime_names_its_call),
        TEST(gemms_conform_with_the_epilogues_of_hopper),
        TEST(a_step_is_one_launch_that_neither_waits_nor_allocates),
        TEST(a_step_may_be_unplanned_and_scratch_may_move_under_its_graph),
        TEST(a_bias_and_a_residual_cost_no_launch),
        TEST(the_gelu_is_fused_on_hopper_only),
        TEST(uploads_keep_their_order_round_the_ring),
        TEST(a_step_that_uploads_is_refused),
        TEST(a_smaller_launch_leaves_a_kernel_its_shared_memory),
        TEST(one_thread_drives_two_gpus),
        TEST(without_a_driver_the_cpu_is_the_default),
        TEST(a_missing_gpu_is_named),
        TEST(a_missing_library_is_named_when_it_is_needed),
        TEST(running_out_of_memory_says_what_was_needed),
        TEST(a_full_pool_leaves_memory_to_load_kernels),
        TEST(a_fault_is_reported_and_stops_later_work),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
