/* GEMMs on cuBLASLt, in row-major terms. */
#ifndef UA_KERNELS_CUDA_CUBLAS_CUH
#define UA_KERNELS_CUDA_CUBLAS_CUH

#include "kernels/cuda/device.cuh"

/* The alignment, in bytes, that its fastest kernels need. An epilogue's vector must have it, since
 * no preference covers that, and kernels are known to fault on less. */
constexpr int UA_CUBLAS_ALIGNMENT = 16;

enum ua_cublas_epilogue {
    UA_CUBLAS_PLAIN,
    UA_CUBLAS_BIAS,      /* d += vector [n] */
    UA_CUBLAS_BIAS_GELU, /* that, and then d = GELU(d), in its form with tanh */
};

/* d [m, n] = a [m, k] b [k, n], plus a residual if asked for; and then the epilogue. */
struct ua_cublas_problem {
    int64_t m, n, k;
    ua_dtype inputs, output; /* the vector and the residual have the output's type */
    int alignment;           /* bytes, of every address */
    ua_cublas_epilogue epilogue;
    int a_transposed, b_transposed, tf32, residual; /* as bool, they would leave padding */
};

struct ua_cublas_operands {
    const void *a, *b, *vector, *residual;
    void *d;
};

/* Whether cuBLASLt has a kernel for it. Its answer is kept. */
bool ua_cublas_plan(ua_cuda *cuda, const ua_cublas_problem &problem);
/* False if cuBLASLt refused and the caller must do the work another way. That is kept too. */
bool ua_cublas_run(ua_cuda *cuda, const ua_cublas_problem &problem, ua_cublas_operands operands);

/* plain_gemm.cu: the same without cuBLASLt, for a problem that has no residual and no epilogue. */
void ua_cuda_plain_gemm(ua_cuda *cuda, const ua_cublas_problem &problem,
                        ua_cublas_operands operands);

#endif
