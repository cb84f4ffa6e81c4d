#include "sample/job/records.h"

#include <math.h>

float *ua_records_place(const ua_records *r, int64_t row, ua_column_kind kind)
{
    return r->values + row * r->layout->size + r->layout->columns[kind].offset;
}

void ua_records_put(const ua_records *r, int64_t row, ua_column_kind kind, const void *rows)
{
    const size_t bytes = (size_t)r->layout->columns[kind].bytes;
    memcpy(ua_records_place(r, row, kind), (const char *)rows + (size_t)row * bytes, bytes);
}

void ua_records_put_number(const ua_records *r, int64_t row, ua_column_kind kind, int64_t number)
{
    memcpy(ua_records_place(r, row, kind), &(int32_t){(int32_t)number},
           (size_t)r->layout->columns[kind].bytes);
}

static float mean_of(const float *values, int64_t count)
{
    double sum = 0;
    for (int64_t i = 0; i < count; i++)
        sum += (double)values[i];
    return (float)(sum / (double)count);
}

static float root_of(float variance)
{
    return sqrtf(fmaxf(variance, 0));
}

/* A buffer with `width` elements a sample, and the column that keeps it. */
typedef struct {
    ua_column_kind kind;
    ua_slot from;
    int64_t width;
    float (*map)(float); /* optional */
} source;

/* Fills part `part` of `parts` of the column. Where the part holds only one value, it gets
 * their mean. */
static ua_status fetch(const ua_records *r, source s, int64_t part, int64_t parts, ua_error *error)
{
    const ua_predictor *p = r->predictor;
    const int64_t part_size = r->layout->columns[s.kind].size / parts, count = p->batch * s.width;
    if (part_size == 0)
        return UA_OK;
    UA_TRY(ua_engine_download(p->sampler->engine, r->scratch, s.from, count, error));
    for (int64_t i = 0; s.map && i < count; i++)
        r->scratch[i] = s.map(r->scratch[i]);
    for (int64_t row = 0; row < p->batch; row++) {
        float *place = ua_records_place(r, row, s.kind) + part * part_size;
        if (part_size == s.width)
            memcpy(place, r->scratch + row * s.width, (size_t)s.width * sizeof *place);
        else
            *place = mean_of(r->scratch + row * s.width, s.width);
    }
    return UA_OK;
}

ua_status ua_records_take_step(const ua_records *r, int64_t step, ua_error *error)
{
    const ua_predictor *p = r->predictor;
    const ua_flow_state *state = &p->sampler->state;
    const source sources[] = {
        state->u_variance.region
            ? (source){UA_COLUMN_PATH_SIGMA, state->u_variance, p->size, root_of}
            : (source){UA_COLUMN_PATH_SIGMA, state->sigma, p->size, NULL},
        {UA_COLUMN_PATH_LAMBDA, state->lambda, 1, NULL},
        {UA_COLUMN_PATH_VARIANCE, state->v.variance, p->size, NULL},
        {UA_COLUMN_PATH_MEAN_VARIANCE, state->mean_variance, p->size, NULL},
        {UA_COLUMN_PATH_SIGMA_GIVEN, state->branches, p->size, expf},
        {UA_COLUMN_PATH_SIGMA_NULL, ua_element(state->branches, p->batch * p->size), p->size, expf},
    };
    for (int i = 0; i < UA_COUNT(sources); i++)
        UA_TRY(fetch(r, sources[i], step, r->layout->method.steps, error));
    return UA_OK;
}

ua_status ua_records_take_results(const ua_records *r, ua_error *error)
{
    const ua_predictor *p = r->predictor;
    for (int64_t row = 0; row < p->batch; row++) {
        ua_records_put(r, row, UA_COLUMN_X, p->x);
        ua_records_put(r, row, UA_COLUMN_VARIANCE, p->variance);
        ua_records_put(r, row, UA_COLUMN_SCORE, p->score);
    }
    return fetch(r, (source){UA_COLUMN_CLAMPED, p->sampler->state.v.clamped, 1, NULL}, 0, 1, error);
}
