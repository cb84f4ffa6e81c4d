/* The arithmetic behind the doubles of cuBLASLt and cuDNN: number formats and a GEMM. */
#ifndef UA_TESTS_EMULATION_GEMM_H
#define UA_TESTS_EMULATION_GEMM_H

#include <cmath>
#include <vector>

#include "core/dtype.h"

namespace emulation
{

inline uint32_t bits_of(float value)
{
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

/* TF32 is an f32 without its low 13 bits. */
inline float truncated_to_tf32(uint32_t bits)
{
    float value;
    bits &= ~0x1fffU;
    memcpy(&value, &bits, sizeof value);
    return value;
}

/* To nearest, ties away from zero. */
inline float rounded_to_tf32(float value)
{
    return truncated_to_tf32(std::isnan(value) ? 0x7fffffffU : bits_of(value) + 0x1000U);
}

/* A buffer of f32 or bf16. */
struct elements {
    void *data;
    bool bf16;

    size_t element_bytes() const
    {
        return bf16 ? 2 : 4;
    }

    float operator[](int64_t i) const
    {
        return bf16 ? ua_from_bf16(static_cast<ua_bf16 *>(data)[i]) : static_cast<float *>(data)[i];
    }

    void set(int64_t i, float value) const
    {
        if (bf16)
            static_cast<ua_bf16 *>(data)[i] = ua_to_bf16(value);
        else
            static_cast<float *>(data)[i] = value;
    }
};

/* Element (i, j) is data[i row_stride + j column_stride]. */
struct matrix_view {
    const float *data;
    int64_t row_stride, column_stride;
};

/* The first `count` elements as f32, rounded to TF32 if asked. */
std::vector<float> widened(elements from, int64_t count, bool tf32);

/* c [m, n] += a [m, k] b [k, n], in f32. c is dense and row-major. */
void add_gemm(float *c, matrix_view a, matrix_view b, int64_t m, int64_t n, int64_t k);

} // namespace emulation

#endif
