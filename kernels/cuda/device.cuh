/* The host's side of a GPU: its state, status checks and launches. Every .cu file starts here. */
#ifndef UA_KERNELS_CUDA_DEVICE_CUH
#define UA_KERNELS_CUDA_DEVICE_CUH

#ifdef UA_DRY_RUN
#include "kernels/cuda/dry_run/language.h"
#else
#include <cuda_runtime.h>
#endif

#include <math.h>
#include <string.h>

extern "C" {
#include "core/fork.h"
#include "core/text.h"
#include "kernels/back_ends.h"
#include "kernels/dry_run.h"
}

/* NVIDIA's advice for cuBLASLt on Hopper and later. Our kernels keep partial sums there too. */
constexpr int64_t UA_CUDA_WORKSPACE = 32 << 20;

struct ua_uploads;
struct ua_cublas;
struct ua_cudnn;

struct ua_cuda {
    ua_device device;
    int index;
    unsigned forks; /* ua_fork_count() when it was opened */
    int capability; /* 89 for 8.9 */
    int multiprocessors;
    int max_shared_bytes; /* of a block that opts in */
    cudaStream_t stream;  /* all work is ordered on it */

    /* Both hold nothing from one call of the table to the next. */
    void *workspace; /* UA_CUDA_WORKSPACE bytes */
    void *scratch;   /* grown by ua_cuda_reserve */
    int64_t scratch_bytes;

    bool capturing, needs_warm_up; /* see ua_cuda_postponed */
    const char *slow_paths[8];     /* the formats that ua_cuda_slow_path has printed */
    ua_uploads *uploads;
    ua_cublas *cublas;
    ua_cudnn *cudnn; /* NULL until a convolution is planned */
};

static inline ua_cuda *ua_cuda_of(ua_device *device)
{
    return reinterpret_cast<ua_cuda *>(device);
}

#define UA_CUDA_DECLARE(name, arguments) ua_##name##_entry ua_cuda_##name;
UA_ENTRIES(UA_CUDA_DECLARE)
#define UA_CUDA_ENTRY(name, arguments) .name = ua_cuda_##name,

/* The pointwise pass after a GEMM or a convolution. It launches nothing if y would not change. */
void ua_cuda_finish(ua_device *, ua_pointwise_args);

/* Two entries as steps of another kernel, whose launches then count as `kind`. */
void ua_cuda_gather_as(ua_device *, ua_launch_kind kind, const ua_gather_args &);
void ua_cuda_reduce_as(ua_device *, ua_launch_kind kind, const ua_reduce_args &);

/* For _plan entries: grows cuda->scratch to at least `bytes`, or fails the device. */
bool ua_cuda_reserve(ua_cuda *cuda, int64_t bytes);

/* A library may allocate or compile when it first runs a plan, which a capture does not allow.
 * True if the caller must therefore do nothing: the step will run directly, and be captured the
 * next time. That holds for the rest of a capture, once any call in it has been postponed. */
static inline bool ua_cuda_postponed(ua_cuda *cuda, bool has_run)
{
    cuda->needs_warm_up |= cuda->capturing && !has_run;
    return cuda->capturing && cuda->needs_warm_up;
}

/* Warns that a slower way was taken, as in "cuBLASLt refused ..., so a plain kernel runs instead".
 * Each format, which must be a literal, is reported once for a device. */
UA_PRINTF(2, 3) static inline void ua_cuda_slow_path(ua_cuda *cuda, const char *format, ...)
{
    for (const char *&said : cuda->slow_paths) {
        if (said == format)
            return;
        if (said)
            continue;
        said = format;
        ua_error warning;
        va_list arguments;
        va_start(arguments, format);
        ua_error_vset(&warning, UA_ERROR_DEVICE, format, arguments);
        va_end(arguments);
        return ua_warn(cuda->device.warnings, "GPU %d: %s", cuda->index, warning.message);
    }
}

struct ua_grid {
    dim3 blocks, threads;
    int64_t shared_bytes;
    const char *caller; /* for the message, should the launch fail */

    ua_grid(dim3 grid, dim3 block, int64_t shared = 0, const char *name = __builtin_FUNCTION())
        : blocks(grid), threads(block), shared_bytes(shared), caller(name)
    {
    }
};

static inline int64_t ua_element_bytes(ua_array array)
{
    return array.data ? ua_dtype_bytes(array.type) : 0;
}

template <class T> static int64_t ua_element_bytes(const T *buffer)
{
    return buffer ? sizeof(T) : 0;
}

/* The bytes of `count` elements in each of the buffers, not counting those that are absent. */
template <class... Buffers> static int64_t ua_bytes(int64_t count, Buffers... buffers)
{
    return count * (... + ua_element_bytes(buffers));
}

static inline ua_launch_cost ua_cost_of(ua_launch_kind kind, int64_t bytes)
{
    return {kind, bytes, 0, UA_UNIT_F32};
}

/* ua_launch(cuda, ua_cost_of(kind, bytes), kernel, {blocks, threads, shared_bytes}, arguments...)
 * A GPU ignores the cost, and a dry run (kernels/dry_run.h) ignores all else. */
#ifdef UA_DRY_RUN
void ua_report_launch(ua_cuda *cuda, ua_launch_cost cost);
#define ua_launch(cuda, cost, ...) ua_report_launch(cuda, cost)
#else
/* Whether `status` is a success. If not, the device fails with a message that names `what`. */
bool ua_cuda_check(ua_cuda *cuda, cudaError_t status, const char *what);
#define UA_CUDA(cuda, function, ...) ua_cuda_check(cuda, function(__VA_ARGS__), #function)

/* In a fork of the process that opened the GPU, no call of the driver is safe. */
static inline bool ua_cuda_inherited(const ua_cuda *cuda)
{
    return cuda->forks != ua_fork_count();
}

/* Makes the GPU the calling thread's current one. False once the device has failed. */
bool ua_cuda_ready(ua_cuda *cuda);

template <class... Parameters, class... Arguments>
static void ua_launch(ua_cuda *cuda, ua_launch_cost, void (*kernel)(Parameters...), ua_grid grid,
                      const Arguments &...arguments)
{
    constexpr int64_t shared_without_asking = 48 << 10;
    if (!ua_cuda_ready(cuda))
        return;
    /* The limit is the kernel's, not this launch's. A lower one than before could be too low for a
     * launch that is in a graph already, or on another thread. */
    if (grid.shared_bytes > shared_without_asking &&
        !UA_CUDA(cuda, cudaFuncSetAttribute, kernel, cudaFuncAttributeMaxDynamicSharedMemorySize,
                 cuda->max_shared_bytes))
        return;
    cudaLaunchConfig_t config = {};
    config.gridDim = grid.blocks;
    config.blockDim = grid.threads;
    config.dynamicSmemBytes = size_t(grid.shared_bytes);
    config.stream = cuda->stream;
    ua_cuda_check(cuda, cudaLaunchKernelEx(&config, kernel, arguments...), grid.caller);
}
#endif

/* Whether `bytes`, a power of two, divides every address. It divides NULL. */
template <class... Pointers> static bool ua_aligned(int64_t bytes, Pointers... pointers)
{
    return (... | reinterpret_cast<uintptr_t>(pointers)) % uintptr_t(bytes) == 0;
}

#endif
