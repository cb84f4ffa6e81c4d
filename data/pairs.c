#include "data/pairs.h"

#include <float.h>
#include <math.h>

#include "core/random.h"

enum { GENERATED_ROWS = 4096 }; /* what a generator is measured on */

void ua_pairs_release(ua_pairs *pairs)
{
    ua_settings_release(&pairs->notes);
    ua_arena_release(&pairs->arena);
    *pairs = (ua_pairs){0};
}

/* Of one channel. The sums are taken about its first value, so that they do not cancel. */
typedef struct {
    double count, first, sum, squares, least, most;
} channel_sums;

static void count_row(const ua_scaling *s, const float *row, channel_sums *sums)
{
    for (channel_sums *t = sums; t < sums + s->channels; t++, row += s->length) {
        if (t->count == 0)
            t->first = t->least = t->most = (double)row[0];
        for (int64_t i = 0; i < s->length; i++) {
            const double value = (double)row[i], step = value - t->first;
            t->sum += step;
            t->squares += step * step;
            t->least = value < t->least ? value : t->least;
            t->most = value > t->most ? value : t->most;
        }
        t->count += (double)s->length;
    }
}

/* A channel that never changes is only shifted. */
static void fit_scaling(const ua_scaling *s, const channel_sums *sums, ua_scaling_rule rule)
{
    for (int64_t c = 0; c < s->channels; c++) {
        const channel_sums t = sums[c];
        const double mean = t.sum / t.count;
        const bool by_range = rule == UA_SCALING_RANGE;
        const double scale =
            by_range ? (t.most - t.least) / 2 : sqrt(fmax(t.squares / t.count - mean * mean, 0));
        s->offset[c] = (float)(by_range ? (t.most + t.least) / 2 : t.first + mean);
        s->scale[c] = (float)scale >= FLT_MIN ? (float)scale : 1;
    }
}

ua_status ua_pairs_measure(const ua_pairs *pairs, ua_scaling_rule rule, ua_scalings *s,
                           ua_error *error)
{
    UA_TRY(ua_scalings_start(s, pairs->target, pairs->condition.values, error));
    rule = rule == UA_SCALING_AUTO ? pairs->rule : rule;
    if (rule == UA_SCALING_NONE)
        return UA_OK;
    const ua_pair pair = {UA_NEW(&s->arena, float, ua_shape_count(pairs->target)),
                          UA_NEW(&s->arena, float, ua_condition_values(pairs->condition)), NULL};
    channel_sums *of_x = UA_NEW(&s->arena, channel_sums, s->x.channels);
    channel_sums *of_c = UA_NEW(&s->arena, channel_sums, s->c.channels);
    if (s->arena.failed)
        return ua_fail_memory(error, "the data's scaling");
    for (int64_t row = 0; row < (pairs->rows ? pairs->rows : GENERATED_ROWS); row++) {
        pairs->read(pairs, row, pairs->rows ? NULL : &(ua_draw_key){.sample = (uint32_t)row}, pair);
        count_row(&s->x, pair.x, of_x);
        count_row(&s->c, pair.values, of_c);
    }
    fit_scaling(&s->x, of_x, rule);
    fit_scaling(&s->c, of_c, rule);
    return UA_OK;
}

void ua_pairs_draw(const ua_pairs *pairs, const ua_scalings *scalings, uint64_t seed, int64_t first,
                   int64_t count, float *x, float *c)
{
    const int64_t rows = pairs->rows, values = ua_condition_values(pairs->condition);
    for (int64_t at = first; at < first + count; at++) {
        const ua_draw_key key = {seed, .step = (uint32_t)(at >> 32), .sample = (uint32_t)at};
        const int64_t row = rows ? ua_shuffled(seed, (uint32_t)(at / rows), rows, at % rows) : 0;
        pairs->read(pairs, row, &key,
                    (ua_pair){x, c, pairs->condition.frames.rank > 0 ? c + values : NULL});
        ua_scaling_apply(&scalings->x, x);
        ua_scaling_apply(&scalings->c, c);
        x += ua_shape_count(pairs->target);
        c += ua_condition_size(pairs->condition);
    }
}

void ua_frame_crop(const uint8_t *bytes, ua_shape stored, ua_shape cropped, const ua_draw_key *key,
                   int64_t index, float *frame)
{
    int64_t corner[2];
    for (int axis = 0; axis < 2; axis++) {
        const int64_t spare = stored.dim[axis] - cropped.dim[axis];
        corner[axis] = spare / 2;
        if (key) {
            ua_draw_key own = *key;
            own.stream = (uint32_t)(1 + index);
            corner[axis] =
                (int64_t)((double)ua_draw_uniform(own, UA_DRAW_DATA, axis) * (double)(spare + 1));
        }
    }
    const int64_t channels = stored.dim[2], run = cropped.dim[1] * channels;
    for (int64_t y = 0; y < cropped.dim[0]; y++, frame += run) {
        const uint8_t *line = bytes + ((corner[0] + y) * stored.dim[1] + corner[1]) * channels;
#pragma omp simd
        for (int64_t i = 0; i < run; i++)
            frame[i] = (float)line[i] / 127.5F - 1;
    }
}
