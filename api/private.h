/* What the files behind include/uaflow.h share. */
#ifndef UA_API_PRIVATE_H
#define UA_API_PRIVATE_H

#include "autodiff/runtime/engine.h"
#include "core/class_names.h"
#include "include/uaflow.h"
#include "sample/method.h"

struct uaflow_device {
    ua_compute compute;
    bool precision_is_given;
    char warnings[4096];
};

struct uaflow_model {
    ua_model *model;
    uaflow_model_info info;
    ua_class_names class_names;
};

/* A call's result as the caller gets it. */
uaflow_status api_published(ua_status status, const ua_error *from, uaflow_error *to);

/* Copies a caller's struct, which may be NULL, older or newer, into ours. */
ua_status api_adopt(const void *theirs, void *ours, size_t size, ua_error *error);

#define API_NEED(argument) UA_TRY((argument) ? UA_OK : api_missing(#argument, error))
static inline ua_status api_missing(const char *name, ua_error *error)
{
    return ua_fail(error, UA_ERROR_USAGE, "%s is NULL", name);
}

ua_status api_check_range(int64_t value, int64_t most, const char *name, ua_error *error);
/* `rows` of `size` values, or NULL. Fails with `status`. */
ua_status api_check_finite(const float *values, int64_t rows, int64_t size, const char *name,
                           ua_status status, ua_error *error);

/* From "KEY=VALUE" texts that end with NULL. */
ua_status api_assign(ua_settings *settings, const char *const *assignments, ua_error *error);

/* The model's way of sampling with the caller's changes, not yet settled. */
ua_status api_method(const ua_model *model, const char *const *changes, ua_method *method,
                     ua_error *error);
/* [batch, sample]. Zeros stand for a batch of 1, and for the model's own shape. */
ua_status api_batch_shape(const ua_model *model, int64_t batch, uaflow_shape sample,
                          ua_shape *shape, ua_error *error);
uaflow_shape api_public_shape(ua_shape shape);

#endif
