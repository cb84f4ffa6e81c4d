/* Opening and closing a GPU, and its two tables. */
#include <nvtx3/nvToolsExt.h>
#include <stdio.h>

#include "kernels/cuda/library.cuh"

#ifndef UA_CUDA_TARGETS
#define UA_CUDA_TARGETS "emulation"
#endif

constexpr int OLDEST_CAPABILITY = 80; /* bf16 on tensor cores, and asynchronous copies */

#define FORK_ADVICE                                                                                \
    "CUDA does not survive a fork, so fork before a GPU is used, or start a new program (in "      \
    "Python, with multiprocessing's \"spawn\")"

bool ua_cuda_check(ua_cuda *cuda, cudaError_t status, const char *what)
{
    if (status == cudaSuccess)
        return true;
    if (status == cudaErrorStreamCaptureInvalidated && cuda->needs_warm_up)
        return false; /* a library's refusal spoilt a capture, which is being dropped anyway */
    const char *advice = status == cudaErrorNoKernelImageForDevice
                             ? ": this uaflow has code for " UA_CUDA_TARGETS
                               "; build it again with CUDA_ARCHS=native"
                             : "";
    ua_device_fail(&cuda->device,
                   status == cudaErrorMemoryAllocation ? UA_ERROR_MEMORY : UA_ERROR_DEVICE,
                   "GPU %d: %s: %s (%s)%s", cuda->index, what, cudaGetErrorString(status),
                   cudaGetErrorName(status), advice);
    return false;
}

bool ua_cuda_ready(ua_cuda *cuda)
{
    if (ua_cuda_inherited(cuda))
        ua_device_fail(&cuda->device, UA_ERROR_DEVICE,
                       "GPU %d was opened before this process was forked: " FORK_ADVICE,
                       cuda->index);
    return cuda->device.error.status == UA_OK && UA_CUDA(cuda, cudaSetDevice, cuda->index);
}

static void wait_for_queue(ua_device *device)
{
    ua_cuda *cuda = ua_cuda_of(device);
    if (ua_cuda_ready(cuda))
        UA_CUDA(cuda, cudaStreamSynchronize, cuda->stream);
}

static void download(ua_device *device, void *to, const void *from, int64_t bytes)
{
    ua_cuda *cuda = ua_cuda_of(device);
    if (bytes > 0 && ua_cuda_ready(cuda))
        UA_CUDA(cuda, cudaMemcpyAsync, to, from, bytes, cudaMemcpyDeviceToHost, cuda->stream);
    wait_for_queue(device);
}

static void copy(ua_device *device, void *to, const void *from, int64_t bytes)
{
    ua_cuda *cuda = ua_cuda_of(device);
    if (bytes > 0 && ua_cuda_ready(cuda))
        UA_CUDA(cuda, cudaMemcpyAsync, to, from, bytes, cudaMemcpyDeviceToDevice, cuda->stream);
}

static void zero(ua_device *device, void *to, int64_t bytes)
{
    ua_cuda *cuda = ua_cuda_of(device);
    if (bytes > 0 && ua_cuda_ready(cuda))
        UA_CUDA(cuda, cudaMemsetAsync, to, 0, bytes, cuda->stream);
}

static void destroy(ua_device *device)
{
    ua_cuda *cuda = ua_cuda_of(device);
    if (cuda->stream && !ua_cuda_inherited(cuda)) { /* the stream is created first */
        UA_CUDA(cuda, cudaSetDevice, cuda->index);
        UA_CUDA(cuda, cudaStreamSynchronize, cuda->stream);
        ua_cudnn_destroy(cuda);
        ua_cublas_destroy(cuda);
        ua_uploads_destroy(cuda);
        ua_cuda_release(device, cuda->scratch);
        ua_cuda_release(device, cuda->workspace);
        UA_CUDA(cuda, cudaStreamDestroy, cuda->stream);
    }
    delete cuda;
}

static constexpr ua_runtime runtime = {
    .destroy = destroy,
    .allocate = ua_cuda_allocate,
    .release = ua_cuda_release,
    .free_bytes = ua_cuda_free_bytes,
    .upload = ua_cuda_upload,
    .download = download,
    .copy = copy,
    .zero = zero,
    .wait = wait_for_queue,
    .replay = ua_cuda_replay,
    .forget = ua_cuda_forget,
    .range_begin = [](ua_device *, const char *name) { nvtxRangePushA(name); },
    .range_end = [](ua_device *) { nvtxRangePop(); },
};

static constexpr ua_kernels kernels = {UA_ENTRIES(UA_CUDA_ENTRY)};

static ua_status explain_absence(cudaError_t status, ua_error *error)
{
    if (status == cudaErrorInitializationError && ua_is_a_fork())
        return ua_fail(error, UA_ERROR_DEVICE,
                       "the NVIDIA driver cannot start in this forked process: " FORK_ADVICE);
    int driver = 0;
    if (cudaDriverGetVersion(&driver) != cudaSuccess || driver == 0)
        return ua_fail(error, UA_ERROR_DEVICE,
                       "no NVIDIA driver was found (libcuda.so.1): install one");
    if (status == cudaErrorInsufficientDriver)
        return ua_fail(error, UA_ERROR_DEVICE,
                       "the NVIDIA driver supports CUDA %d.%d, and this uaflow needs CUDA %d: "
                       "update the driver, or build with an older toolkit",
                       driver / 1000, driver % 1000 / 10, CUDART_VERSION / 1000);
    return ua_fail(error, UA_ERROR_DEVICE,
                   "the NVIDIA driver offers no GPU (%s): check nvidia-smi and "
                   "CUDA_VISIBLE_DEVICES",
                   cudaGetErrorString(status));
}

static void open_gpu(ua_cuda *cuda)
{
    cudaDeviceProp gpu;
    if (!ua_cuda_ready(cuda) || !UA_CUDA(cuda, cudaGetDeviceProperties, &gpu, cuda->index))
        return;
    static_assert(sizeof gpu.uuid == sizeof cuda->device.uuid);
    memcpy(cuda->device.uuid, &gpu.uuid, sizeof gpu.uuid);
    cuda->capability = 10 * gpu.major + gpu.minor;
    cuda->multiprocessors = gpu.multiProcessorCount;
    cuda->max_shared_bytes = int(gpu.sharedMemPerBlockOptin);
    snprintf(cuda->device.description, sizeof cuda->device.description,
             "GPU %d, %.96s, sm_%d, %s%s", cuda->index, gpu.name, cuda->capability,
             ua_bytes_text(int64_t(gpu.totalGlobalMem)).text, cuda->device.tf32 ? ", TF32" : "");
    if (cuda->capability < OLDEST_CAPABILITY)
        return ua_device_fail(&cuda->device, UA_ERROR_DEVICE,
                              "%s has compute capability %d.%d, and uaflow needs 8.0 (Ampere) or "
                              "later: use a newer GPU",
                              gpu.name, gpu.major, gpu.minor);
    if (!UA_CUDA(cuda, cudaStreamCreateWithFlags, &cuda->stream, cudaStreamNonBlocking))
        return;
    cuda->workspace = ua_cuda_allocate_for(cuda, UA_CUDA_WORKSPACE, "the kernels' workspace");
    ua_uploads_create(cuda);
    ua_cublas_create(cuda);
}

int ua_cuda_count(void)
{
    int count = 0;
    return cudaGetDeviceCount(&count) == cudaSuccess ? count : 0;
}

ua_status ua_cuda_create(const ua_device_options *options, ua_device **device, ua_error *error)
{
    int count = 0;
    cudaError_t counted = cudaGetDeviceCount(&count);
    if (counted != cudaSuccess || count == 0)
        return explain_absence(counted, error);
    const int index = options->index_wraps ? options->index % count : options->index;
    if (index < 0 || index >= count)
        return ua_fail(error, UA_ERROR_DEVICE, "there is no GPU %d: the driver offers %d",
                       options->index, count);
    ua_cuda *cuda = new (std::nothrow) ua_cuda{};
    if (!cuda)
        return ua_fail_memory(error, "the GPU's state");
    cuda->device.kind = UA_DEVICE_CUDA;
    cuda->device.runtime = &runtime;
    cuda->device.kernels = &kernels;
    cuda->index = index;
    cuda->forks = ua_fork_count();
    cuda->device.tf32 = options->tf32;
    cuda->device.strict_f32_is_slow = !options->tf32;
    cuda->device.warnings = options->warnings;
    open_gpu(cuda);

    ua_status status = ua_device_wait(&cuda->device, error);
    if (status == UA_OK)
        *device = &cuda->device;
    else
        destroy(&cuda->device);
    return status;
}

void ua_cuda_describe(char *text, size_t size)
{
    char driver[512], cublas[1024], cudnn[1024] = "built without cuDNN";
    ua_driver_describe(driver, sizeof driver);
    ua_library_describe(UA_LIBRARY_CUBLAS, cublas, sizeof cublas);
#ifdef UA_WITH_CUDNN
    ua_library_describe(UA_LIBRARY_CUDNN, cudnn, sizeof cudnn);
#endif
    snprintf(text, size, "%s (GPUs here: %d); CUDA %d.%d\ndriver: %s\ncublasLt: %s\ncudnn: %s",
             UA_CUDA_TARGETS, ua_cuda_count(), CUDART_VERSION / 1000, CUDART_VERSION % 1000 / 10,
             driver, cublas, cudnn);
}
