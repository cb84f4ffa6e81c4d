/* The arithmetic behind cuDNN's mock. */
#ifndef UA_TESTS_EMULATION_CONVOLUTION_H
#define UA_TESTS_EMULATION_CONVOLUTION_H

#include "tests/emulation/gemm.h"

namespace emulation
{

/* Its value is the index of what it writes, among x, w and y. */
enum class convolution_pass { data, filter, forward };

struct convolution_axis {
    int64_t in, out, kernel, pad, stride, dilation;
};

/* x [batch, in, in, in_channels], w [out_channels, kernel, kernel, in_channels] and
 * y [batch, out, out, out_channels], the height coming before the width. */
struct convolution {
    convolution_pass pass;
    int64_t batch, in_channels, out_channels;
    convolution_axis axes[2];

    int64_t patch_size() const
    {
        return axes[0].kernel * axes[1].kernel * in_channels;
    }

    int64_t weight_count() const
    {
        return out_channels * patch_size();
    }
};

/* The f32 sums for the array that the pass writes, from the other two. */
std::vector<float> convolve(const convolution &problem, const elements *x_w_y, bool tf32);

} // namespace emulation

#endif
