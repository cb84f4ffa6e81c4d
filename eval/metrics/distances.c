#include "eval/metrics/distances.h"

#include <float.h>
#include <math.h>
#include <stdlib.h>

#include "core/arena.h"

enum {
    TILE = UA_MAX_LOADED, /* the most rows and columns of one GEMM */
    MAX_BOUNDS = 1 << 24, /* held at once, unless that is less than FEWEST_ROWS */
    FEWEST_ROWS = 32,
};

struct ua_bounds {
    ua_device *device;
    int64_t size, capacity, rows;
    float *a, *b, *dots;   /* on the device: [capacity, size], [TILE, size], [capacity, TILE] */
    float *centre;         /* [size] */
    float *centred, *tile; /* the host's copies of b and dots */
    float *low;
    float row_terms[TILE], column_terms[TILE];
    ua_arena arena;
};

/* In lanes, so that it is vectorised and yet has one order of summation. */
double ua_squared_distance(const float *a, const float *b, int64_t size)
{
    enum { LANES = 8 };
    double sums[LANES] = {0}, sum = 0;
    int64_t i = 0;
    for (; i + LANES <= size; i += LANES) {
#pragma GCC unroll 8
        for (int lane = 0; lane < LANES; lane++) {
            const double gap = (double)a[i + lane] - (double)b[i + lane];
            sums[lane] += gap * gap;
        }
    }
    for (; i < size; i++)
        sum += ((double)a[i] - (double)b[i]) * ((double)a[i] - (double)b[i]);
    for (int lane = 0; lane < LANES; lane++)
        sum += sums[lane];
    return sum;
}

static float *on_device(const ua_bounds *b, int64_t count)
{
    return b->device->runtime->allocate(b->device, count * (int64_t)sizeof(float));
}

ua_status ua_bounds_create(ua_device *device, int64_t size, int64_t columns, ua_bounds **bounds,
                           ua_error *error)
{
    ua_bounds *b = *bounds = calloc(1, sizeof *b);
    if (!b)
        return ua_fail_memory(error, "distances");
    *b = (ua_bounds){device, size,
                     .capacity = ua_imin(ua_imax(MAX_BOUNDS / columns, FEWEST_ROWS), TILE)};
    b->a = on_device(b, b->capacity * size);
    b->b = on_device(b, TILE * size);
    b->dots = on_device(b, b->capacity * TILE);
    b->centre = UA_NEW(&b->arena, float, size);
    b->centred = UA_NEW(&b->arena, float, TILE *size);
    b->tile = UA_NEW(&b->arena, float, b->capacity *TILE);
    b->low = UA_NEW(&b->arena, float, b->capacity *columns);
    if (b->a && b->b && b->dots && !b->arena.failed)
        return UA_OK;
    ua_bounds_destroy(b);
    *bounds = NULL;
    return ua_fail_memory(error, "distances");
}

void ua_bounds_destroy(ua_bounds *b)
{
    if (!b)
        return;
    float *const buffers[] = {b->a, b->b, b->dots};
    for (int i = 0; i < UA_COUNT(buffers); i++)
        if (buffers[i])
            b->device->runtime->release(b->device, buffers[i]);
    ua_arena_release(&b->arena);
    free(b);
}

/* |a - b|^2 = |a|^2 + |b|^2 - 2 a.b. With u = FLT_EPSILON / 2 and n = size, an f32 sum in any order
 * is off by at most about n u of its terms' magnitudes. That is n u (|a|^2 + |b|^2) for the two
 * norms, as much for 2 a.b, and under 16 u for the centring and the last additions. So each norm
 * gives up that fraction, and what underflow may lose. One that may overflow bounds nothing. */
static float term_of(float norm, int64_t size)
{
    const float slack = 1.01F * (float)(size + 16);
    return norm < 1e36F ? norm * (1 - slack * FLT_EPSILON) - 4 * slack * FLT_MIN : -INFINITY;
}

/* About the centre, since the bound is only as tight as the norms are small. */
static void upload_centred(ua_bounds *b, ua_vectors vectors, float *to, float *terms)
{
    const int64_t size = b->size;
    const float *centre = b->centre;
    for (int64_t row = 0; row < vectors.count; row++) {
        const float *from = ua_vector(vectors, row);
        float *centred = b->centred + row * size, norm = 0;
#pragma omp simd reduction(+ : norm)
        for (int64_t i = 0; i < size; i++) {
            centred[i] = from[i] - centre[i];
            norm += centred[i] * centred[i];
        }
        terms[row] = term_of(norm, size);
    }
    b->device->runtime->upload(b->device, to, b->centred,
                               vectors.count * size * (int64_t)sizeof(float));
}

int64_t ua_bounds_load(ua_bounds *b, ua_vectors vectors, int64_t first)
{
    const ua_vectors rows = ua_vectors_from(vectors, first, b->capacity);
    for (int64_t i = 0; i < b->size; i++)
        b->centre[i] = 0;
    for (int64_t row = 0; row < rows.count; row++)
        for (int64_t i = 0; i < b->size; i++)
            b->centre[i] += ua_vector(rows, row)[i] / (float)rows.count;
    upload_centred(b, rows, b->a, b->row_terms);
    return b->rows = rows.count;
}

static ua_status bound_tile(ua_bounds *b, ua_vectors columns, float *low, int64_t stride,
                            ua_error *error)
{
    const ua_matmul_args gemm = {.m = b->rows,
                                 .n = columns.count,
                                 .k = b->size,
                                 .a = {b->a, UA_F32},
                                 .b = {b->b, UA_F32},
                                 .c = {b->dots, UA_F32},
                                 .b_transposed = true,
                                 .strict = true};
    upload_centred(b, columns, b->b, b->column_terms);
    b->device->kernels->matmul_plan(b->device, &gemm);
    b->device->kernels->matmul(b->device, &gemm);
    UA_TRY(ua_device_download(b->device, b->tile, b->dots,
                              b->rows * columns.count * (int64_t)sizeof(float), error));
    for (int64_t row = 0; row < b->rows; row++, low += stride) {
        const float *dots = b->tile + row * columns.count, *terms = b->column_terms;
        const float term = b->row_terms[row];
#pragma omp simd
        for (int64_t i = 0; i < columns.count; i++) {
            const float bound = term + terms[i] - 2 * dots[i];
            low[i] = bound > 0 ? bound : 0; /* and 0 for a NaN */
        }
    }
    return UA_OK;
}

ua_status ua_bounds_to(ua_bounds *b, ua_vectors columns, const float **low, ua_error *error)
{
    *low = b->low;
    for (int64_t first = 0; first < columns.count; first += TILE)
        UA_TRY(bound_tile(b, ua_vectors_from(columns, first, TILE), b->low + first, columns.count,
                          error));
    return UA_OK;
}
