/* Points and labels from a user's file of arrays, checked against a model. */
#ifndef UA_SAMPLE_JOB_ROWS_H
#define UA_SAMPLE_JOB_ROWS_H

#include "core/class_names.h"
#include "io/arrays/arrays.h"
#include "nn/spec.h"

/* Zeroed, it is closed. ua_rows_close is needed after a failure too. */
typedef struct {
    const char *path;
    ua_arrays *file;
    const ua_model_spec *spec;
    int64_t count;
    ua_shape shape;  /* of one row of `x` */
    bool has_labels; /* the file has `y`, and the model has classes */
} ua_rows_file;

ua_status ua_rows_open(ua_rows_file *rows, const char *path, const ua_model_spec *spec,
                       ua_error *error);
void ua_rows_close(ua_rows_file *rows);

/* Warns if the file names its classes otherwise than a model's notes do. */
ua_status ua_rows_compare_names(const ua_rows_file *rows, const ua_settings *notes,
                                ua_warnings warnings, ua_error *error);
/* Fails unless the file has this array, with a row of shape `row` for each row of `x`. */
ua_status ua_rows_expect(const ua_rows_file *rows, const char *name, ua_shape row, ua_error *error);
/* `labels` is optional, and is left alone if the file has none. */
ua_status ua_rows_read(const ua_rows_file *rows, int64_t first, int64_t count, float *x,
                       int32_t *labels, ua_error *error);

/* How many samples of this size to take at once, if the user has not said. */
int64_t ua_default_batch(const ua_model_spec *spec, ua_shape sample, bool on_gpu);

#endif
