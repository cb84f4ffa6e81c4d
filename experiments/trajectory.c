/* Metrics along the sampler's trajectory, from what `sample --record` has kept of each step. */
#include <math.h>

#include "core/random.h"
#include "core/statistics.h"
#include "core/text.h"
#include "experiments/perform.h"
#include "io/hdf5/hdf5.h"

enum { CLOUD_POINTS = 2000 };

typedef struct {
    ua_run *run;
    ua_h5 *file;
    int64_t samples, steps;
    float *times;
    ua_arena arena;
    ua_error *error;
} trajectory;

/* Between the two nearest of the sorted values. */
static double quantile(const double *values, int64_t count, double fraction)
{
    const double place = fraction * (double)(count - 1), below = floor(place);
    const double first = values[(int64_t)below], second = values[(int64_t)ceil(place)];
    return first + (place - below) * (second - first);
}

/* Of an array [N, steps]: each step's median and deciles. One of zeros alone says nothing. */
static ua_status add_deciles(trajectory *p, const char *array, const char *quantity)
{
    if (!ua_h5_has(p->file, array))
        return UA_OK;
    const int64_t n = p->samples;
    float *all = UA_NEW(&p->arena, float, n * p->steps);
    double *values = UA_NEW(&p->arena, double, n);
    if (!all || !values)
        return ua_fail_memory(p->error, array);
    UA_TRY(ua_h5_read(p->file, array, 0, n, UA_F32, all, p->error));
    bool any = false;
    for (int64_t i = 0; i < n * p->steps; i++)
        any |= all[i] != 0;
    for (int64_t step = 0; any && step < p->steps; step++) {
        for (int64_t i = 0; i < n; i++)
            values[i] = (double)all[i * p->steps + step];
        qsort(values, (size_t)n, sizeof *values, ua_by_value);
        const ua_finding finding = {quantity,   (double)p->times[step],   quantile(values, n, 0.5),
                                    UA_MISSING, quantile(values, n, 0.1), quantile(values, n, 0.9)};
        UA_TRY(ua_run_add_finding(p->run, finding, p->error));
    }
    return UA_OK;
}

/* Means and centred sums of pairs, after Welford. */
typedef struct {
    double count, x, y, xx, yy, xy;
} moments;

static void add_pair(moments *m, double x, double y)
{
    const double dx = x - m->x, dy = y - m->y, weight = 1 / ++m->count;
    m->x += dx * weight;
    m->y += dy * weight;
    m->xx += dx * (x - m->x);
    m->yy += dy * (y - m->y);
    m->xy += dx * (y - m->y);
}

static ua_status add_line(const trajectory *p, const moments *m, double t)
{
    static const char *const names[] = {"correlation", "slope", "intercept", "ratio"};
    const double slope = m->xy / m->xx;
    const double values[] = {m->xy / sqrt(m->xx * m->yy), slope, m->y - slope * m->x, m->y / m->x};
    for (int i = 0; i < UA_COUNT(names); i++)
        if (isfinite(values[i]))
            UA_TRY(ua_run_add_finding(
                p->run, (ua_finding){names[i], t, values[i], UA_MISSING, UA_MISSING, UA_MISSING},
                p->error));
    return UA_OK;
}

/* Two arrays [N, steps, ...], element against element, at the steps from `first` by `stride`. */
typedef struct {
    const char *x, *y;
    bool squares_x;
    int64_t first, stride;
} pairing;

static ua_status add_pairs(trajectory *p, pairing pairs)
{
    ua_shape shape;
    UA_TRY(ua_h5_shape(p->file, pairs.y, &shape, p->error));
    const int64_t row_size = ua_shape_count(ua_shape_item(shape)), size = row_size / p->steps;
    float *x = UA_NEW(&p->arena, float, row_size), *y = UA_NEW(&p->arena, float, row_size);
    moments *steps = UA_NEW(&p->arena, moments, p->steps), whole = {0};
    if (!x || !y || !steps)
        return ua_fail_memory(p->error, pairs.y);

    const double mean_gap = (double)(p->samples * row_size) / (double)pairs.stride / CLOUD_POINTS;
    double next = 0;
    for (int64_t row = 0, drawn = 0; row < p->samples; row++) {
        UA_TRY(ua_h5_read(p->file, pairs.x, row, 1, UA_F32, x, p->error));
        UA_TRY(ua_h5_read(p->file, pairs.y, row, 1, UA_F32, y, p->error));
        for (int64_t step = pairs.first; step < p->steps; step += pairs.stride)
            for (int64_t i = step * size; i < (step + 1) * size; i++) {
                const double a = (double)(pairs.squares_x ? x[i] * x[i] : x[i]), b = (double)y[i];
                add_pair(&steps[step], a, b);
                add_pair(&whole, a, b);
                if (whole.count < next)
                    continue;
                next +=
                    2 * mean_gap * (double)ua_draw_uniform((ua_draw_key){0}, UA_DRAW_DATA, drawn++);
                UA_TRY(ua_run_add_finding(
                    p->run, (ua_finding){"cloud", a, b, UA_MISSING, UA_MISSING, UA_MISSING},
                    p->error));
            }
    }
    for (int64_t step = pairs.first; step < p->steps; step += pairs.stride)
        UA_TRY(add_line(p, &steps[step], (double)p->times[step]));
    return add_line(p, &whole, UA_MISSING);
}

/* The first update has no variance to draw states from. */
static ua_status add_mean_variance(trajectory *p, ua_settings *attributes)
{
    int64_t every = 0;
    static const ua_option option[] = {{"var_every", UA_OPTION_INT, .most = 1e6}, {0}};
    UA_TRY(ua_h5_read_attributes(p->file, "/", attributes, p->error));
    UA_TRY(ua_sections_read(&(ua_section){"", option, &every}, 1, attributes, true, p->error));
    if (every < 1 || !ua_h5_has(p->file, "path_mean_variance"))
        return ua_fail(p->error, UA_ERROR_INPUT, "this measure needs sample.mean_variance");
    return add_pairs(p, (pairing){"path_sigma", "path_mean_variance", true, every, every});
}

static ua_status measure(trajectory *p, ua_settings *attributes)
{
    ua_shape shape;
    UA_TRY(ua_h5_open(p->run->source->output, &p->file, p->error));
    UA_TRY(ua_h5_shape(p->file, "path_sigma", &shape, p->error));
    p->samples = shape.dim[0];
    p->steps = shape.dim[1];
    p->times = UA_NEW(&p->arena, float, p->steps);
    if (!p->times)
        return ua_fail_memory(p->error, "the times");
    UA_TRY(ua_h5_read(p->file, "path_t", 0, p->steps, UA_F32, p->times, p->error));
    UA_TRY(
        ua_settings_set(&p->run->notes, "compared", ua_count_text(p->samples).text, "", p->error));
    if (p->run->kind == UA_RUN_BRANCHES)
        return add_pairs(p, (pairing){"path_sigma_null", "path_sigma_given", .stride = 1});
    if (p->run->kind == UA_RUN_MEAN_VARIANCE)
        return add_mean_variance(p, attributes);
    UA_TRY(add_deciles(p, "path_sigma", "sigma"));
    UA_TRY(add_deciles(p, "path_variance", "variance"));
    return add_deciles(p, "path_lambda", "lambda");
}

ua_status ua_run_measure_trajectory(ua_run *run, ua_error *error)
{
    trajectory p = {run, .error = error};
    ua_settings attributes = {0};
    const ua_status status = measure(&p, &attributes);
    ua_settings_release(&attributes);
    ua_h5_close(p.file);
    ua_arena_release(&p.arena);
    return status;
}
