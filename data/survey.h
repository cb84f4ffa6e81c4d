/* A look at values before they are used: their scale, codes for missing values among them, and
 * whether f32 can hold them. Values are taken in one pass, and none is kept. */
#ifndef UA_DATA_SURVEY_H
#define UA_DATA_SURVEY_H

#include "core/warnings.h"
#include "data/dataset.h"
#include "data/pairs.h"
#include "io/arrays/arrays.h"

/* Zeroed, it is empty. Each pair is of the low end and the high one. */
typedef struct {
    struct ua_extreme {
        double value, next; /* the outermost, and the outermost other one */
        int64_t count;      /* of `value` */
    } ends[2], codes[2];    /* of other values, and of those that often mean "missing" */
    int64_t count, others;
} ua_extremes;

void ua_extremes_add(ua_extremes *extremes, double value);
/* Warns, and returns true, if one value lies so far from the rest that it seems to be a code.
 * `where` names the values. */
bool ua_warn_of_code(const ua_extremes *extremes, const char *path, const char *where,
                     ua_warnings warnings);

typedef enum { UA_FOR_TRAINING, UA_FOR_RECONSTRUCTION, UA_FOR_SAMPLING } ua_data_use;
/* A large file is judged by runs of rows that are spread over it. */
ua_status ua_survey_dataset(ua_dataset *dataset, const char *path, ua_data_use use,
                            ua_warnings warnings, ua_error *error);
/* Of pairs in the model's scale. Sampling uses only their conditions. */
ua_status ua_survey_pairs(const ua_pairs *pairs, const ua_scalings *scalings, const char *path,
                          ua_data_use use, ua_warnings warnings, ua_error *error);
/* Both go by an array's first rows. The first gives f32, or f64 where that would cost some of the
 * values' spread. The second warns, for a caller that must have f32. */
ua_status ua_survey_type(ua_arrays *file, const char *name, ua_element_kind *type, ua_error *error);
void ua_survey_rounding(ua_arrays *file, const char *path, const char *name, ua_warnings warnings);

#endif
