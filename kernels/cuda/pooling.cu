/* Pooling and the spatial softmax. A thread takes one channel, so a warp reads consecutive ones. */
#include "kernels/cuda/kernel.cuh"

UA_FORMULA float ua_read(ua_array from, int64_t at, int64_t)
{
    return ua_get(from, at);
}

UA_FORMULA void ua_write(ua_array to, int64_t at, float x, int64_t)
{
    ua_set(to, at, x);
}

#include "kernels/pooling.h"

/* Element `at` of images [.., height, width, channels]. */
UA_DEVICE ua_place place_of(int64_t at, int64_t height, int64_t width, int64_t channels)
{
    const int64_t pixel = at / channels, row = pixel / width;
    return {row / height, row % height, pixel % width, at % channels, 1};
}

static __global__ void __launch_bounds__(UA_BLOCK)
    pooling_kernel(ua_pooling_args args, int64_t count)
{
    const ua_conv_geometry &g = args.geometry;
    for (int64_t at : ua_across_grid(count))
        ua_pool_at(&args, place_of(at, g.out_height, g.out_width, g.in_channels));
}

static ua_launch_cost cost_of(const ua_pooling_args &args)
{
    const ua_conv_geometry &g = args.geometry;
    const int64_t planes = g.batch * g.in_channels, windows = planes * g.out_height * g.out_width;
    const int64_t images =
        ua_bytes(planes * g.in_height * g.in_width, args.x) + ua_bytes(windows, args.y);
    return ua_cost_of(UA_LAUNCH_REDUCE,
                      (1 + args.tangents) * images + ua_bytes(windows, args.chosen));
}

void ua_cuda_pooling(ua_device *device, const ua_pooling_args *args)
{
    ua_cuda *cuda = ua_cuda_of(device);
    const ua_conv_geometry &g = args->geometry;
    int64_t count = (1 + args->tangents) * g.batch * g.out_height * g.out_width * g.in_channels;
    ua_launch(cuda, cost_of(*args), pooling_kernel, ua_grid_of(cuda, count), *args, count);
}

static __global__ void __launch_bounds__(UA_BLOCK)
    pooling_grad_kernel(ua_pooling_args args, int64_t count)
{
    const ua_conv_geometry &g = args.geometry;
    for (int64_t at : ua_across_grid(count)) {
        const ua_place place = place_of(at, g.in_height, g.in_width, g.in_channels);
        ua_pool_grad_at(&args, place, ua_readers_of(&g, place.row, place.col));
    }
}

void ua_cuda_pooling_grad(ua_device *device, const ua_pooling_args *args)
{
    ua_cuda *cuda = ua_cuda_of(device);
    const ua_conv_geometry &g = args->geometry;
    int64_t count = g.batch * g.in_height * g.in_width * g.in_channels;
    ua_launch(cuda, cost_of(*args), pooling_grad_kernel, ua_grid_of(cuda, count), *args, count);
}

UA_DEVICE ua_place channel_of(int64_t at, int64_t channels)
{
    return {at / channels, 0, 0, at % channels, 1};
}

static __global__ void __launch_bounds__(UA_BLOCK)
    keypoints_kernel(ua_keypoints_args args, int64_t count)
{
    for (int64_t at : ua_across_grid(count)) {
        const ua_point point = ua_keypoint_at(&args, channel_of(at, args.channels));
        args.y[2 * at] = point.across;
        args.y[2 * at + 1] = point.down;
    }
}

static ua_launch_cost cost_of(const ua_keypoints_args &args)
{
    const int64_t plane = ua_bytes(args.height * args.width, args.x, args.dx) + ua_bytes(2, args.y);
    return ua_cost_of(UA_LAUNCH_REDUCE, (1 + args.tangents) * args.batch * args.channels * plane);
}

void ua_cuda_keypoints(ua_device *device, const ua_keypoints_args *args)
{
    ua_cuda *cuda = ua_cuda_of(device);
    int64_t count = (1 + args->tangents) * args->batch * args->channels;
    ua_launch(cuda, cost_of(*args), keypoints_kernel, ua_grid_of(cuda, count), *args, count);
}

static __global__ void __launch_bounds__(UA_BLOCK) keypoints_grad_kernel(ua_keypoints_args args)
{
    for (int64_t at : ua_across_grid(args.batch * args.channels))
        ua_keypoint_grad_at(&args, channel_of(at, args.channels),
                            {args.y[2 * at], args.y[2 * at + 1]});
}

void ua_cuda_keypoints_grad(ua_device *device, const ua_keypoints_args *args)
{
    ua_cuda *cuda = ua_cuda_of(device);
    ua_launch(cuda, cost_of(*args), keypoints_grad_kernel,
              ua_grid_of(cuda, args->batch * args->channels), *args);
}
