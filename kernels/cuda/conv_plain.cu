/* The three passes of a convolution without cuDNN. One thread sums each element of the result in
 * f32, in a fixed order. Neighbouring threads take neighbouring channels. */
#include "kernels/cuda/cudnn.cuh"
#include "kernels/cuda/kernel.cuh"

struct plain_conv {
    ua_conv_problem p;
    ua_array x, w, y;
};

/* The dot product of a[a_at + i] and b[b_at + i b_step], over i < count. */
UA_DEVICE float dot(ua_array a, int64_t a_at, ua_array b, int64_t b_at, int64_t b_step,
                    int64_t count)
{
    float sum = 0;
    for (int64_t i = 0; i < count; i++)
        sum += ua_get(a, a_at + i) * ua_get(b, b_at + i * b_step);
    return sum;
}

/* y[image, row, col, out] sums x w over the taps that fall inside x, and over `in`. */
UA_DEVICE float forward_at(const plain_conv &c, int64_t at)
{
    const ua_conv_problem &p = c.p;
    const int64_t out = at % p.out_channels, pixel = at / p.out_channels;
    const int64_t line = pixel / p.out_width, image = line / p.out_height;
    const int64_t top = line % p.out_height * p.stride - p.pad_top;
    const int64_t left = pixel % p.out_width * p.stride - p.pad_left;
    float sum = 0;
    for (int64_t i = ua_imax(-top, 0); i < ua_imin(p.kernel_height, p.in_height - top); i++)
        for (int64_t j = ua_imax(-left, 0); j < ua_imin(p.kernel_width, p.in_width - left); j++) {
            const int64_t source = (image * p.in_height + top + i) * p.in_width + left + j;
            const int64_t tap = (out * p.kernel_height + i) * p.kernel_width + j;
            sum += dot(c.x, source * p.in_channels, c.w, tap * p.in_channels, 1, p.in_channels);
        }
    return sum;
}

/* x[image, row, col, in] sums y w over the pixels of y whose windows hold it, and over `out`. */
UA_DEVICE float input_grad_at(const plain_conv &c, int64_t at)
{
    const ua_conv_problem &p = c.p;
    const int64_t in = at % p.in_channels, pixel = at / p.in_channels;
    const int64_t line = pixel / p.in_width, image = line / p.in_height;
    const int64_t row = line % p.in_height + p.pad_top, col = pixel % p.in_width + p.pad_left;
    const int64_t patch = p.kernel_height * p.kernel_width * p.in_channels;
    float sum = 0;
    for (int64_t y_row = ua_imin(row / p.stride, p.out_height - 1), i = row - y_row * p.stride;
         y_row >= 0 && i < p.kernel_height; y_row--, i += p.stride)
        for (int64_t y_col = ua_imin(col / p.stride, p.out_width - 1), j = col - y_col * p.stride;
             y_col >= 0 && j < p.kernel_width; y_col--, j += p.stride) {
            const int64_t source = (image * p.out_height + y_row) * p.out_width + y_col;
            sum += dot(c.y, source * p.out_channels, c.w,
                       (i * p.kernel_width + j) * p.in_channels + in, patch, p.out_channels);
        }
    return sum;
}

/* w[out, i, j, in] sums x y over all pixels. Each image is summed apart, to keep roundings small.
 */
UA_DEVICE float weights_grad_at(const plain_conv &c, int64_t at)
{
    const ua_conv_problem &p = c.p;
    const int64_t in = at % p.in_channels, tap = at / p.in_channels;
    const int64_t out = tap / p.kernel_width / p.kernel_height;
    const int64_t down = tap / p.kernel_width % p.kernel_height - p.pad_top;
    const int64_t right = tap % p.kernel_width - p.pad_left;
    float sum = 0;
    for (int64_t image = 0; image < p.batch; image++) {
        float of_image = 0;
        for (int64_t y_row = 0; y_row < p.out_height; y_row++)
            for (int64_t y_col = 0; y_col < p.out_width; y_col++) {
                const int64_t row = y_row * p.stride + down, col = y_col * p.stride + right;
                const int64_t x = (image * p.in_height + row) * p.in_width + col;
                const int64_t y = (image * p.out_height + y_row) * p.out_width + y_col;
                if (row >= 0 && row < p.in_height && col >= 0 && col < p.in_width)
                    of_image +=
                        ua_get(c.x, x * p.in_channels + in) * ua_get(c.y, y * p.out_channels + out);
            }
        sum += of_image;
    }
    return sum;
}

static __global__ void __launch_bounds__(UA_BLOCK) plain_conv_kernel(plain_conv c, int64_t count)
{
    for (int64_t at : ua_across_grid(count)) {
        if (c.p.pass == UA_CONV_FORWARD)
            ua_set(c.y, at, forward_at(c, at));
        else if (c.p.pass == UA_CONV_INPUT_GRAD)
            ua_set(c.x, at, input_grad_at(c, at));
        else
            ua_set(c.w, at, weights_grad_at(c, at));
    }
}

void ua_plain_conv(ua_cuda *cuda, const ua_conv_problem &p, ua_conv_operands operands)
{
    const plain_conv c = {p, {operands.x, p.type}, {operands.w, p.type}, {operands.y, p.type}};
    const int64_t count = p.pass == UA_CONV_FORWARD      ? p.y_count()
                          : p.pass == UA_CONV_INPUT_GRAD ? p.x_count()
                                                         : p.w_count();
    ua_launch(cuda, ua_conv_cost(p, UA_UNIT_F32), plain_conv_kernel, ua_grid_of(cuda, count), c,
              count);
}
