/* With the patches of x laid out as a matrix [pixels of y, patch], each pass is one GEMM. */
#include "tests/emulation/convolution.h"

using namespace emulation;

namespace
{

constexpr int64_t pixels_at_once = 256;

/* Adds x to the patches of `count` pixels of y from `first` on, or the patches to x. */
void add_between(const convolution &problem, int64_t first, int64_t count, float *x, float *patches,
                 bool to_patches)
{
    const convolution_axis &down = problem.axes[0], &across = problem.axes[1];
    int64_t channels = problem.in_channels;
    for (int64_t pixel = first; pixel < first + count; pixel++) {
        int64_t image = pixel / across.out / down.out;
        int64_t top = pixel / across.out % down.out * down.stride - down.pad;
        int64_t left = pixel % across.out * across.stride - across.pad;
        for (int64_t i = 0; i < down.kernel; i++)
            for (int64_t j = 0; j < across.kernel; j++, patches += channels) {
                int64_t row = top + i * down.dilation, column = left + j * across.dilation;
                if (row < 0 || row >= down.in || column < 0 || column >= across.in)
                    continue;
                float *source = x + ((image * down.in + row) * across.in + column) * channels;
                float *to = to_patches ? patches : source, *from = to_patches ? source : patches;
                for (int64_t c = 0; c < channels; c++)
                    to[c] += from[c];
            }
    }
}

} // namespace

std::vector<float> emulation::convolve(const convolution &problem, const elements *x_w_y, bool tf32)
{
    const convolution_axis &down = problem.axes[0], &across = problem.axes[1];
    int64_t pixels = problem.batch * down.out * across.out;
    int64_t patch = problem.patch_size(), channels = problem.out_channels;
    const int64_t counts[3] = {problem.batch * down.in * across.in * problem.in_channels,
                               problem.weight_count(), pixels * channels};
    int written = int(problem.pass);
    std::vector<float> values[3], patches;
    for (int i = 0; i < 3; i++)
        values[i] = i == written ? std::vector<float>(size_t(counts[i]))
                                 : widened(x_w_y[i], counts[i], tf32);

    float *x = values[0].data(), *w = values[1].data();
    for (int64_t first = 0; first < pixels; first += pixels_at_once) {
        int64_t count = ua_imin(pixels_at_once, pixels - first);
        float *y = values[2].data() + first * channels;
        patches.assign(size_t(count * patch), 0);
        if (problem.pass == convolution_pass::data)
            add_gemm(patches.data(), {y, channels, 1}, {w, patch, 1}, count, patch, channels);
        add_between(problem, first, count, x, patches.data(),
                    problem.pass != convolution_pass::data);
        if (problem.pass == convolution_pass::forward)
            add_gemm(y, {patches.data(), patch, 1}, {w, 1, patch}, count, channels, patch);
        if (problem.pass == convolution_pass::filter)
            add_gemm(w, {y, 1, channels}, {patches.data(), patch, 1}, channels, patch, count);
    }
    return values[written];
}
