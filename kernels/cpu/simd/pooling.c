/* Pooling and the spatial softmax, with channels along the vector. */
#include "kernels/cpu/simd/simd.h"

#define ua_read get
#define ua_write put
#include "kernels/pooling.h"

static void pool_rows(const void *job, ua_range rows, int thread)
{
    (void)thread;
    const ua_pooling_args args = *(const ua_pooling_args *)args_of(job);
    const ua_conv_geometry *g = &args.geometry;
    for (int64_t row = rows.begin; row < rows.end; row++) {
        const int64_t image = row / g->out_height, y = row % g->out_height;
        for (int64_t x = 0; x < g->out_width; x++)
            for (int64_t c = 0; c < g->in_channels; c += WIDTH)
                ua_pool_at(&args, (ua_place){image, y, x, c, g->in_channels - c});
    }
}

void ISA(ua_cpu_pooling)(ua_device *device, const ua_pooling_args *args)
{
    const ua_conv_geometry *g = &args->geometry;
    ua_cpu_run(device, (1 + args->tangents) * g->batch * g->out_height,
               g->out_width * g->in_channels * g->kernel_height * g->kernel_width, pool_rows, args);
}

static void pool_grad_rows(const void *job, ua_range rows, int thread)
{
    (void)thread;
    const ua_pooling_args args = *(const ua_pooling_args *)args_of(job);
    const ua_conv_geometry *g = &args.geometry;
    for (int64_t row = rows.begin; row < rows.end; row++) {
        const int64_t image = row / g->in_height, y = row % g->in_height;
        for (int64_t x = 0; x < g->in_width; x++) {
            const ua_rectangle readers = ua_readers_of(g, y, x);
            for (int64_t c = 0; c < g->in_channels; c += WIDTH)
                ua_pool_grad_at(&args, (ua_place){image, y, x, c, g->in_channels - c}, readers);
        }
    }
}

void ISA(ua_cpu_pooling_grad)(ua_device *device, const ua_pooling_args *args)
{
    const ua_conv_geometry *g = &args->geometry;
    ua_cpu_run(device, g->batch * g->in_height, g->in_width * g->in_channels, pool_grad_rows, args);
}

static void find_keypoints(const void *job, ua_range images, int thread)
{
    (void)thread;
    const ua_keypoints_args *args = args_of(job);
    for (int64_t image = images.begin; image < images.end; image++)
        for (int64_t c = 0; c < args->channels; c += WIDTH) {
            const ua_place place = {image, .channel = c, .left = args->channels - c};
            const ua_point point = ua_keypoint_at(args, place);
            float *y = args->y + 2 * (image * args->channels + c);
            for (int i = 0; i < ua_imin(place.left, WIDTH); i++) {
                y[2 * i] = point.across[i];
                y[2 * i + 1] = point.down[i];
            }
        }
}

void ISA(ua_cpu_keypoints)(ua_device *device, const ua_keypoints_args *args)
{
    ua_cpu_run(device, (1 + args->tangents) * args->batch,
               args->height * args->width * args->channels, find_keypoints, args);
}

static void differentiate_keypoints(const void *job, ua_range images, int thread)
{
    (void)thread;
    const ua_keypoints_args *args = args_of(job);
    for (int64_t image = images.begin; image < images.end; image++)
        for (int64_t c = 0; c < args->channels; c += WIDTH) {
            const ua_place place = {image, .channel = c, .left = args->channels - c};
            const float *y = args->y + 2 * (image * args->channels + c);
            ua_point dy = {splat(0), splat(0)};
            for (int i = 0; i < ua_imin(place.left, WIDTH); i++) {
                dy.across[i] = y[2 * i];
                dy.down[i] = y[2 * i + 1];
            }
            ua_keypoint_grad_at(args, place, dy);
        }
}

void ISA(ua_cpu_keypoints_grad)(ua_device *device, const ua_keypoints_args *args)
{
    ua_cpu_run(device, args->batch, args->height * args->width * args->channels,
               differentiate_keypoints, args);
}
