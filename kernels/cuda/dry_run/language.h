/* Takes the place of cuda_runtime.h when the host's compiler builds the .cu files for a dry run.
 * Host code names a kernel only in ua_launch, which then drops it. So device code is parsed but
 * never emitted, and CUDA's built-ins need only declarations. A kernel that uses a new one adds it
 * here. */
#ifndef UA_KERNELS_CUDA_DRY_RUN_LANGUAGE_H
#define UA_KERNELS_CUDA_DRY_RUN_LANGUAGE_H

#include <stdint.h>

/* Every function that the .cu files share takes one of these types. Renaming them changes its
 * symbol, so that this build and nvcc's can be linked into one program. */
#define ua_device ua_dry_device
#define ua_cuda ua_dry_cuda
#define ua_grid ua_dry_grid

#define __global__ inline
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)

using cudaStream_t = void *;

struct dim3 {
    unsigned x, y, z;
    dim3(unsigned across = 1, unsigned down = 1) : x(across), y(down), z(1)
    {
    }
};
struct float2 {
    float x, y;
};
struct float4 {
    float x, y, z, w;
};
struct uint4 {
    unsigned x, y, z, w;
};
extern const dim3 threadIdx, blockIdx, blockDim, gridDim;

void __syncthreads();
void __syncwarp();
template <class T> T __shfl_sync(unsigned mask, T value, int lane);
template <class T> T __shfl_xor_sync(unsigned mask, T value, int distance);
template <class T> T __ldg(const T *address);
template <class T> T min(T a, T b);
float __uint_as_float(unsigned), __int_as_float(int);
unsigned __float_as_uint(float);
int __float_as_int(float);
#define rsqrtf(x) (1 / sqrtf(x))
#define sincospif(x, sine, cosine) sincosf(float(M_PI) * (x), sine, cosine)

/* instructions.cuh */
void *ua_shared_memory();
float ua_ex2(float), ua_rcp(float);
uint32_t ua_cvt_tf32(float), ua_cvt_bf16x2(float, float);
void ua_mma_bf16(...), ua_mma_tf32(...), ua_ldmatrix_x4(...), ua_ldmatrix_x4_trans(...);
void ua_cp_async_16(...), ua_cp_async_commit();
template <int PENDING> void ua_cp_async_wait();

#endif
