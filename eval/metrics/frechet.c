#include "eval/metrics/frechet.h"

#include <cblas.h>
#include <float.h>
#include <lapacke.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { BLOCK = 256 };

/* Matrices are [size, size] and column-major. Features are in the factor's pivoted order. */
struct ua_frechet {
    int size, rank;
    double trace;
    double *mean;
    lapack_int *order, *pivots; /* from 1, as LAPACK counts */
    double *factor;             /* L: lower triangular, and zero from column `rank` on */
    double *work, *eigenvalues;
    double *block, *projected; /* [size, BLOCK] */
    ua_arena arena;
};

static ua_status check(lapack_int info, const char *routine, ua_error *error)
{
    if (info == LAPACK_WORK_MEMORY_ERROR)
        return ua_fail_memory(error, routine);
    return info == 0 ? UA_OK
                     : ua_fail(error, UA_ERROR_NOT_FINITE, "LAPACK's %s failed with code %d",
                               routine, (int)info);
}

static double trace_of(const ua_gaussian *g)
{
    double trace = 0;
    for (int64_t i = 0; i < g->size; i++)
        trace += g->covariance[i * g->size + i];
    return trace;
}

/* Cholesky with pivots, which stops where what is left is rounding error. */
static ua_status factorise(const ua_gaussian *g, double *factor, lapack_int *pivots, int *rank,
                           ua_error *error)
{
    const int size = (int)g->size;
    lapack_int found = 0;
    memcpy(factor, g->covariance, (size_t)(g->size * size) * sizeof *factor);
    const lapack_int info =
        LAPACKE_dpstrf(LAPACK_COL_MAJOR, 'L', size, factor, size, pivots, &found, -1);
    *rank = (int)found;
    return check(info == 1 ? 0 : info, "dpstrf", error); /* 1 says that it is singular */
}

static ua_status adopt(ua_frechet *f, const ua_gaussian *reference, ua_error *error)
{
    const int64_t size = f->size = (int)reference->size;
    f->mean = UA_NEW(&f->arena, double, size);
    f->order = UA_NEW(&f->arena, lapack_int, size);
    f->pivots = UA_NEW(&f->arena, lapack_int, size);
    f->factor = UA_NEW(&f->arena, double, size *size);
    f->work = UA_NEW(&f->arena, double, size *size);
    f->eigenvalues = UA_NEW(&f->arena, double, size);
    f->block = UA_NEW(&f->arena, double, size *BLOCK);
    f->projected = UA_NEW(&f->arena, double, size *BLOCK);
    if (f->arena.failed)
        return ua_fail_memory(error, "the Frechet distance");
    memcpy(f->mean, reference->mean, (size_t)size * sizeof *f->mean);
    f->trace = trace_of(reference);
    UA_TRY(factorise(reference, f->factor, f->order, &f->rank, error));

    double explained = 0, asymmetry = 0;
    for (int64_t column = 0; column < size; column++)
        for (int64_t row = 0; row < size; row++) {
            double *entry = f->factor + column * size + row;
            *entry = row >= column && column < f->rank ? *entry : 0;
            explained += *entry * *entry;
            asymmetry = fmax(asymmetry, fabs(reference->covariance[column * size + row] -
                                             reference->covariance[row * size + column]));
        }
    const double allowed = 1e-4 * f->trace; /* a file may have rounded it to f32 */
    if (!(fabs(explained - f->trace) <= allowed && asymmetry <= allowed))
        return ua_fail(
            error, UA_ERROR_INPUT,
            "sigma is not a covariance matrix: it is not symmetric and positive semi-definite");
    return UA_OK;
}

ua_status ua_frechet_create(const ua_gaussian *reference, ua_frechet **frechet, ua_error *error)
{
    *frechet = calloc(1, sizeof **frechet);
    const ua_status status = *frechet ? adopt(*frechet, reference, error)
                                      : ua_fail_memory(error, "the Frechet distance");
    if (status != UA_OK) {
        ua_frechet_destroy(*frechet);
        *frechet = NULL;
    }
    return status;
}

void ua_frechet_destroy(ua_frechet *frechet)
{
    if (frechet)
        ua_arena_release(&frechet->arena);
    free(frechet);
}

/* The eigenvalues of L^T S L, rising, and if asked its eigenvectors V in `work`. */
static ua_status decompose(ua_frechet *f, const ua_gaussian *g, bool vectors, ua_error *error)
{
    const int64_t size = f->size;
    for (int64_t column = 0; column < size; column++) {
        const double *from = g->covariance + (f->order[column] - 1) * size;
        for (int64_t row = column; row < size; row++)
            f->work[column * size + row] = from[f->order[row] - 1];
    }
    UA_TRY(check(
        LAPACKE_dsygst(LAPACK_COL_MAJOR, 2, 'L', f->size, f->work, f->size, f->factor, f->size),
        "dsygst", error));
    return check(LAPACKE_dsyevd(LAPACK_COL_MAJOR, vectors ? 'V' : 'N', 'L', f->rank, f->work,
                                f->size, f->eigenvalues),
                 "dsyevd", error);
}

/* W = L V diag(eigenvalues)^-1/4, in place of V, for the eigenvalues from `first` on. Then
 * T = W W^T is the map that carries S to S_r, and the distance's derivative by S is I - T. */
static void make_transport(ua_frechet *f, int first)
{
    for (int column = first; column < f->rank; column++) {
        double *vector = f->work + (int64_t)column * f->size;
        const double scale = 1 / sqrt(sqrt(f->eigenvalues[column]));
        for (int row = 0; row < f->size; row++)
            vector[row] = row < f->rank ? vector[row] * scale : 0;
    }
    cblas_dtrmm(CblasColMajor, CblasLeft, CblasLower, CblasNoTrans, CblasNonUnit, f->size,
                f->rank - first, 1, f->factor, f->size, f->work + (int64_t)first * f->size,
                f->size);
}

/* With y = x - m, the influence of x is 2 (m - m_r).y + y.y - |W^T y|^2. */
static void find_influence(ua_frechet *f, const ua_gaussian *g, const ua_influence *influence,
                           int first)
{
    const ua_vectors vectors = influence->vectors;
    const int width = f->rank - first;
    make_transport(f, first);
    for (int64_t row = 0; row < vectors.count;) {
        double *values[BLOCK];
        int held = 0;
        for (; row < vectors.count && held < BLOCK; row++) {
            if (!influence->chosen[row])
                continue;
            double *y = f->block + (int64_t)held * f->size, sum = 0;
            for (int i = 0; i < f->size; i++) {
                const int64_t at = f->order[i] - 1;
                y[i] = (double)ua_vector(vectors, row)[at] - g->mean[at];
                sum += y[i] * (2 * (g->mean[at] - f->mean[at]) + y[i]);
            }
            influence->values[row] = sum;
            values[held++] = influence->values + row;
        }
        cblas_dgemm(CblasColMajor, CblasTrans, CblasNoTrans, width, held, f->size, 1,
                    f->work + (int64_t)first * f->size, f->size, f->block, f->size, 0, f->projected,
                    f->size);
        for (int i = 0; i < held; i++) {
            const double *projected = f->projected + (int64_t)i * f->size;
            *values[i] -= cblas_ddot(width, projected, 1, projected, 1);
        }
    }
}

/* From tr S, and the eigenvalues first .. end - 1 of L^T S L. */
static double distance_from(const ua_frechet *f, const double *mean, double trace, int first,
                            int end)
{
    double sum = trace + f->trace;
    for (int i = 0; i < f->size; i++)
        sum += (mean[i] - f->mean[i]) * (mean[i] - f->mean[i]);
    for (int i = first; i < end; i++)
        sum -= 2 * sqrt(fmax(f->eigenvalues[i], 0));
    return fmax(sum, 0);
}

ua_status ua_frechet_distance(ua_frechet *f, const ua_gaussian *g, const ua_influence *influence,
                              double *distance, ua_error *error)
{
    /* Past the rank of S the eigenvalues are rounding errors, which a root would magnify. */
    int rank;
    UA_TRY(factorise(g, f->work, f->pivots, &rank, error));
    UA_TRY(decompose(f, g, influence != NULL, error));
    int first = (int)ua_imax(f->rank - rank, 0);
    *distance = distance_from(f, g->mean, trace_of(g), first, f->rank);

    while (first < f->rank && f->eigenvalues[first] <= DBL_EPSILON * f->eigenvalues[f->rank - 1])
        first++;
    if (influence)
        find_influence(f, g, influence, first);
    return UA_OK;
}

/* With S = Y Y^T, and Z = L^T Y, the eigenvalues of Z Z^T that are not zero are those of Z^T Z. */
ua_status ua_frechet_of_few(ua_frechet *f, ua_vectors vectors, const bool *chosen,
                            const ua_gaussian *scratch, double *distance, ua_error *error)
{
    const int count = (int)ua_mean_of(vectors, chosen, scratch->mean);
    const double scale = 1 / sqrt(count - 1);
    double *y = f->work, trace = 0;
    for (int64_t row = 0; row < vectors.count; row++)
        for (int i = 0; chosen[row] && i < f->size; i++, y++) {
            const int64_t at = f->order[i] - 1;
            *y = ((double)ua_vector(vectors, row)[at] - scratch->mean[at]) * scale;
            trace += *y * *y;
        }
    cblas_dtrmm(CblasColMajor, CblasLeft, CblasLower, CblasTrans, CblasNonUnit, f->size, count, 1,
                f->factor, f->size, f->work, f->size);
    cblas_dsyrk(CblasColMajor, CblasLower, CblasTrans, count, f->size, 1, f->work, f->size, 0,
                scratch->covariance, count);
    UA_TRY(check(LAPACKE_dsyevd(LAPACK_COL_MAJOR, 'N', 'L', count, scratch->covariance, count,
                                f->eigenvalues),
                 "dsyevd", error));
    *distance = distance_from(f, scratch->mean, trace, (int)ua_imax(count - f->rank, 1), count);
    return UA_OK;
}
