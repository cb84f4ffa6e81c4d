/* Whether f32 can hold an array's values (survey.h). Opening a data set needs this, and the rest of
 * the survey needs an open data set. */
#include <math.h>
#include <stdlib.h>

#include "data/sums.h"
#include "data/survey.h"

enum { MOST_VALUES = 1 << 22 }; /* of a row that is looked at */

/* The places in a row whose values f32 rounds, and whose mean is `ratio` times their spread. They
 * are taken one by one, so that no layout need be known. */
typedef struct {
    double ratio;
    bool counts_still; /* those too that do not vary in the first rows */
    int64_t count;
    ua_shape row;
    ua_sums example;
} far_places;

static void count_far_places(const double *values, int64_t rows, int64_t size, far_places *far)
{
    for (int64_t place = 0; place < size; place++) {
        ua_sums sums = {0};
        bool rounds = false;
        for (int64_t i = place; i < rows * size; i += size) {
            ua_sums_add(&sums, values[i]);
            rounds = rounds || (double)(float)values[i] != values[i];
        }
        const double spread = ua_sums_deviation(&sums);
        if (rounds && (spread > 0 || far->counts_still) && fabs(sums.first) > far->ratio * spread &&
            far->count++ == 0)
            far->example = sums;
    }
}

static ua_status find_far_places(ua_arrays *file, const char *name, far_places *far,
                                 ua_error *error)
{
    ua_array_info info;
    UA_TRY(ua_arrays_describe(file, name, &info, error));
    far->row = ua_shape_item(info.shape);
    const int64_t size = ua_shape_count(far->row);
    if (info.bytes || ua_shape_count(info.shape) < 1 || size > MOST_VALUES)
        return UA_OK;
    const int64_t rows = ua_imin(info.shape.dim[0], ua_imax(MOST_VALUES / 64 / size, 2));
    double *values = calloc((size_t)(rows * size), sizeof *values);
    if (!values)
        return ua_fail_memory(error, name);
    const ua_status status = ua_arrays_read(file, name, 0, rows, UA_AS_F64, values, error);
    if (status == UA_OK)
        count_far_places(values, rows, size, far);
    free(values);
    return status;
}

ua_status ua_survey_type(ua_arrays *file, const char *name, ua_element_kind *type, ua_error *error)
{
    far_places far = {UA_FAR_FROM_ZERO, .counts_still = true};
    UA_TRY(find_far_places(file, name, &far, error));
    *type = far.count > 0 ? UA_AS_F64 : UA_AS_F32;
    return UA_OK;
}

void ua_survey_rounding(ua_arrays *file, const char *path, const char *name, ua_warnings warnings)
{
    far_places far = {.ratio = UA_TOO_COARSE};
    ua_error unused; /* a bad row is reported by whoever uses it */
    if (find_far_places(file, name, &far, &unused) != UA_OK)
        return;
    /* In an image, a few pixels may well be nearly still. */
    if (far.count > (far.row.rank > 1 ? ua_shape_count(far.row) / 8 : 0))
        ua_warn(warnings,
                "%s: %s has values of %.10g that vary by only %.3g, which f32 cannot hold, so "
                "their spread is lost: subtract their mean in double precision first",
                path, name, ua_sums_mean(&far.example), ua_sums_deviation(&far.example));
}
