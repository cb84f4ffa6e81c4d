/* The parts that a device is assembled from. Each _create fails the device if it cannot deliver,
 * and each _destroy takes whatever its _create left, or nothing. */
#ifndef UA_KERNELS_CUDA_RUNTIME_CUH
#define UA_KERNELS_CUDA_RUNTIME_CUH

#include <new>

#include "kernels/cuda/device.cuh"

/* memory.cu */
void *ua_cuda_allocate(ua_device *device, int64_t bytes);
void ua_cuda_release(ua_device *device, void *data);
int64_t ua_cuda_free_bytes(ua_device *device);
/* For the back end's own needs: NULL fails the device, with a message that names the purpose. */
void *ua_cuda_allocate_for(ua_cuda *cuda, int64_t bytes, const char *purpose);

/* uploads.cu */
void ua_uploads_create(ua_cuda *cuda);
void ua_uploads_destroy(ua_cuda *cuda);
void ua_cuda_upload(ua_device *device, void *to, const void *from, int64_t bytes);

/* replay.cu */
void ua_cuda_replay(ua_device *device, ua_recording **recording, ua_step *step, void *context);
void ua_cuda_forget(ua_device *device, ua_recording *recording);

/* cublas.cu and cudnn.cu */
void ua_cublas_create(ua_cuda *cuda);
void ua_cublas_destroy(ua_cuda *cuda);
void ua_cudnn_destroy(ua_cuda *cuda);

/* Host memory for one of the back end's objects; NULL fails the device. */
template <class T, class... Members> static T *ua_cuda_new(ua_cuda *cuda, Members... members)
{
    T *object = new (std::nothrow) T{members...};
    if (!object)
        ua_device_fail(&cuda->device, UA_ERROR_MEMORY, "out of host memory for the GPU's state");
    return object;
}

#endif
