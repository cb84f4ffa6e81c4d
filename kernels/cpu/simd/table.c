#include "kernels/cpu/simd/simd.h"

#define ENTRY(name, arguments) .name = ISA(ua_cpu_##name),
const ua_kernels ISA(ua_cpu_kernels) = {UA_CPU_ENTRIES(ENTRY)};
