/* Element types. Compiles as C and CUDA. */
#ifndef UA_CORE_DTYPE_H
#define UA_CORE_DTYPE_H

#include <string.h>

#include "core/base.h"

typedef enum { UA_F32, UA_BF16, UA_I32 } ua_dtype;

/* The upper half of an f32. */
typedef uint16_t ua_bf16;

UA_SHARED int64_t ua_dtype_bytes(ua_dtype type)
{
    return type == UA_BF16 ? 2 : 4;
}

static inline const char *ua_dtype_name(ua_dtype type)
{
    return type == UA_F32 ? "f32" : type == UA_BF16 ? "bf16" : "i32";
}

UA_SHARED float ua_from_bf16(ua_bf16 upper)
{
    uint32_t bits = (uint32_t)upper << 16;
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

/* Rounds to nearest, ties to even. A NaN stays a NaN. */
UA_SHARED ua_bf16 ua_to_bf16(float value)
{
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    if ((bits & 0x7fffffffU) > 0x7f800000U)
        return 0x7fc0;
    return (ua_bf16)((bits + 0x7fffU + ((bits >> 16) & 1U)) >> 16);
}

#endif
