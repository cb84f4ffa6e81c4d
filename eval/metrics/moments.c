#include "eval/metrics/moments.h"

#include <cblas.h>
#include <string.h>

enum { BLOCK = 256 };

ua_gaussian ua_gaussian_new(ua_arena *arena, int64_t size)
{
    double *values = UA_NEW(arena, double, (1 + size) * size);
    return (ua_gaussian){size, values, values ? values + size : NULL};
}

ua_moments ua_moments_new(ua_arena *arena, ua_vectors vectors)
{
    const int64_t size = vectors.size;
    return (ua_moments){vectors,
                        .counted = UA_NEW(arena, bool, vectors.count),
                        .centre = UA_NEW(arena, double, size),
                        .sums = UA_NEW(arena, double, size),
                        .outer_products = UA_NEW(arena, double, size *size),
                        .block = UA_NEW(arena, double, BLOCK *size)};
}

static bool is_chosen(const bool *chosen, int64_t index)
{
    return !chosen || chosen[index];
}

int64_t ua_mean_of(ua_vectors vectors, const bool *chosen, double *mean)
{
    int64_t count = 0;
    memset(mean, 0, (size_t)vectors.size * sizeof *mean);
    for (int64_t row = 0; row < vectors.count; row++) {
        if (!is_chosen(chosen, row))
            continue;
        const float *vector = ua_vector(vectors, row);
        for (int64_t i = 0; i < vectors.size; i++)
            mean[i] += (double)vector[i];
        count++;
    }
    for (int64_t i = 0; i < vectors.size; i++)
        mean[i] /= (double)count;
    return count;
}

/* Sums are taken about the mean of the first choice, so that little cancels in them. */
static void restart(ua_moments *m, const bool *chosen)
{
    const int64_t size = m->vectors.size;
    memset(m->counted, 0, (size_t)m->vectors.count);
    memset(m->sums, 0, (size_t)size * sizeof(double));
    memset(m->outer_products, 0, (size_t)(size * size) * sizeof(double));
    m->count = 0;
    ua_mean_of(m->vectors, chosen, m->centre);
}

static void add_chosen(ua_moments *m, const bool *chosen)
{
    const int size = (int)m->vectors.size;
    for (int64_t row = 0; row < m->vectors.count;) {
        int held = 0;
        for (; row < m->vectors.count && held < BLOCK; row++) {
            if (!is_chosen(chosen, row) || m->counted[row])
                continue;
            const float *vector = ua_vector(m->vectors, row);
            double *centred = m->block + (int64_t)held++ * size;
#pragma omp simd
            for (int i = 0; i < size; i++) {
                centred[i] = (double)vector[i] - m->centre[i];
                m->sums[i] += centred[i];
            }
            m->counted[row] = true;
        }
        cblas_dsyrk(CblasRowMajor, CblasLower, CblasTrans, size, held, 1, m->block, size, 1,
                    m->outer_products, size);
        m->count += held;
    }
}

void ua_moments_of(ua_moments *m, const bool *chosen, const ua_gaussian *result)
{
    bool includes = m->count > 0;
    for (int64_t row = 0; includes && row < m->vectors.count; row++)
        includes = is_chosen(chosen, row) || !m->counted[row];
    if (!includes)
        restart(m, chosen);
    add_chosen(m, chosen);

    const int64_t size = m->vectors.size;
    const double count = (double)m->count;
    for (int64_t i = 0; i < size; i++) {
        const double shift = m->sums[i] / count;
        result->mean[i] = m->centre[i] + shift;
        for (int64_t j = 0; j <= i; j++)
            result->covariance[i * size + j] = result->covariance[j * size + i] =
                (m->outer_products[i * size + j] - shift * m->sums[j]) / (count - 1);
    }
}

ua_status ua_gaussian_fit(ua_vectors vectors, const ua_gaussian *result, ua_error *error)
{
    ua_arena arena = {0};
    ua_moments moments = ua_moments_new(&arena, vectors);
    const ua_status status = arena.failed ? ua_fail_memory(error, "a covariance") : UA_OK;
    if (status == UA_OK)
        ua_moments_of(&moments, NULL, result);
    ua_arena_release(&arena);
    return status;
}
