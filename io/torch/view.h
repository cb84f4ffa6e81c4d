/* A pickled tensor: a strided view of a storage. */
#ifndef UA_IO_TORCH_VIEW_H
#define UA_IO_TORCH_VIEW_H

#include "core/shape.h"
#include "io/torch/archive.h"

typedef struct {
    ua_storage *storage;
    ua_shape shape, strides;
    int64_t offset, span; /* in elements: the first, and how many from it to the last */
    bool negated;         /* PyTorch may keep a sign change as a flag */
} ua_view;

/* The arguments that a value's tensor is rebuilt from, or NULL if it is no dense tensor. */
const ua_py *ua_view_arguments(const ua_py *value);
/* Checks that the view stays inside its storage. */
ua_status ua_view_parse(const ua_archive *archive, const ua_py *arguments, ua_view *view,
                        ua_error *error);
/* As dense, row-major f32. Integers are refused, unless `any_number`. */
ua_status ua_view_read(ua_archive *archive, const ua_view *view, bool any_number, float *values,
                       ua_error *error);
/* Some indices of its first axis, which it must have. */
ua_view ua_view_rows(ua_view view, int64_t first, int64_t count);

#endif
