/* Shares a product among the threads: each takes a rectangle of C, or a stretch of k when C is
 * small and k long. */
#include "kernels/cpu/gemm/blocks.h"

enum { SMALL_C = 1 << 17, SHORTEST_STRETCH = 256 };

typedef struct {
    const ua_cpu *cpu;
    const ua_product *product;
    int64_t row_parts, col_parts, depth_parts;
} division;

static ua_range share_in_units(int64_t count, int64_t unit, int64_t part, int64_t parts)
{
    ua_range units = ua_share(ua_ceil_div(count, unit), part, parts);
    return (ua_range){units.begin * unit, ua_imin(units.end * unit, count)};
}

static void multiply_rectangles(const void *job, ua_range parts, int thread)
{
    const division *d = args_of(job);
    const ua_pointwise_args *out = &d->product->out;
    for (int64_t part = parts.begin; part < parts.end; part++) {
        /* Rows are shared as the other kernels share them, so they stay with their core. */
        ua_range rows = ua_share(out->rows, part / d->col_parts, d->row_parts);
        ua_range cols = share_in_units(out->cols, d->product->multiplier->panel_cols,
                                       part % d->col_parts, d->col_parts);
        if (length_of(rows) > 0 && length_of(cols) > 0)
            ISA(ua_multiply_part)(d->cpu, d->product, rows, cols, (ua_range){0, d->product->depth},
                                  scratch_of(job, thread));
    }
}

/* Stretch s of k leaves its [rows, cols] sums, then its a_sums, in thread s's scratch. */
static void multiply_stretches(const void *job, ua_range stretches, int thread)
{
    const division *d = args_of(job);
    const int64_t rows = d->product->out.rows, cols = d->product->out.cols;
    for (int64_t s = stretches.begin; s < stretches.end; s++) {
        float *partial = scratch_of(job, (int)s) + SUMS_AT;
        ua_product stretch = *d->product;
        stretch.out = (ua_pointwise_args){.rows = rows, .cols = cols, .y = floats(partial)};
        stretch.a_sums = stretch.a_sums ? partial + rows * cols : NULL;
        ISA(ua_multiply_part)(d->cpu, &stretch, (ua_range){0, rows}, (ua_range){0, cols},
                              ua_share(stretch.depth, s, d->depth_parts), scratch_of(job, thread));
    }
}

static void add_partials(const void *job, int64_t parts, ua_range elements)
{
    float *total = scratch_of(job, 0) + SUMS_AT;
    for (int s = 1; s < parts; s++) {
        const float *partial = scratch_of(job, s) + SUMS_AT;
        for (int64_t i = elements.begin; i < elements.end; i += WIDTH)
            add_to(total + i, load(partial + i, elements.end - i), elements.end - i);
    }
}

static void add_stretches(const void *job, ua_range rows, int thread)
{
    (void)thread;
    const division *d = args_of(job);
    const ua_pointwise_args *out = &d->product->out;
    const float *total = scratch_of(job, 0) + SUMS_AT;
    add_partials(job, d->depth_parts, (ua_range){rows.begin * out->cols, rows.end * out->cols});
    ua_block z = {floats(total + rows.begin * out->cols), out->cols, 0, rows, {0, out->cols}};
    ISA(ua_finish_block)(out, &z);
    if (d->product->a_sums) {
        int64_t first = out->rows * out->cols + rows.begin;
        add_partials(job, d->depth_parts, (ua_range){first, first + length_of(rows)});
        copy_run(floats(d->product->a_sums + rows.begin), floats(total + first), length_of(rows));
    }
}

/* The grid of threads whose busiest one does least: its multiplications, and the rows and columns
 * that it must bring into its cache, each as costly as so many multiplications. */
static void choose_grid(division *d, int threads)
{
    const int64_t row_cost = 32, col_cost = d->product->b.storage == UA_PANELS ? 24 : 48;
    const ua_pointwise_args *out = &d->product->out;
    const int64_t panel = d->product->multiplier->panel_cols;
    int64_t least = INT64_MAX;
    d->row_parts = d->col_parts = 1;
    for (int row_parts = threads; row_parts >= 1; row_parts--) {
        int col_parts = threads / row_parts;
        int64_t rows = (1 + out->tangents) * ua_ceil_div(out->rows, row_parts);
        int64_t cols = length_of(share_in_units(out->cols, panel, 0, col_parts));
        int64_t cost = rows * cols + row_cost * rows + col_cost * cols;
        if (cost < least) {
            least = cost;
            d->row_parts = row_parts;
            d->col_parts = col_parts;
        }
    }
}

void ISA(ua_multiply)(ua_device *device, const ua_product *product)
{
    ua_cpu *cpu = ua_cpu_of(device);
    const ua_pointwise_args *out = &product->out;
    const int64_t lanes = 1 + out->tangents, outputs = out->rows * out->cols;
    const int64_t cost = lanes * outputs * ua_ceil_div(product->depth, 32);
    if (!ua_cpu_reserve(cpu, SUMS_AT + ua_imax(SUMS_ROOM, lanes * TILE_ROWS * TILE_COLS)))
        return;
    division d = {.cpu = cpu, .product = product};
    d.depth_parts = ua_imin(cpu->threads, product->depth / SHORTEST_STRETCH);
    if (product->a.storage == UA_TRANSPOSED && outputs <= SMALL_C && d.depth_parts > 1 &&
        (d.depth_parts == cpu->threads || outputs < SMALL_C / 8)) {
        ua_cpu_run(device, d.depth_parts, cost, multiply_stretches, &d);
        ua_cpu_run(device, out->rows, out->cols * d.depth_parts, add_stretches, &d);
        return;
    }
    choose_grid(&d, cpu->threads);
    int64_t parts = d.row_parts * d.col_parts;
    ua_cpu_run(device, parts, cost / parts, multiply_rectangles, &d);
}

typedef struct {
    const ua_multiplier *multiplier;
    const ua_operand *panels;
    int64_t k, n, block_depth;
    ua_panel_reader *read;
    const void *source;
} packing;

static void pack_some_panels(const void *job, ua_range panels, int thread)
{
    const packing *p = args_of(job);
    const int64_t width = p->multiplier->panel_cols;
    float *block = scratch_of(job, thread);
    for (int64_t col = panels.begin * width; col < panels.end * width; col += width) {
        const ua_range cols = part_of((ua_range){0, p->n}, col, width);
        ua_array to = advanced(p->panels->array, col * p->panels->stride);
        for (int64_t step = 0; step < p->k; step += p->block_depth) {
            const ua_range depth = part_of((ua_range){0, p->k}, step, p->block_depth);
            const int64_t count = p->multiplier->words(length_of(depth)) * width;
            if (length_of(cols) < width)
                zero_run(floats(block), count);
            p->read(p->source, depth, cols, block);
            copy_run(to, floats(block), count);
            to = advanced(to, count);
        }
    }
}

ua_operand ISA(ua_panels)(ua_device *device, const ua_multiplier *multiplier, int64_t k,
                          ua_array panels)
{
    const int64_t block_depth = ISA(ua_block_depth)(ua_cpu_of(device), multiplier, k);
    const int64_t last = (k - 1) / block_depth * block_depth;
    if (multiplier->steps_a_word > 1)
        panels.type = UA_F32; /* whole words */
    return (ua_operand){UA_PANELS, panels,
                        .stride = ua_words_before(multiplier, last, block_depth) +
                                  multiplier->words(k - last)};
}

void ISA(ua_pack_panels)(ua_device *device, const ua_multiplier *multiplier, int64_t k, int64_t n,
                         ua_panel_reader *read, const void *source, const ua_operand *panels)
{
    const int64_t block_depth = ISA(ua_block_depth)(ua_cpu_of(device), multiplier, k);
    packing p = {multiplier, panels, k, n, block_depth, read, source};
    ua_cpu_run(device, ua_ceil_div(n, multiplier->panel_cols), k * multiplier->panel_cols,
               pack_some_panels, &p);
}
