/* Tiles go through in chunks. All threads transform a chunk's images into 36 planes; then each
 * takes some channels, transforms their weights on the way into its cache, multiplies plane by
 * plane, and transforms back. Transformed weights, four times as large, are never stored. */
#include "kernels/cpu/conv/winograd.h"

#include "kernels/cpu/gemm/gemm.h"
#include "kernels/cpu/gemm/tile.h"

enum {
    GROUP = 132,                            /* tiles that one task multiplies */
    COLS = TILE_COLS > 32 ? TILE_COLS : 32, /* channels that it writes */
    DEPTH = 128,                            /* channels that it reads at a time */
    SKEW = 16,                              /* avoids cache-set conflicts between planes */
    SUMS_PLANE = GROUP * COLS + SKEW,

    /* A thread's scratch, in floats. Thread 0's also holds the planes, which all threads share. */
    POINTS_AT = DEPTH * TAPS * COLS,
    SUMS_AT = POINTS_AT + POINTS * DEPTH * COLS,
    PLANES_AT = SUMS_AT + PLANES * SUMS_PLANE,
};

/* A transformed image: [PLANES, channels / panel, tiles, panel]. */
typedef struct {
    ua_array image;
    int64_t channels, panel, stride;
    float *data;
} planes;

typedef struct {
    const ua_conv_args *args;
    int64_t height, width, tiles_high, tiles_wide, all_tiles, most_tiles;
    ua_range tiles; /* the chunk */
    planes input, cotangent;
    ua_array output;
    int64_t written, groups;
} chunk;

typedef struct {
    int64_t image, y, x;
} corner;

static corner corner_of(const chunk *k, int64_t tile)
{
    const int64_t row = tile / k->tiles_wide;
    return (corner){row / k->tiles_high, row % k->tiles_high * SIDE, tile % k->tiles_wide * SIDE};
}

/* `margin` is 1 for an input's 6 x 6 pixels, and 0 for a cotangent's 4 x 4. */
INLINE void transform_tile(const chunk *k, planes p, int64_t tile, const int margin)
{
    const int side = SIDE + 2 * margin;
    const corner at = corner_of(k, tile);
    int64_t offsets[POINTS][POINTS]; /* -1 outside the image */
    for (int i = 0; i < side; i++)
        for (int j = 0; j < side; j++) {
            const int64_t y = at.y + i - margin, x = at.x + j - margin;
            const bool inside = y >= 0 && y < k->height && x >= 0 && x < k->width;
            offsets[i][j] = inside ? ((at.image * k->height + y) * k->width + x) * p.channels : -1;
        }
    float *to = p.data + (tile - k->tiles.begin) * p.panel;
    for (int64_t c = 0, within = 0; c < p.channels; c += WIDTH, within += WIDTH) {
        if (within == p.panel) {
            to += length_of(k->tiles) * p.panel;
            within = 0;
        }
        vec rows[POINTS][POINTS], line[POINTS], points[POINTS];
        for (int i = 0; i < side; i++) {
            UNROLL
            for (int j = 0; j < side; j++)
                line[j] = offsets[i][j] < 0 ? splat(0) : get(p.image, offsets[i][j] + c, WIDTH);
            margin ? input_to_points(line, rows[i]) : output_to_points(line, rows[i]);
        }
        for (int j = 0; j < POINTS; j++) {
            UNROLL
            for (int i = 0; i < side; i++)
                line[i] = rows[i][j];
            margin ? input_to_points(line, points) : output_to_points(line, points);
            UNROLL
            for (int i = 0; i < POINTS; i++)
                store(to + (i * POINTS + j) * p.stride + within, points[i], WIDTH);
        }
    }
}

static void transform_images(const void *job, ua_range tiles, int thread)
{
    (void)thread;
    const chunk *k = args_of(job);
    for (int64_t tile = k->tiles.begin + tiles.begin; tile < k->tiles.begin + tiles.end; tile++) {
        transform_tile(k, k->input, tile, 1);
        if (k->cotangent.data)
            transform_tile(k, k->cotangent, tile, 0);
    }
}

/* taps [read, tap, COLS], from weights [out, in, tap]. The input's gradient reads `out`. */
static void read_taps(const chunk *k, ua_range read, ua_range cols, float *taps)
{
    const ua_conv_args *args = k->args;
    const int64_t row = args->geometry.in_channels * TAPS;
    ua_operand weights = {UA_TRANSPOSED, floats(args->w), row,
                          .rounded = k->input.image.type == UA_BF16};
    if (args->pass == UA_CONV_FORWARD) {
        ISA(ua_read_block)(&weights, (ua_range){read.begin * TAPS, read.end * TAPS}, cols, taps,
                           COLS);
        return;
    }
    weights.stride = TAPS;
    for (int64_t out = read.begin; out < read.end; out++, taps += TAPS * COLS) {
        weights.array = advanced(floats(args->w), out * row);
        /* Its taps are mirrored, so they are written backwards. */
        ISA(ua_read_block)(&weights, (ua_range){0, TAPS}, cols, taps + (TAPS - 1) * COLS, -COLS);
    }
}

/* Row `row` of G g G^T, as [POINTS, COLS / TILE_COLS, depth, TILE_COLS]. */
static void transform_taps(const float *taps, int64_t depth, int64_t cols, int row, float *to)
{
    vec unit[3], weights[3], points[POINTS];
    for (int i = 0; i < 3; i++) { /* that row of G */
        for (int j = 0; j < 3; j++)
            unit[j] = splat(i == j);
        taps_to_points(unit, points);
        weights[i] = points[row];
    }
    for (int64_t c = 0; c < depth; c++)
        for (int64_t col = 0; col < cols; col += WIDTH) {
            const float *g = taps + c * TAPS * COLS + col;
            vec line[3], at[POINTS];
            UNROLL
            for (int j = 0; j < 3; j++)
                line[j] = weights[0] * load(g + j * COLS, WIDTH) +
                          weights[1] * load(g + (3 + j) * COLS, WIDTH) +
                          weights[2] * load(g + (6 + j) * COLS, WIDTH);
            taps_to_points(line, at);
            float *place = to + (col / TILE_COLS * depth + c) * TILE_COLS + col % TILE_COLS;
            UNROLL
            for (int j = 0; j < POINTS; j++)
                store(place + j * depth * COLS, at[j], WIDTH);
        }
}

/* tile.c [rows, cols] (+)= tile.a, a plane's rows, times panels of transformed weights. The rows
 * are not in the cache, so each strip prefetches the next one, and the last strip prefetches
 * `next_plane`. */
static void multiply_plane(ua_tile tile, const float *next_plane)
{
    enum { RUN_FLOATS = FETCH_BYTES / sizeof(float), RUNS = TILE_ROWS * DEPTH / RUN_FLOATS };
    const ua_tile whole = tile;
    const char *fetch[RUNS];
    tile.fetch = fetch;
    tile.deep_b = true;
    for (int64_t row = 0; row < whole.rows; row += tile.rows) {
        tile.rows = ua_strip_rows(whole.rows - row);
        tile.a = whole.a + row * whole.a_row;
        const float *next =
            row + tile.rows < whole.rows ? tile.a + tile.rows * tile.a_row : next_plane;
        tile.fetch_count = 0;
        for (int64_t i = 0; i < TILE_ROWS; i++)
            for (int64_t at = 0; at < tile.depth; at += RUN_FLOATS)
                fetch[tile.fetch_count++] = (const char *)(next + i * tile.a_row + at);
        for (int64_t col = 0; col < whole.cols; col += TILE_COLS, tile.fetch_count = 0) {
            tile.cols = ua_imin(whole.cols - col, TILE_COLS);
            tile.b = whole.b + col * tile.depth;
            tile.c = whole.c + row * whole.c_row + col;
            ISA(ua_multiply_tile)(&tile);
        }
    }
}

/* Tangents count as further images. They get no bias, and a residual only if it is stacked. */
static void write_tile(const chunk *k, const float *sums, int64_t tile, ua_range cols)
{
    const ua_epilogue e = k->args->epilogue;
    const ua_array output = k->output;
    const corner at = corner_of(k, tile);
    const bool primal = at.image < k->args->geometry.batch;
    const bool has_row = e.residual.data && e.residual_rows == 1; /* as a second bias */
    const bool has_residual = e.residual.data && !has_row && (primal || e.residual_stacked);
    const int64_t high = ua_imin(k->height - at.y, SIDE), wide = ua_imin(k->width - at.x, SIDE);
    const int64_t channels = k->written, row = k->width * channels;
    const int64_t first = (at.image * k->height + at.y) * row + at.x * channels;
    for (int64_t c = cols.begin; c < cols.end; c += WIDTH, sums += WIDTH) {
        vec columns[POINTS][SIDE], line[POINTS], y[SIDE];
        for (int j = 0; j < POINTS; j++) {
            UNROLL
            for (int i = 0; i < POINTS; i++)
                line[i] = load(sums + (i * POINTS + j) * SUMS_PLANE, WIDTH);
            points_to_output(line, columns[j]);
        }
        vec bias = e.bias && primal ? load(e.bias + c, WIDTH) : splat(0);
        if (has_row && primal)
            bias += get(e.residual, c, WIDTH);
        for (int i = 0; i < high; i++) {
            UNROLL
            for (int j = 0; j < POINTS; j++)
                line[j] = columns[j][i];
            points_to_output(line, y);
            UNROLL
            for (int j = 0; j < SIDE; j++) {
                const int64_t to = first + i * row + j * channels + c;
                __builtin_prefetch(advanced(output, to + SIDE * channels).data, 1, 2);
                if (has_residual)
                    __builtin_prefetch(advanced(e.residual, to + SIDE * channels).data, 0, 2);
                if (j < wide)
                    put(output, to,
                        y[j] + bias + (has_residual ? get(e.residual, to, WIDTH) : splat(0)),
                        WIDTH);
            }
        }
    }
}

static void convolve(const void *job, ua_range tasks, int thread)
{
    const chunk *k = args_of(job);
    const planes *in = &k->input;
    float *taps = scratch_of(job, thread), *points = taps + POINTS_AT, *sums = taps + SUMS_AT;
    const int64_t blocks = ua_ceil_div(k->written, COLS);
    for (int64_t task = tasks.begin; task < tasks.end; task++) {
        const ua_range rows = ua_share(length_of(k->tiles), task / blocks, k->groups);
        const ua_range cols = part_of((ua_range){0, k->written}, task % blocks * COLS, COLS);
        for (int64_t c = 0; c < in->channels && length_of(rows) > 0; c += DEPTH) {
            const ua_range read = part_of((ua_range){0, in->channels}, c, DEPTH);
            const int64_t depth = length_of(read);
            read_taps(k, read, cols, taps);
            for (int plane = 0; plane < PLANES; plane++) {
                if (plane % POINTS == 0)
                    transform_taps(taps, depth, length_of(cols), plane / POINTS, points);
                const float *a = in->data + plane * in->stride + rows.begin * in->channels + c;
                multiply_plane((ua_tile){length_of(rows), length_of(cols), depth, a, in->channels,
                                         1, points + plane % POINTS * depth * COLS, TILE_COLS,
                                         sums + plane * SUMS_PLANE, COLS, .add = c > 0},
                               plane + 1 < PLANES ? a + in->stride : a);
            }
        }
        for (int64_t row = 0; row < length_of(rows); row++)
            write_tile(k, sums + row * COLS, k->tiles.begin + rows.begin + row, cols);
    }
}

/* One output channel's [tap, in] gradients, for the `count` inputs of a panel. */
static void add_taps(const float *sums, int64_t count, float *to, int64_t channels, bool first)
{
    for (int64_t c = 0; c < count; c += WIDTH) {
        vec columns[POINTS][3], line[POINTS], g[3];
        for (int j = 0; j < POINTS; j++) {
            UNROLL
            for (int i = 0; i < POINTS; i++)
                line[i] = load(sums + (i * POINTS + j) * (TILE_COLS * TILE_COLS + SKEW) + c, WIDTH);
            points_to_taps(line, columns[j]);
        }
        for (int i = 0; i < 3; i++) {
            UNROLL
            for (int j = 0; j < POINTS; j++)
                line[j] = columns[j][i];
            points_to_taps(line, g);
            UNROLL
            for (int j = 0; j < 3; j++) {
                float *tap = to + (3 * i + j) * channels + c;
                store(tap, first ? g[j] : g[j] + load(tap, WIDTH), WIDTH);
            }
        }
    }
}

/* A task is one panel of the cotangent's channels with one of the input's. */
static void correlate(const void *job, ua_range tasks, int thread)
{
    const chunk *k = args_of(job);
    const planes *x = &k->input, *dy = &k->cotangent;
    const int64_t tiles = length_of(k->tiles), panels = ua_ceil_div(x->channels, TILE_COLS);
    float *sums = scratch_of(job, thread);
    for (int64_t task = tasks.begin; task < tasks.end; task++) {
        const ua_range out =
            part_of((ua_range){0, dy->channels}, task / panels * TILE_COLS, TILE_COLS);
        const ua_range in =
            part_of((ua_range){0, x->channels}, task % panels * TILE_COLS, TILE_COLS);
        for (int plane = 0; plane < PLANES; plane++)
            ISA(ua_multiply_tiles)(
                (ua_tile){length_of(out), length_of(in), tiles,
                          dy->data + plane * dy->stride + out.begin * tiles, 1, TILE_COLS,
                          x->data + plane * x->stride + in.begin * tiles, TILE_COLS,
                          sums + plane * (TILE_COLS * TILE_COLS + SKEW), TILE_COLS, .add = false});
        for (int64_t row = out.begin; row < out.end; row++)
            add_taps(sums + (row - out.begin) * TILE_COLS, length_of(in),
                     (float *)k->args->w + row * TAPS * x->channels + in.begin, x->channels,
                     k->tiles.begin == 0);
    }
}

static planes planes_for(ua_array image, int64_t channels, int64_t panel, int64_t tiles)
{
    return (planes){image, channels, panel, ua_round_up(channels, panel) * tiles + SKEW, NULL};
}

/* A chunk has enough groups of tiles to give every thread a task. */
static chunk lay_out(const ua_cpu *cpu, const ua_conv_args *args)
{
    const ua_conv_geometry *g = &args->geometry;
    const bool backward = args->pass == UA_CONV_INPUT_GRAD,
               weights = args->pass == UA_CONV_WEIGHTS_GRAD;
    const int64_t read = backward ? g->out_channels : g->in_channels;
    chunk k = {.args = args,
               .height = g->in_height,
               .width = g->in_width,
               .tiles_high = ua_ceil_div(g->in_height, SIDE),
               .tiles_wide = ua_ceil_div(g->in_width, SIDE),
               .output = backward ? args->x : args->y,
               .written = backward ? g->in_channels : g->out_channels};
    k.all_tiles = g->batch * (1 + args->tangents) * k.tiles_high * k.tiles_wide;
    const int64_t blocks = ua_ceil_div(k.written, COLS);
    for (k.groups = 1;
         !weights && k.groups * blocks % cpu->threads != 0 && k.groups * blocks < 4 * cpu->threads;)
        k.groups++;
    k.most_tiles = ua_ceil_div(k.all_tiles, ua_ceil_div(k.all_tiles, k.groups * GROUP));
    k.input =
        planes_for(backward ? args->y : args->x, read, weights ? TILE_COLS : read, k.most_tiles);
    if (weights)
        k.cotangent = planes_for(args->y, g->out_channels, TILE_COLS, k.most_tiles);
    return k;
}

void ISA(ua_winograd_plan)(ua_device *device, const ua_conv_args *args)
{
    const chunk k = lay_out(ua_cpu_of(device), args);
    /* The last strip's prefetches name rows past a plane's end. */
    ua_cpu_reserve(ua_cpu_of(device), PLANES_AT + PLANES * (k.input.stride + k.cotangent.stride) +
                                          2 * TILE_ROWS * k.input.channels);
}

void ISA(ua_winograd)(ua_device *device, const ua_conv_args *args)
{
    const ua_cpu *cpu = ua_cpu_of(device);
    const bool weights = args->pass == UA_CONV_WEIGHTS_GRAD;
    chunk k = lay_out(cpu, args);
    k.input.data = ua_cpu_scratch(cpu, 0) + PLANES_AT;
    k.cotangent.data = weights ? k.input.data + PLANES * k.input.stride : NULL;
    const int64_t tasks =
        weights ? ua_ceil_div(k.written, TILE_COLS) * ua_ceil_div(k.input.channels, TILE_COLS)
                : k.groups * ua_ceil_div(k.written, COLS);
    for (int64_t first = 0; first < k.all_tiles; first += k.most_tiles) {
        k.tiles = part_of((ua_range){0, k.all_tiles}, first, k.most_tiles);
        ua_cpu_run_balanced(device, length_of(k.tiles), PLANES * k.input.channels, transform_images,
                            &k);
        ua_cpu_run_balanced(device, tasks, PLANES * SUMS_PLANE, weights ? correlate : convolve, &k);
    }
}
