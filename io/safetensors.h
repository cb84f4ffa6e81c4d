/* safetensors files, read and written one tensor at a time. */
#ifndef UA_IO_SAFETENSORS_H
#define UA_IO_SAFETENSORS_H

#include "core/config/settings.h"
#include "core/identity.h"
#include "core/shape.h"
#include "core/threads.h"

typedef struct {
    const char *name;
    ua_shape shape;
} ua_stored_tensor;

typedef struct ua_safetensors ua_safetensors;

/* Checks the whole header against the file's size, and keeps the file open. */
ua_status ua_safetensors_open(const char *path, ua_safetensors **file, ua_error *error);
void ua_safetensors_close(ua_safetensors *file);

/* Of the file that was opened, whatever is at its path by now. Reads fail once it has changed. */
ua_identity ua_safetensors_identity(const ua_safetensors *file);
const ua_settings *ua_safetensors_metadata(const ua_safetensors *file);
/* Tensors are numbered in the order of their data. */
int ua_safetensors_count(const ua_safetensors *file);
const ua_stored_tensor *ua_safetensors_tensor(const ua_safetensors *file, int index);
int ua_safetensors_find(const ua_safetensors *file, const char *name); /* or -1 */
/* Whether a tensor is stored as F32, F16, BF16 or F64. Only those can be read, as f32. */
bool ua_safetensors_is_real(const ua_safetensors *file, int index);
ua_status ua_safetensors_read(const ua_safetensors *file, int index, float *values,
                              ua_error *error);
/* Only `part` of its elements, into their places in `values`. Threads may call this at once. */
ua_status ua_safetensors_read_part(const ua_safetensors *file, int index, ua_range part,
                                   float *values, ua_error *error);
/* Whether it is stored as U8. */
bool ua_safetensors_holds_bytes(const ua_safetensors *file, int index);
/* `part` of a tensor of integers or reals, to the start of `values`. */
ua_status ua_safetensors_read_numbers(const ua_safetensors *file, int index, ua_range part,
                                      float *values, ua_error *error);

/* Writes f32 tensors, asking `fill` for each in turn. */
typedef ua_status ua_tensor_fill(void *context, int index, float *values, ua_error *error);
ua_status ua_safetensors_write(const char *path, const ua_settings *metadata,
                               const ua_stored_tensor *tensors, int count, ua_tensor_fill *fill,
                               void *context, ua_error *error);

#endif
