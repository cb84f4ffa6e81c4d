/* Device memory. */
#include "kernels/cuda/runtime.cuh"

/* Memory that is kept free. CUDA and its libraries load each kernel when it is first needed, graphs
 * take memory, and NCCL connects late: on a full GPU these would fail with errors that do not say
 * what to reduce. */
constexpr int64_t HEADROOM = 256 << 20;

void *ua_cuda_allocate(ua_device *device, int64_t bytes)
{
    ua_cuda *cuda = ua_cuda_of(device);
    if (bytes < 0 || !ua_cuda_ready(cuda) || bytes > ua_cuda_free_bytes(device))
        return nullptr;
    void *data = nullptr;
    cudaError_t status = cudaMalloc(&data, ua_imax(bytes, 1));
    if (status == cudaErrorMemoryAllocation) {
        (void)cudaGetLastError(); /* the caller may recover, so no error is left behind */
        return nullptr;
    }
    return ua_cuda_check(cuda, status, "cudaMalloc") ? data : nullptr;
}

/* Queued work may still use the memory, and cudaFree does not promise to wait for it. */
void ua_cuda_release(ua_device *device, void *data)
{
    ua_cuda *cuda = ua_cuda_of(device);
    if (!data || ua_cuda_inherited(cuda))
        return;
    UA_CUDA(cuda, cudaSetDevice, cuda->index);
    UA_CUDA(cuda, cudaStreamSynchronize, cuda->stream);
    UA_CUDA(cuda, cudaFree, data);
}

int64_t ua_cuda_free_bytes(ua_device *device)
{
    ua_cuda *cuda = ua_cuda_of(device);
    size_t available = 0, total = 0;
    bool known = ua_cuda_ready(cuda) && UA_CUDA(cuda, cudaMemGetInfo, &available, &total);
    return known ? ua_imax(int64_t(available) - HEADROOM, 0) : 0;
}

void *ua_cuda_allocate_for(ua_cuda *cuda, int64_t bytes, const char *purpose)
{
    void *data = ua_cuda_allocate(&cuda->device, bytes);
    if (!data)
        ua_device_fail(&cuda->device, UA_ERROR_MEMORY,
                       "GPU %d is out of memory: %s is free, and %s is needed for %s", cuda->index,
                       ua_bytes_text(ua_cuda_free_bytes(&cuda->device)).text,
                       ua_bytes_text(bytes).text, purpose);
    return data;
}

bool ua_cuda_reserve(ua_cuda *cuda, int64_t bytes)
{
    if (bytes > cuda->scratch_bytes && ua_cuda_ready(cuda)) {
        ua_cuda_release(&cuda->device, cuda->scratch);
        cuda->scratch = ua_cuda_allocate_for(cuda, bytes, "a layer's scratch: lower the batch");
        cuda->scratch_bytes = cuda->scratch ? bytes : 0;
    }
    return cuda->device.error.status == UA_OK;
}
