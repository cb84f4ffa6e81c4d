/* Large GEMMs by one level of Strassen's method, in seven eighths of the multiplications.
 * strassen_operands.h has the equations. */
#ifndef UA_KERNELS_CPU_GEMM_STRASSEN_H
#define UA_KERNELS_CPU_GEMM_STRASSEN_H

#include "kernels/cpu/gemm/gemm.h"

/* For a GEMM with the f32 micro-kernel: whether it is large enough to repay the extra additions. */
bool ISA(ua_suits_strassen)(const ua_cpu *cpu, const ua_gemm *gemm);
void ISA(ua_strassen_plan)(ua_device *device, const ua_gemm *gemm);
void ISA(ua_strassen)(ua_device *device, const ua_gemm *gemm);

#endif
