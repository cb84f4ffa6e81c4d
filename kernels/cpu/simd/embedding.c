/* Features of numbers and of labels. */
#include "kernels/cpu/simd/simd.h"

INLINE vec frequencies_from(const ua_sinusoids_args *args, int64_t first)
{
    vec index = __builtin_convertvector(lane_numbers() + (int32_t)first, vec);
    return first_lanes(ua_frequency(args->log_first, args->log_step, index),
                       args->frequencies - first, 0);
}

static void sinusoid_rows(const void *job, ua_range rows, int thread)
{
    (void)thread;
    const ua_sinusoids_args args = *(const ua_sinusoids_args *)args_of(job);
    const int64_t count = args.frequencies, cos_at = args.sin_first ? count : 0,
                  sin_at = count - cos_at;
    for (int64_t i = 0; i < count; i += WIDTH) {
        vec frequency = frequencies_from(&args, i);
        for (int64_t row = rows.begin; row < rows.end; row++) {
            cos_and_sin wave = turn(args.x[row] * frequency);
            put(args.y, 2 * count * row + cos_at + i, wave.cos, count - i);
            put(args.y, 2 * count * row + sin_at + i, wave.sin, count - i);
            for (int component = 1; component <= args.tangents; component++) {
                int64_t stacked_row = component * args.rows + row;
                vec speed = args.x[stacked_row] * frequency;
                put(args.y, 2 * count * stacked_row + cos_at + i, -speed * wave.sin, count - i);
                put(args.y, 2 * count * stacked_row + sin_at + i, speed * wave.cos, count - i);
            }
        }
    }
}

void ISA(ua_cpu_sinusoids)(ua_device *device, const ua_sinusoids_args *args)
{
    ua_cpu_run(device, args->rows, 4 * args->frequencies, sinusoid_rows, args);
}

static void differentiate_sinusoid_rows(const void *job, ua_range rows, int thread)
{
    (void)thread;
    const ua_sinusoids_args args = *(const ua_sinusoids_args *)args_of(job);
    const int64_t count = args.frequencies, cos_at = args.sin_first ? count : 0,
                  sin_at = count - cos_at;
    for (int64_t row = rows.begin; row < rows.end; row++) {
        vec sum = splat(0);
        for (int64_t i = 0; i < count; i += WIDTH) {
            vec frequency = frequencies_from(&args, i);
            cos_and_sin wave = turn(args.x[row] * frequency);
            sum += frequency * (get(args.y, 2 * count * row + sin_at + i, count - i) * wave.cos -
                                get(args.y, 2 * count * row + cos_at + i, count - i) * wave.sin);
        }
        args.dx[row] = sum_of(sum);
    }
}

void ISA(ua_cpu_sinusoids_grad)(ua_device *device, const ua_sinusoids_args *args)
{
    ua_cpu_run(device, args->rows, 4 * args->frequencies, differentiate_sinusoid_rows, args);
}

static int64_t entry_of(const ua_embed_args *args, int64_t row)
{
    return args->index[row] < 0 ? args->entries - 1 : args->index[row];
}

static void embed_rows(const void *job, ua_range rows, int thread)
{
    (void)thread;
    const ua_embed_args *args = args_of(job);
    for (int64_t row = rows.begin; row < rows.end; row++)
        copy_run(floats(args->y + row * args->cols),
                 floats(args->table + entry_of(args, row) * args->cols), args->cols);
}

void ISA(ua_cpu_embed)(ua_device *device, const ua_embed_args *args)
{
    ua_cpu_run(device, args->rows, args->cols, embed_rows, args);
}

static void differentiate_entries(const void *job, ua_range entries, int thread)
{
    (void)thread;
    const ua_embed_args *args = args_of(job);
    const int64_t cols = args->cols;
    zero_run(floats(args->table + entries.begin * cols), (entries.end - entries.begin) * cols);
    for (int64_t row = 0; row < args->rows; row++) {
        int64_t entry = entry_of(args, row);
        for (int64_t i = 0; entry >= entries.begin && entry < entries.end && i < cols; i += WIDTH)
            add_to(args->table + entry * cols + i, load(args->y + row * cols + i, cols - i),
                   cols - i);
    }
}

void ISA(ua_cpu_embed_grad)(ua_device *device, const ua_embed_args *args)
{
    ua_cpu_run(device, args->entries, args->cols, differentiate_entries, args);
}
