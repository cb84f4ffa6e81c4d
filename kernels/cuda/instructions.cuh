/* Single PTX instructions, each behind a function. This is the only code that the emulated build
 * replaces. All need sm_80 or later.
 *
 * Fragments follow the PTX manual. With g = lane / 4 and t = lane % 4, an accumulator c[4] holds
 * (row g, columns 2t and 2t + 1), then the same of row g + 8. */
#ifndef UA_KERNELS_CUDA_INSTRUCTIONS_CUH
#define UA_KERNELS_CUDA_INSTRUCTIONS_CUH

#include <stdint.h>

#if !defined(UA_EMULATED) && !defined(UA_DRY_RUN)

#define UA_INSTRUCTION static __device__ __forceinline__

/* The block's dynamic shared memory, aligned to 16 bytes. */
UA_INSTRUCTION void *ua_shared_memory()
{
    extern __shared__ __align__(16) unsigned char ua_dynamic_shared[];
    return ua_dynamic_shared;
}

/* 2^x to 2 ulp; subnormal results become 0. */
UA_INSTRUCTION float ua_ex2(float x)
{
    float y;
    asm("ex2.approx.ftz.f32 %0, %1;" : "=f"(y) : "f"(x));
    return y;
}

/* 1 / x to 1 ulp; subnormals become 0. */
UA_INSTRUCTION float ua_rcp(float x)
{
    float y;
    asm("rcp.approx.ftz.f32 %0, %1;" : "=f"(y) : "f"(x));
    return y;
}

/* Rounds to 10 bits of mantissa, ties away from zero. */
UA_INSTRUCTION uint32_t ua_cvt_tf32(float x)
{
    uint32_t y;
    asm("cvt.rna.tf32.f32 %0, %1;" : "=r"(y) : "f"(x));
    return y;
}

/* Rounds two values to bf16, ties to even; `low` lands in the low half. */
UA_INSTRUCTION uint32_t ua_cvt_bf16x2(float low, float high)
{
    uint32_t y;
    asm("cvt.rn.bf16x2.f32 %0, %1, %2;" : "=r"(y) : "f"(high), "f"(low));
    return y;
}

/* c [16, 8] += a [16, 16] b [16, 8], over the warp. */
UA_INSTRUCTION void ua_mma_bf16(float (&c)[4], const uint32_t (&a)[4], uint32_t b0, uint32_t b1)
{
    asm("mma.sync.aligned.m16n8k16.row.col.f32.bf16.bf16.f32 "
        "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
        : "+f"(c[0]), "+f"(c[1]), "+f"(c[2]), "+f"(c[3])
        : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b0), "r"(b1));
}

/* c [16, 8] += a [16, 8] b [8, 8], over the warp. The low 13 bits of each input are ignored. */
UA_INSTRUCTION void ua_mma_tf32(float (&c)[4], const uint32_t (&a)[4], uint32_t b0, uint32_t b1)
{
    asm("mma.sync.aligned.m16n8k8.row.col.f32.tf32.tf32.f32 "
        "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
        : "+f"(c[0]), "+f"(c[1]), "+f"(c[2]), "+f"(c[3])
        : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b0), "r"(b1));
}

UA_INSTRUCTION uint32_t ua_shared_address(const void *pointer)
{
    return (uint32_t)__cvta_generic_to_shared(pointer);
}

/* Loads four 8 x 8 matrices of 16-bit elements from shared memory. Lane l names the 16 aligned
 * bytes of row l % 8 of matrix l / 8, and r[i] receives word t of row g of matrix i. */
UA_INSTRUCTION void ua_ldmatrix_x4(uint32_t (&r)[4], const void *row)
{
    asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0, %1, %2, %3}, [%4];"
                 : "=r"(r[0]), "=r"(r[1]), "=r"(r[2]), "=r"(r[3])
                 : "r"(ua_shared_address(row))
                 : "memory");
}

/* Likewise, but r[i] receives column g of rows 2t and 2t + 1. */
UA_INSTRUCTION void ua_ldmatrix_x4_trans(uint32_t (&r)[4], const void *row)
{
    asm volatile("ldmatrix.sync.aligned.m8n8.x4.trans.shared.b16 {%0, %1, %2, %3}, [%4];"
                 : "=r"(r[0]), "=r"(r[1]), "=r"(r[2]), "=r"(r[3])
                 : "r"(ua_shared_address(row))
                 : "memory");
}

/* Starts to copy 16 aligned bytes from global to shared memory. Only the first `bytes` are read;
 * the rest become 0. */
UA_INSTRUCTION void ua_cp_async_16(void *to, const void *from, int bytes)
{
    asm volatile("cp.async.cg.shared.global [%0], [%1], 16, %2;"
                 :
                 : "r"(ua_shared_address(to)), "l"(__cvta_generic_to_global(from)), "r"(bytes)
                 : "memory");
}

/* Closes a group of this thread's copies. */
UA_INSTRUCTION void ua_cp_async_commit()
{
    asm volatile("cp.async.commit_group;" ::: "memory");
}

/* Waits until at most the newest PENDING of this thread's groups are under way. */
template <int PENDING> UA_INSTRUCTION void ua_cp_async_wait()
{
    asm volatile("cp.async.wait_group %0;" ::"n"(PENDING) : "memory");
}

#endif
#endif
