/* The tensors of a PyTorch or safetensors file, as arrays. */
#ifndef UA_IO_ARRAYS_TENSORS_H
#define UA_IO_ARRAYS_TENSORS_H

#include "io/arrays/stored.h"

/* Its messages name the file. */
ua_status ua_tensors_list(ua_arrays *file, ua_error *error);

#endif
