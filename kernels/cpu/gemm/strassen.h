/* Large products in seven eighths of the multiplications. terms.h has the method. */
#ifndef UA_KERNELS_CPU_GEMM_STRASSEN_H
#define UA_KERNELS_CPU_GEMM_STRASSEN_H

#include "kernels/cpu/gemm/gemm.h"

/* For a product with the plain multiplier: whether its shape repays the sums. */
bool ISA(ua_suits_strassen)(const ua_cpu *cpu, const ua_product *product);
void ISA(ua_strassen_plan)(ua_device *device, const ua_product *product);
void ISA(ua_strassen)(ua_device *device, const ua_product *product);

#endif
