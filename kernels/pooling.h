/* Pooling and the spatial softmax at one place, written once for the CPU and the GPU.
 *
 * The includer has included formulas.h, and defines two more functions of ua_real. Each moves one
 * value, or one for each of the `left` channels that fit:
 *
 *     ua_read(ua_array, at, left)      ua_write(ua_array, at, x, left) */
#ifndef UA_KERNELS_POOLING_H
#define UA_KERNELS_POOLING_H

#include "kernels/formulas.h"

/* Channels from `channel` on, of which `left` exist, at one pixel of one image. */
typedef struct {
    int64_t image, row, col, channel, left;
} ua_place;

/* Rows top .. bottom - 1 and columns left .. right - 1 of an image. */
typedef struct {
    int64_t top, bottom, left, right;
} ua_rectangle;

UA_FORMULA ua_array ua_f32_array(const float *data)
{
    ua_array array = {(void *)data, UA_F32};
    return array;
}

/* The input's pixels that an output pixel reads. */
UA_FORMULA ua_rectangle ua_window_of(const ua_conv_geometry *g, int64_t row, int64_t col)
{
    const int64_t top = row * g->stride - g->pad_top, left = col * g->stride - g->pad_left;
    ua_rectangle window = {ua_imax(top, 0), ua_imin(top + g->kernel_height, g->in_height),
                           ua_imax(left, 0), ua_imin(left + g->kernel_width, g->in_width)};
    return window;
}

/* The output's pixels that read an input pixel. */
UA_FORMULA ua_rectangle ua_readers_of(const ua_conv_geometry *g, int64_t row, int64_t col)
{
    const int64_t y = row + g->pad_top, x = col + g->pad_left;
    ua_rectangle window = {ua_ceil_div(ua_imax(y - g->kernel_height + 1, 0), g->stride),
                           ua_imin(y / g->stride + 1, g->out_height),
                           ua_ceil_div(ua_imax(x - g->kernel_width + 1, 0), g->stride),
                           ua_imin(x / g->stride + 1, g->out_width)};
    return window;
}

/* An input pixel's place in an output pixel's window, padding included, row by row. */
UA_FORMULA float ua_tap_of(const ua_conv_geometry *g, int64_t row, int64_t col, int64_t out_row,
                           int64_t out_col)
{
    return (float)((row + g->pad_top - out_row * g->stride) * g->kernel_width + col + g->pad_left -
                   out_col * g->stride);
}

/* What a mean multiplies its window's sum by. */
UA_FORMULA float ua_mean_weight(const ua_pooling_args *args, ua_rectangle w)
{
    return 1.0F / (float)(args->kind == UA_POOLING_MEAN
                              ? (w.bottom - w.top) * (w.right - w.left)
                              : args->geometry.kernel_height * args->geometry.kernel_width);
}

UA_FORMULA int64_t ua_input_at(const ua_conv_geometry *g, ua_place p, int64_t row, int64_t col)
{
    return ((p.image * g->in_height + row) * g->in_width + col) * g->in_channels + p.channel;
}

UA_FORMULA int64_t ua_output_at(const ua_conv_geometry *g, ua_place p, int64_t row, int64_t col)
{
    return ((p.image * g->out_height + row) * g->out_width + col) * g->in_channels + p.channel;
}

/* One output pixel's mean. Tangents count as further images. */
UA_FORMULA void ua_pool_mean(const ua_pooling_args *args, ua_place p, ua_rectangle w)
{
    const ua_conv_geometry *g = &args->geometry;
    ua_real sum = ua_splat(0.0F);
    for (int64_t row = w.top; row < w.bottom; row++)
        for (int64_t col = w.left; col < w.right; col++)
            sum += ua_read(args->x, ua_input_at(g, p, row, col), p.left);
    ua_write(args->y, ua_output_at(g, p, p.row, p.col), sum * ua_mean_weight(args, w), p.left);
}

/* One output pixel's maximum. For a tangent, its value where the primal has its maximum. */
UA_FORMULA void ua_pool_max(const ua_pooling_args *args, ua_place p, ua_rectangle w)
{
    const ua_conv_geometry *g = &args->geometry;
    ua_place primal = p;
    while (primal.image >= g->batch)
        primal.image -= g->batch;
    ua_real largest = ua_read(args->x, ua_input_at(g, primal, w.top, w.left), p.left);
    ua_real y = ua_read(args->x, ua_input_at(g, p, w.top, w.left), p.left);
    ua_real chosen = ua_splat(ua_tap_of(g, w.top, w.left, p.row, p.col));
    for (int64_t row = w.top; row < w.bottom; row++)
        for (int64_t col = w.left; col < w.right; col++) {
            ua_real x = ua_read(args->x, ua_input_at(g, primal, row, col), p.left);
            ua_real own = ua_read(args->x, ua_input_at(g, p, row, col), p.left);
            ua_real tap = ua_splat(ua_tap_of(g, row, col, p.row, p.col));
            y = ua_if_less(largest, x, own, y);
            chosen = ua_if_less(largest, x, tap, chosen);
            largest = ua_if_less(largest, x, x, largest);
            /* |x| > -1 fails only for a NaN, which no later value replaces. */
            y = ua_if_less(ua_splat(-1.0F), ua_abs(x), y, x);
            largest = ua_if_less(ua_splat(-1.0F), ua_abs(x), largest, x);
        }
    const int64_t at = ua_output_at(g, p, p.row, p.col);
    ua_write(args->y, at, y, p.left);
    if (args->chosen && p.image < g->batch)
        ua_write(ua_f32_array(args->chosen), at, chosen, p.left);
}

UA_FORMULA void ua_pool_at(const ua_pooling_args *args, ua_place p)
{
    const ua_rectangle window = ua_window_of(&args->geometry, p.row, p.col);
    if (args->kind == UA_POOLING_MAX)
        ua_pool_max(args, p, window);
    else
        ua_pool_mean(args, p, window);
}

/* One input pixel's cotangent, gathered from its readers so that no two places write one. */
UA_FORMULA void ua_pool_grad_at(const ua_pooling_args *args, ua_place p, ua_rectangle readers)
{
    const ua_conv_geometry *g = &args->geometry;
    ua_real sum = ua_splat(0.0F);
    for (int64_t row = readers.top; row < readers.bottom; row++)
        for (int64_t col = readers.left; col < readers.right; col++) {
            const int64_t at = ua_output_at(g, p, row, col);
            ua_real dy = ua_read(args->y, at, p.left);
            if (args->kind == UA_POOLING_MAX) {
                ua_real miss = ua_read(ua_f32_array(args->chosen), at, p.left) -
                               ua_tap_of(g, p.row, p.col, row, col);
                sum += ua_if_less(ua_abs(miss), ua_splat(0.5F), dy, ua_splat(0.0F));
            } else {
                sum += dy * ua_mean_weight(args, ua_window_of(g, row, col));
            }
        }
    ua_write(args->x, ua_input_at(g, p, p.row, p.col), sum, p.left);
}

typedef struct {
    ua_real across, down;
} ua_point;

/* A softmax over one image's pixels, and the mean position under it. */
typedef struct {
    ua_real largest, inverse_sum;
    ua_point mean;
} ua_spatial_softmax;

UA_FORMULA ua_real ua_position(int64_t index, int64_t size)
{
    return ua_splat(size > 1 ? (float)(2 * index - size + 1) / (float)(size - 1) : -1.0F);
}

/* A walk over the pixels that needs no division. */
typedef struct {
    int64_t index;
    int row, col;
} ua_pixel;

UA_FORMULA ua_pixel ua_next_pixel(const ua_keypoints_args *args, ua_pixel pixel)
{
    const bool wraps = pixel.col + 1 == args->width;
    ua_pixel next = {pixel.index + 1, pixel.row + wraps, wraps ? 0 : pixel.col + 1};
    return next;
}

UA_FORMULA int64_t ua_pixel_at(const ua_keypoints_args *args, ua_place p, int64_t pixel)
{
    return (p.image * args->height * args->width + pixel) * args->channels + p.channel;
}

UA_FORMULA ua_real ua_read_pixel(const ua_keypoints_args *args, ua_place p, int64_t pixel)
{
    return ua_read(ua_f32_array(args->x), ua_pixel_at(args, p, pixel), p.left);
}

UA_FORMULA ua_spatial_softmax ua_softmax_at(const ua_keypoints_args *args, ua_place p)
{
    const int64_t pixels = args->height * args->width;
    ua_real largest = ua_read_pixel(args, p, 0);
    for (int64_t pixel = 1; pixel < pixels; pixel++) {
        ua_real x = ua_read_pixel(args, p, pixel);
        largest = ua_if_less(largest, x, x, largest);
    }
    ua_real sum = ua_splat(0.0F), across = sum, down = sum;
    for (ua_pixel pixel = {0, 0, 0}; pixel.row < args->height; pixel = ua_next_pixel(args, pixel)) {
        ua_real weight = ua_exp(ua_read_pixel(args, p, pixel.index) - largest);
        sum += weight;
        across += weight * ua_position(pixel.col, args->width);
        down += weight * ua_position(pixel.row, args->height);
    }
    ua_real inverse = ua_reciprocal(sum);
    ua_spatial_softmax softmax = {largest, inverse, {across * inverse, down * inverse}};
    return softmax;
}

/* d mean / d x[pixel] = its probability times (its position - the mean) */
UA_FORMULA ua_point ua_keypoint_slope(const ua_keypoints_args *args, ua_place p,
                                      ua_spatial_softmax s, ua_pixel pixel)
{
    ua_real share = ua_exp(ua_read_pixel(args, p, pixel.index) - s.largest) * s.inverse_sum;
    ua_point slope = {share * (ua_position(pixel.col, args->width) - s.mean.across),
                      share * (ua_position(pixel.row, args->height) - s.mean.down)};
    return slope;
}

/* The keypoint of one image, or its tangent if the image is a tangent. */
UA_FORMULA ua_point ua_keypoint_at(const ua_keypoints_args *args, ua_place p)
{
    ua_place primal = p;
    primal.image %= args->batch;
    const ua_spatial_softmax softmax = ua_softmax_at(args, primal);
    if (p.image < args->batch)
        return softmax.mean;
    ua_point tangent = {ua_splat(0.0F), ua_splat(0.0F)};
    for (ua_pixel pixel = {0, 0, 0}; pixel.row < args->height; pixel = ua_next_pixel(args, pixel)) {
        const ua_point slope = ua_keypoint_slope(args, primal, softmax, pixel);
        ua_real direction = ua_read_pixel(args, p, pixel.index);
        tangent.across += slope.across * direction;
        tangent.down += slope.down * direction;
    }
    return tangent;
}

UA_FORMULA void ua_keypoint_grad_at(const ua_keypoints_args *args, ua_place p, ua_point dy)
{
    const ua_spatial_softmax softmax = ua_softmax_at(args, p);
    for (ua_pixel pixel = {0, 0, 0}; pixel.row < args->height; pixel = ua_next_pixel(args, pixel)) {
        const ua_point slope = ua_keypoint_slope(args, p, softmax, pixel);
        ua_write(ua_f32_array(args->dx), ua_pixel_at(args, p, pixel.index),
                 slope.across * dy.across + slope.down * dy.down, p.left);
    }
}

#endif
