/* The simulator is deterministic, so an episode is played again from its recorded actions. */
#include "eval/pusht/animation.h"

#include <float.h>

#include "eval/pusht/simulator.h"
#include "plot/canvas.h"
#include "plot/gif.h"

const char *const ua_animation_files[] = {"least_certain.gif", "most_certain.gif", NULL};

enum {
    SCENE_TOP = UA_HEADING_HEIGHT,
    CHART_LEFT = UA_MARGIN + UA_PUSHT_ARENA + 56,
    CHART_WIDTH = 280,
    CHART_HEIGHT = 190,
    CHART_PITCH = 266,
    WIDTH = CHART_LEFT + CHART_WIDTH + UA_MARGIN,
    HEIGHT = SCENE_TOP + UA_PUSHT_ARENA + UA_MARGIN,
    STEP_TIME = 10, /* hundredths of a second, as the task runs */
    ENDING_TIME = 200,
};

static const ua_colour rule_grey = {221, 221, 221}, ink = {28, 30, 38};

typedef struct {
    const ua_rollout *rollout;
    const ua_played_episode *episode;
    ua_scale scale;  /* of log10 of the uncertainty, over all episodes */
    double highest;  /* the top of its chart */
    double *rewards; /* [limit + 1] */
    ua_scene_picture *picture;
    ua_pusht *world;
    ua_gif *gif;
} film;

/* The scene's own colours, greys for text, the scale, and a coarse cube for what blends them. */
static void choose_palette(const ua_scale *scale, ua_colour *palette)
{
    enum { GREYS = 16, SIDE = 5, CUBE = SIDE * SIDE * SIDE };
    enum { SHADES = UA_GIF_COLOURS - UA_SCENE_COLOURS - GREYS - CUBE };
    static const uint8_t levels[SIDE] = {60, 130, 180, 220, 245};
    for (int i = 0; i < UA_SCENE_COLOURS; i++)
        *palette++ = ua_scene_colours[i];
    for (int i = 0; i < GREYS; i++)
        *palette++ = (ua_colour){(uint8_t)(17 * i), (uint8_t)(17 * i), (uint8_t)(17 * i)};
    for (int i = 0; i < SHADES; i++)
        *palette++ = scale->colours[i * (UA_COUNT(scale->colours) - 1) / (SHADES - 1)];
    for (int i = 0; i < CUBE; i++)
        *palette++ =
            (ua_colour){levels[i % SIDE], levels[i / SIDE % SIDE], levels[i / SIDE / SIDE]};
}

static ua_colour colour_of(const film *f, const ua_played_chunk *chunk)
{
    return ua_scale_colour(&f->scale, log10((double)chunk->uncertainty));
}

/* The actions still to come: a dot each, in a ring of one standard deviation. */
static void draw_plan(cairo_t *canvas, const film *f, const ua_played_chunk *chunk, int64_t next)
{
    cairo_save(canvas);
    cairo_translate(canvas, UA_MARGIN, SCENE_TOP);
    cairo_rectangle(canvas, 0, 0, UA_PUSHT_ARENA, UA_PUSHT_ARENA);
    cairo_clip(canvas);
    cairo_set_line_width(canvas, 1);
    ua_canvas_colour(canvas, colour_of(f, chunk));
    for (int64_t i = next; i < f->rollout->planned; i++) {
        const float *at = chunk->actions + i * UA_PUSHT_ACTION;
        const float *variance = chunk->variance + i * UA_PUSHT_ACTION;
        const double sigma = sqrt((double)(variance[0] + variance[1]) / 2);
        cairo_arc(canvas, (double)at[0], (double)at[1], i < f->rollout->execute ? 3 : 1.5, 0,
                  2 * M_PI);
        cairo_fill(canvas);
        cairo_arc(canvas, (double)at[0], (double)at[1], fmin(sigma, UA_PUSHT_ARENA), 0, 2 * M_PI);
        cairo_stroke(canvas);
    }
    cairo_restore(canvas);
}

typedef struct {
    double bottom, steps, highest;
} chart;

static double x_of(chart c, int64_t step)
{
    return CHART_LEFT + CHART_WIDTH * fmin((double)step / c.steps, 1);
}

static double y_of(chart c, double value)
{
    return c.bottom - CHART_HEIGHT * fmin(value / c.highest, 1);
}

static void draw_level(cairo_t *canvas, chart c, double value, ua_colour colour)
{
    ua_canvas_colour(canvas, colour);
    cairo_rectangle(canvas, CHART_LEFT, round(y_of(c, value)), CHART_WIDTH, 1);
    cairo_fill(canvas);
}

static chart start_chart(cairo_t *canvas, const film *f, int row, const char *name, double now,
                         double highest)
{
    const int top = SCENE_TOP + 14 + row * CHART_PITCH;
    const chart c = {top + 16 + CHART_HEIGHT, (double)f->rollout->options.limit, highest};
    ua_canvas_text(canvas, CHART_LEFT, top, UA_TEXT_HEADING, UA_ALIGN_LEFT, name);
    ua_canvas_text(canvas, CHART_LEFT + CHART_WIDTH, top, UA_TEXT_HEADING, UA_ALIGN_RIGHT,
                   ua_rounded_text(now, 3).text);
    const ua_ticks values = ua_ticks_between(0, highest), steps = ua_ticks_between(0, c.steps);
    for (int i = 0; i < values.count; i++) {
        const double value = (values.first + i) * values.step;
        draw_level(canvas, c, value, rule_grey);
        ua_canvas_text(canvas, CHART_LEFT - 6, y_of(c, value) + 4, UA_TEXT_SMALL, UA_ALIGN_RIGHT,
                       ua_rounded_text(value, 3).text);
    }
    for (int i = 0; i < steps.count && steps.step >= 1; i++) {
        const int64_t step = lround((steps.first + i) * steps.step);
        ua_canvas_text(canvas, x_of(c, step), c.bottom + 17, UA_TEXT_SMALL, UA_ALIGN_CENTRE,
                       ua_count_text(step).text);
    }
    return c;
}

static void draw_charts(cairo_t *canvas, const film *f, int64_t step, int64_t current)
{
    const ua_played_chunk *chunks = f->episode->chunks;
    const int64_t execute = f->rollout->execute;
    chart c = start_chart(canvas, f, 0, "Uncertainty of the chunk",
                          (double)chunks[current].uncertainty, f->highest);
    for (int64_t i = 0; i <= current; i++) {
        const double left = round(x_of(c, i * execute)), right = round(x_of(c, (i + 1) * execute));
        const double top = round(y_of(c, (double)chunks[i].uncertainty));
        ua_canvas_colour(canvas, colour_of(f, &chunks[i]));
        cairo_rectangle(canvas, left, top, fmax(right - left - 1, 1), c.bottom - top);
        cairo_fill(canvas);
    }
    if (f->rollout->options.abort <= f->highest)
        draw_level(canvas, c, f->rollout->options.abort, ink);

    c = start_chart(canvas, f, 1, "Reward", f->rewards[step], 1);
    ua_canvas_colour(canvas, ink);
    for (int64_t i = 0; i <= step; i++)
        cairo_line_to(canvas, x_of(c, i), y_of(c, f->rewards[i]));
    cairo_stroke(canvas);
}

static ua_status add_frame(film *f, int64_t step, ua_error *error)
{
    const ua_played_episode *e = f->episode;
    const int64_t current = ua_imin(step / f->rollout->execute, e->chunk_count - 1);
    const char *ending = e->success ? ": success" : e->aborted ? ": aborted" : ": out of time";
    char title[96];
    snprintf(title, sizeof title, "Start %u, step %d%s", e->start, (int)step,
             step == e->steps ? ending : "");
    cairo_t *canvas = ua_canvas_start(
        WIDTH, HEIGHT, title,
        "Dots are the planned actions, and the large ones are carried out. Rings are one standard "
        "deviation.");
    const ua_scene scene = ua_pusht_scene(f->world);
    ua_scene_draw(&scene, f->picture);
    ua_canvas_pixels(canvas, UA_MARGIN, SCENE_TOP, (const ua_colour *)f->picture, UA_PUSHT_ARENA,
                     UA_PUSHT_ARENA, 1);
    draw_plan(canvas, f, &e->chunks[current], step - current * f->rollout->execute);
    draw_charts(canvas, f, step, current);

    cairo_surface_t *surface = cairo_get_target(canvas);
    cairo_surface_flush(surface);
    const void *pixels = cairo_image_surface_get_data(surface);
    const ua_status status =
        pixels ? ua_gif_add(f->gif, pixels, step == e->steps ? ENDING_TIME : STEP_TIME, error)
               : ua_fail_memory(error, "a frame");
    cairo_destroy(canvas);
    return status;
}

static ua_status record(film *f, const char *path, ua_error *error)
{
    const int64_t execute = f->rollout->execute;
    ua_colour palette[UA_GIF_COLOURS];
    choose_palette(&f->scale, palette);
    UA_TRY(ua_pusht_create(ua_pusht_start_of_seed(f->episode->start), &f->world, error));
    UA_TRY(ua_gif_create(path, WIDTH, HEIGHT, palette, &f->gif, error));
    for (int64_t step = 0;; step++) {
        f->rewards[step] = ua_pusht_outcome_now(f->world).reward;
        UA_TRY(add_frame(f, step, error));
        if (step == f->episode->steps)
            return ua_gif_commit(f->gif, error);
        ua_pusht_step(f->world, f->episode->chunks[step / execute].actions +
                                    step % execute * UA_PUSHT_ACTION);
    }
}

static ua_status shoot(film f, const ua_played_episode *episode, const char *folder,
                       const char *name, ua_error *error)
{
    ua_filename path;
    UA_TRY(ua_filename_join(&path, folder, name, error));
    f.episode = episode;
    const ua_status status = record(&f, path.text, error);
    ua_gif_close(f.gif);
    ua_pusht_destroy(f.world);
    return status;
}

ua_status ua_rollout_animate(ua_rollout *r, const char *folder, ua_error *error)
{
    const ua_played_episode *worst = r->episodes, *best = r->episodes;
    film f = {.rollout = r,
              .rewards = UA_NEW(&r->arena, double, r->options.limit + 1),
              .picture = UA_NEW(&r->arena, ua_scene_picture, 1)};
    float *powers =
        UA_NEW(&r->arena, float, r->options.episodes *ua_ceil_div(r->options.limit, r->execute));
    if (r->arena.failed)
        return ua_fail_memory(error, "the animation");
    int64_t count = 0;
    for (const ua_played_episode *e = r->episodes; e < r->episodes + r->options.episodes; e++) {
        worst = e->mean > worst->mean ? e : worst;
        best = e->mean < best->mean ? e : best;
        for (int64_t i = 0; i < e->chunk_count; i++)
            powers[count++] = log10f(fmaxf(e->chunks[i].uncertainty, FLT_MIN));
    }
    f.scale = ua_scale_fit(powers, count, 0.1, 0.8);
    f.highest = fmax(fmax(worst->peak, best->peak), (double)FLT_MIN);
    UA_TRY(shoot(f, worst, folder, ua_animation_files[0], error));
    return best == worst ? UA_OK : shoot(f, best, folder, ua_animation_files[1], error);
}
