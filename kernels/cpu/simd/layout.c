/* Kernels that move elements: transposes, strided copies, joins and resampling. */
#include "kernels/cpu/simd/simd.h"

/* Rows and columns past `rows` and `cols` are not read, and count as zeros. */
INLINE void transpose_square(ua_array to, int64_t to_stride, ua_array from, int64_t from_stride,
                             int64_t rows, int64_t cols, bool padded)
{
    vec square[WIDTH];
    UNROLL
    for (int i = 0; i < WIDTH; i++)
        square[i] = i < rows ? get(from, i * from_stride, cols) : splat(0);
    transpose(square);
    UNROLL
    for (int i = 0; i < WIDTH; i++)
        if (i < cols)
            put(to, i * to_stride, square[i], padded ? WIDTH : rows);
}

INLINE void transpose_squares(ua_array to, int64_t to_stride, ua_array from, int64_t from_stride,
                              int64_t rows, int64_t cols, bool padded)
{
    for (int64_t row = 0; row < rows; row += WIDTH)
        for (int64_t col = 0; col < cols; col += WIDTH) {
            const ua_array target = advanced(to, col * to_stride + row);
            const ua_array source = advanced(from, row * from_stride + col);
            if (row + WIDTH <= rows && col + WIDTH <= cols)
                transpose_square(target, to_stride, source, from_stride, WIDTH, WIDTH, true);
            else
                transpose_square(target, to_stride, source, from_stride, rows - row, cols - col,
                                 padded);
        }
}

void ISA(ua_transpose)(ua_array to, int64_t to_stride, ua_array from, int64_t from_stride,
                       int64_t rows, int64_t cols, bool padded)
{
    if (to.type == UA_F32 && from.type == UA_F32) /* a loop that need not test the types */
        transpose_squares(floats(to.data), to_stride, floats(from.data), from_stride, rows, cols,
                          padded);
    else
        transpose_squares(to, to_stride, from, from_stride, rows, cols, padded);
}

INLINE void copy_strided(ua_array to, ua_array from, int64_t count, int64_t stride)
{
    if (stride == 1 && count >= WIDTH) {
        copy_run(to, from, count);
        return;
    }
    for (int64_t i = 0; i < count; i++) {
        float value = from.type == UA_BF16 ? ua_from_bf16(((const ua_bf16 *)from.data)[i * stride])
                                           : ((const float *)from.data)[i * stride];
        if (to.type == UA_BF16)
            ((ua_bf16 *)to.data)[i] = ua_to_bf16(value);
        else
            ((float *)to.data)[i] = value;
    }
}

static int64_t gathered_count(const ua_gather_args *args)
{
    int64_t count = 1;
    for (int axis = 0; axis < args->rank; axis++)
        count *= args->dim[axis];
    return count;
}

/* Rows may be as short as a patch's side, so many are copied between two steps of the index. */
INLINE void copy_rows(ua_array to, ua_array from, int64_t rows, int64_t from_row, int64_t count,
                      int64_t stride)
{
    for (int64_t row = 0; row < rows; row++)
        copy_strided(advanced(to, row * count), advanced(from, row * from_row), count, stride);
}

static void gather_runs(const void *job, ua_range runs, int thread)
{
    (void)thread;
    const ua_gather_args args = *(const ua_gather_args *)args_of(job);
    const ua_range elements = elements_of(runs, gathered_count(&args));
    const int last = args.rank - 1, above = last > 0 ? last - 1 : 0;
    const int64_t width = args.dim[last];
    int64_t index[UA_GATHER_RANK] = {0}, from = 0;
    for (int64_t axis = last, rest = elements.begin; axis >= 0; rest /= args.dim[axis--]) {
        index[axis] = rest % args.dim[axis];
        from += index[axis] * args.stride[axis];
    }
    for (int64_t at = elements.begin; at < elements.end;) {
        const int64_t count = ua_imin(width - index[last], elements.end - at);
        const int64_t rows = last > 0 && count == width ? ua_imin(args.dim[above] - index[above],
                                                                  (elements.end - at) / width)
                                                        : 1;
        const ua_array to = advanced(args.y, at), source = advanced(args.x, from);
        if (to.type == UA_F32 && source.type == UA_F32) /* a loop that need not test the types */
            copy_rows(floats(to.data), floats(source.data), rows, args.stride[above], count,
                      args.stride[last]);
        else
            copy_rows(to, source, rows, args.stride[above], count, args.stride[last]);
        at += rows * count;
        index[above] += rows - 1;
        index[last] += count;
        from += (rows - 1) * args.stride[above] + count * args.stride[last];
        for (int axis = last; axis > 0 && index[axis] == args.dim[axis]; axis--) {
            from += args.stride[axis - 1] - args.dim[axis] * args.stride[axis];
            index[axis] = 0;
            index[axis - 1]++;
        }
    }
}

/* Axes of size 1 are dropped and neighbours that are contiguous merged, to lengthen the runs. */
void ISA(ua_cpu_gather)(ua_device *device, const ua_gather_args *args)
{
    ua_gather_args merged = {.rank = 1, .dim = {1}, .stride = {1}, .x = args->x, .y = args->y};
    for (int axis = 0; axis < args->rank; axis++) {
        int last = merged.rank - 1;
        if (args->dim[axis] == 1)
            continue;
        if (merged.dim[last] > 1 && merged.stride[last] != args->dim[axis] * args->stride[axis])
            merged.dim[last = merged.rank++] = 1;
        merged.dim[last] *= args->dim[axis];
        merged.stride[last] = args->stride[axis];
    }
    ua_cpu_run(device, ua_ceil_div(gathered_count(&merged), RUN), RUN, gather_runs, &merged);
}

static int64_t joined_width(const ua_join_args *args)
{
    int64_t width = 0;
    for (int i = 0; i < args->count; i++)
        width += args->width[i];
    return width;
}

static void join_rows(const void *job, ua_range rows, int thread)
{
    (void)thread;
    const ua_join_args *args = args_of(job);
    ua_array whole = advanced(args->whole, rows.begin * joined_width(args));
    for (int64_t row = rows.begin; row < rows.end; row++)
        for (int i = 0; i < args->count; whole = advanced(whole, args->width[i++])) {
            const int64_t width = args->width[i];
            if (args->piece[i].data) {
                ua_array piece = advanced(args->piece[i], row * width);
                copy_run(args->split ? piece : whole, args->split ? whole : piece, width);
            } else if (!args->split) {
                zero_run(whole, width);
            }
        }
}

void ISA(ua_cpu_join)(ua_device *device, const ua_join_args *args)
{
    ua_cpu_run(device, args->rows, joined_width(args), join_rows, args);
}

static void resample_rows(const void *job, ua_range rows, int thread)
{
    (void)thread;
    const ua_resample_args args = *(const ua_resample_args *)args_of(job);
    const int64_t channels = args.channels, large_row = 2 * args.width * channels;
    const int64_t corners[4] = {0, channels, large_row, large_row + channels};
    for (int64_t row = rows.begin; row < rows.end; row++)
        for (int64_t x = 0; x < args.width; x++)
            for (int64_t c = 0; c < channels; c += WIDTH) {
                int64_t small = (row * args.width + x) * channels + c, left = channels - c;
                int64_t large = 2 * (row * large_row + x * channels) + c;
                vec value = args.up ? args.scale * get(args.small, small, left) : splat(0);
                for (int i = 0; i < 4; i++)
                    if (args.up)
                        put(args.large, large + corners[i], value, left);
                    else
                        value += get(args.large, large + corners[i], left);
                if (!args.up)
                    put(args.small, small, args.scale * value, left);
            }
}

void ISA(ua_cpu_resample)(ua_device *device, const ua_resample_args *args)
{
    ua_cpu_run(device, args->batch * args->height, 4 * args->width * args->channels, resample_rows,
               args);
}
