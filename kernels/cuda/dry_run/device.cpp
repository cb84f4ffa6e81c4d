/* The dry run's device. It replaces the files of the back end that call NVIDIA's libraries. */
#include <stdlib.h>

#include "kernels/cuda/cublas.cuh"
#include "kernels/cuda/cudnn.cuh"

constexpr int64_t CAPACITY = int64_t(1) << 40;

struct dry_run : ua_cuda {
    ua_dry_run_options options;
    uintptr_t next_address;
};

void ua_report_launch(ua_cuda *cuda, ua_launch_cost cost)
{
    const ua_dry_run_options &options = static_cast<dry_run *>(cuda)->options;
    options.report(options.context, cost);
}

static ua_arithmetic_unit unit_of(ua_dtype inputs, bool tf32)
{
    return inputs == UA_BF16 ? UA_UNIT_BF16 : tf32 ? UA_UNIT_TF32 : UA_UNIT_F32;
}

bool ua_cublas_plan(ua_cuda *, const ua_cublas_problem &)
{
    return true;
}

bool ua_cublas_run(ua_cuda *cuda, const ua_cublas_problem &p, ua_cublas_operands)
{
    const int64_t vector = p.epilogue == UA_CUBLAS_PLAIN ? 0 : p.n;
    const int64_t bytes = (p.m + p.n) * p.k * ua_dtype_bytes(p.inputs) +
                          ((1 + p.residual) * p.m * p.n + vector) * ua_dtype_bytes(p.output);
    ua_report_launch(cuda,
                     {UA_LAUNCH_GEMM, bytes, 2.0 * p.m * p.n * p.k, unit_of(p.inputs, p.tf32)});
    return true;
}

int64_t ua_cudnn_plan(ua_cuda *cuda, const ua_conv_problem &p)
{
    const ua_dry_run_options &options = static_cast<dry_run *>(cuda)->options;
    if (options.note_convolution)
        options.note_convolution(options.context, &p);
    return 0;
}

bool ua_cudnn_run(ua_cuda *cuda, const ua_conv_problem &p, ua_conv_operands)
{
    ua_report_launch(cuda, ua_conv_cost(p, unit_of(p.type, p.tf32)));
    return true;
}

/* Nothing is mapped at these addresses: only their alignment and their equality matter. */
static void *allocate(ua_device *device, int64_t bytes)
{
    if (bytes < 0 || bytes > CAPACITY)
        return nullptr;
    uintptr_t &next = static_cast<dry_run *>(ua_cuda_of(device))->next_address;
    void *data = reinterpret_cast<void *>(next);
    next += ua_round_up(bytes + 1, 256);
    return data;
}

bool ua_cuda_reserve(ua_cuda *, int64_t)
{
    return true;
}

static void download(ua_device *device, void *, const void *, int64_t)
{
    ua_device_fail(device, UA_ERROR_DEVICE, "a dry run computes no values that could be read");
}

static void copy(ua_device *device, void *, const void *, int64_t bytes)
{
    ua_report_launch(ua_cuda_of(device), ua_cost_of(UA_LAUNCH_COPY, 2 * bytes));
}

static void zero(ua_device *device, void *, int64_t bytes)
{
    ua_report_launch(ua_cuda_of(device), ua_cost_of(UA_LAUNCH_COPY, bytes));
}

static constexpr auto do_nothing = [](auto...) {};
static constexpr ua_runtime runtime = {
    .destroy = [](ua_device *device) { free(device); },
    .allocate = allocate,
    .release = do_nothing,
    .free_bytes = [](ua_device *) { return CAPACITY; },
    .upload = do_nothing,
    .download = download,
    .copy = copy,
    .zero = zero,
    .wait = do_nothing,
    .replay = [](ua_device *, ua_recording **, ua_step *step, void *context) { step(context); },
    .forget = do_nothing,
    .range_begin = do_nothing,
    .range_end = do_nothing,
};

static constexpr ua_kernels kernels = {UA_ENTRIES(UA_CUDA_ENTRY)};

ua_status ua_dry_run_create(const ua_dry_run_options *options, ua_device **device, ua_error *error)
{
    dry_run *dry = static_cast<dry_run *>(calloc(1, sizeof *dry));
    if (!dry)
        return ua_fail_memory(error, "the dry run");
    dry->options = *options;
    dry->next_address = CAPACITY;
    dry->capability = options->capability;
    dry->multiprocessors = options->multiprocessors;
    dry->device.tf32 = options->tf32;
    dry->workspace = allocate(&dry->device, UA_CUDA_WORKSPACE);
    dry->scratch = allocate(&dry->device, dry->scratch_bytes = CAPACITY);
    dry->device.kind = UA_DEVICE_CUDA;
    dry->device.runtime = &runtime;
    dry->device.kernels = &kernels;
    strcpy(dry->device.description, "a dry run of a GPU");
    *device = &dry->device;
    return UA_OK;
}
