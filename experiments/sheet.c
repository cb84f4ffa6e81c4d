/* Sheets of pictures, with a row for each variant and sample.
 *
 *     grid        samples, then their maps; a column is a value of the sweep, or else a sample
 *     evolution   the sample, the velocity's sigma at four steps, then the state's at the same */
#include <math.h>
#include <string.h>

#include "experiments/report.h"
#include "plot/canvas.h"
#include "plot/pictures.h"
#include "plot/plot.h"

enum { MAX_COLUMNS = 1 + 2 * UA_MAX_SWEEP, MAX_SAMPLES = 6, MOMENTS = 4, LINE = 14 };
enum { WIDTH = 1000, LABELS = 130, TOP = 46, GAP = 2, BLOCK_GAP = 14, LARGEST_TILE = 112 };

typedef struct {
    const char *array; /* of which it maps the standard deviation; NULL for the sample itself */
    bool squared;      /* the array holds variances */
    int index;         /* in the sweep */
    int sample;        /* -1 is the row's */
    double moment;     /* a fraction of the sampler's steps; NaN for an array without steps */
    const char *block; /* the heading of a block that starts here */
    int left;
} column;

typedef struct {
    const ua_study *study;
    column columns[MAX_COLUMNS];
    int count, side;
    int variants, samples; /* the rows */
    bool swept, has_scale; /* the maps of a sweep share the scale of the first */
    ua_scale scale;
    ua_caption classes[MAX_COLUMNS]; /* of each column of one sample; empty if its rows differ */
    ua_caption row_class;            /* of the row, if it is of one sample */
    cairo_t *canvas;
    ua_error *error;
} sheet;

static void add_block(sheet *s, column first, int count)
{
    for (int i = 0; i < count; i++) {
        column c = first;
        c.block = i == 0 ? first.block : NULL;
        if (!isnan(c.moment))
            c.moment = (i + 1.0) / MOMENTS;
        else if (s->swept)
            c.index = i;
        else if (c.sample >= 0)
            c.sample = i;
        s->columns[s->count++] = c;
    }
}

static void lay_out(sheet *s, int samples, int values)
{
    const double none = (double)NAN;
    const bool evolves = s->study->measure == UA_MEASURE_EVOLUTION, by_row = evolves || s->swept;
    const int across = evolves ? 1 : s->swept ? values : samples, sample = by_row ? -1 : 0;
    s->samples = by_row ? samples : 1;
    add_block(s, (column){.sample = sample, none, "samples"}, across);
    if (evolves) {
        add_block(s, (column){"path_sigma", .sample = -1, .block = "σ of the velocity"}, MOMENTS);
        add_block(s, (column){"path_variance", true, .sample = -1, .block = "σ of the state"},
                  MOMENTS);
    } else {
        add_block(s, (column){"variance", true, 0, sample, none, .block = "their uncertainty"},
                  across);
    }
    s->side = (int)ua_imin((WIDTH - LABELS - 2 * BLOCK_GAP) / s->count - GAP, LARGEST_TILE);
    for (int i = 0, left = LABELS - BLOCK_GAP; i < s->count; i++, left += s->side + GAP) {
        left += s->columns[i].block ? BLOCK_GAP : 0;
        s->columns[i].left = left;
    }
}

static int64_t step_of(const column *c, int64_t steps)
{
    return isnan(c->moment) ? 0 : ua_imax(llround(c->moment * (double)steps) - 1, 0);
}

/* The root of the mean over channels of the variance, as colours. */
static ua_status read_map(sheet *s, ua_pictures *p, const column *c, int sample, ua_colour *pixels)
{
    ua_shape shape;
    UA_TRY(ua_h5_shape(p->file, c->array, &shape, s->error));
    const int64_t size = ua_shape_count(p->shape), channels = p->shape.dim[0],
                  area = size / channels;
    const int64_t steps = ua_shape_count(ua_shape_item(shape)) / size;
    float *row = UA_NEW(&p->arena, float, steps *size), *map = UA_NEW(&p->arena, float, area);
    if (!row || !map)
        return ua_fail_memory(s->error, "a map");
    UA_TRY(ua_h5_read(p->file, c->array, sample, 1, UA_F32, row, s->error));
    const float *values = row + step_of(c, steps) * size;
    for (int64_t i = 0; i < size; i++)
        map[i % area] += (c->squared ? values[i] : values[i] * values[i]) / (float)channels;
    for (int64_t i = 0; i < area; i++)
        row[i] = map[i] = sqrtf(map[i]);
    if (!s->has_scale)
        s->scale = ua_scale_fit(row, area, 0, 1);
    s->has_scale = s->swept;
    for (int64_t i = 0; i < area; i++)
        pixels[i] = ua_scale_colour(&s->scale, (double)map[i]);
    return UA_OK;
}

static ua_status draw_caption(sheet *s, ua_pictures *p, const column *c, const ua_variant *variant)
{
    char text[64] = "";
    if (!isnan(c->moment)) {
        ua_shape shape;
        UA_TRY(ua_h5_shape(p->file, "path_t", &shape, s->error));
        snprintf(text, sizeof text, "step %d", (int)step_of(c, shape.dim[0]) + 1);
    } else if (variant->sweep.key) {
        snprintf(text, sizeof text, "%s", ua_rounded_text(variant->sweep.values[c->index], 4).text);
    }
    ua_canvas_text_within(s->canvas, c->left + s->side / 2.0, TOP - 7, s->side, UA_TEXT_SMALL,
                          UA_ALIGN_CENTRE, text);
    return UA_OK;
}

static ua_status draw_tile(sheet *s, ua_pictures *p, const column *c, int sample, int top)
{
    if (p->width == 0)
        return ua_fail(s->error, UA_ERROR_INPUT, "it draws images, and the samples are of shape %s",
                       ua_shape_text(p->shape).text);
    if (sample >= p->rows || (c->array && !ua_h5_has(p->file, c->array)))
        return UA_OK;
    const int height = c->array ? (int)p->shape.dim[1] : p->height;
    const int width = c->array ? (int)p->shape.dim[2] : p->width;
    UA_TRY(c->array ? read_map(s, p, c, sample, p->pixels)
                    : ua_pictures_sample(p, sample, s->error));
    const double scale = s->side / fmax(width, height);
    cairo_save(s->canvas);
    cairo_translate(s->canvas, c->left, top);
    cairo_scale(s->canvas, scale, scale);
    ua_canvas_pixels(s->canvas, 0, 0, p->pixels, width, height, 1);
    cairo_restore(s->canvas);
    return UA_OK;
}

/* Only classes with names are shown, and only where a whole row or column has the same. */
static ua_status note_class(sheet *s, ua_pictures *p, const column *c, int sample, int top)
{
    int32_t label = -1;
    if (p->class_names.count > 0 && sample < p->rows)
        UA_TRY(ua_pictures_label(p, sample, &label, s->error));
    const ua_caption own = ua_pictures_caption(p, label);
    ua_caption *shared = c->sample < 0 ? &s->row_class : &s->classes[c - s->columns];
    if (c->sample < 0 ? c == s->columns : top == TOP)
        *shared = own;
    else if (strcmp(shared->text, own.text) != 0)
        *shared->text = '\0';
    return UA_OK;
}

static bool has_samples(const ua_run *run)
{
    return run->finished && !ua_run_note(run, "failure");
}

static ua_status draw_row(sheet *s, const ua_variant *variant, int sample, int top)
{
    const int baseline = top + s->side / 2 + 4;
    ua_canvas_text_within(s->canvas, LABELS - 10, baseline, LABELS - 12, UA_TEXT_NOTE,
                          UA_ALIGN_RIGHT, variant->name.text);
    ua_status status = UA_OK;
    *s->row_class.text = '\0';
    for (const column *c = s->columns; c < s->columns + s->count && status == UA_OK; c++) {
        if (c->index >= variant->sweep.count || !has_samples(variant->runs[c->index][0]))
            continue;
        ua_pictures p;
        status = ua_pictures_open(&p, variant->runs[c->index][0]->output, s->error);
        if (status == UA_OK)
            status = draw_tile(s, &p, c, c->sample < 0 ? sample : c->sample, top);
        if (status == UA_OK)
            status = note_class(s, &p, c, c->sample < 0 ? sample : c->sample, top);
        if (status == UA_OK && top == TOP)
            status = draw_caption(s, &p, c, variant);
        ua_pictures_close(&p);
    }
    if (s->side >= 3 * LINE)
        ua_canvas_text_within(s->canvas, LABELS - 10, baseline + LINE, LABELS - 12, UA_TEXT_SMALL,
                              UA_ALIGN_RIGHT, s->row_class.text);
    return status;
}

static ua_status draw_rows(sheet *s)
{
    const ua_study *study = s->study;
    for (const column *c = s->columns; c < s->columns + s->count; c++) {
        char text[UA_FILENAME_MAX + 64];
        snprintf(text, sizeof text, "%s%s%s", c->block ? c->block : "",
                 c->block && *study->axis.text ? ", by " : "", c->block ? study->axis.text : "");
        ua_canvas_text_within(s->canvas, c->left, 18, (WIDTH - LABELS) / 2.0, UA_TEXT_HEADING,
                              UA_ALIGN_LEFT, text);
    }
    for (int sample = 0, top = TOP; sample < s->samples; sample++, top += BLOCK_GAP)
        for (int i = 0; i < study->variant_ids.count; i++) {
            if (study->variants[i].skipped)
                continue;
            UA_TRY(draw_row(s, &study->variants[i], sample, top));
            top += s->side + GAP;
        }
    for (int i = 0; i < s->count; i++)
        ua_canvas_text_within(s->canvas, s->columns[i].left + s->side / 2.0, TOP - 7, s->side,
                              UA_TEXT_SMALL, UA_ALIGN_CENTRE, s->classes[i].text);
    return UA_OK;
}

ua_status ua_draw_sheet(const ua_study *study, const char *folder, const char *name, bool *drawn,
                        ua_error *error)
{
    sheet s = {study, .error = error};
    int values = 1, samples = 0;
    for (const ua_variant *v = study->variants; v < study->variants + study->variant_ids.count;
         v++) {
        s.variants += !v->skipped;
        s.swept |= v->sweep.key != NULL;
        values = (int)ua_imax(values, v->sweep.count);
        if (v->skipped || !has_samples(v->runs[0][0]))
            continue;
        ua_pictures p;
        const ua_status status = ua_pictures_open(&p, v->runs[0][0]->output, error);
        samples = (int)ua_imax(samples, ua_imin(p.rows, MAX_SAMPLES));
        ua_pictures_close(&p);
        UA_TRY(status);
    }
    *drawn = samples > 0;
    if (!*drawn)
        return UA_OK;
    lay_out(&s, samples, values);
    const int height = TOP + s.samples * (s.variants * (s.side + GAP) + BLOCK_GAP) - BLOCK_GAP;
    s.canvas = ua_canvas_start_zoomed(WIDTH, height, UA_PLOT_ZOOM, NULL, NULL);
    const ua_status status = draw_rows(&s);
    if (status == UA_OK)
        return ua_canvas_finish(s.canvas, folder, name, error);
    cairo_destroy(s.canvas);
    return status;
}
