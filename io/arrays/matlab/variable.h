/* One variable of a .mat file. It has the axes that MATLAB shows, the first varying fastest. */
#ifndef UA_IO_ARRAYS_MATLAB_VARIABLE_H
#define UA_IO_ARRAYS_MATLAB_VARIABLE_H

#include "io/arrays/stored.h"

typedef enum { UA_MAT_NUMBERS, UA_MAT_STRUCT, UA_MAT_SPARSE, UA_MAT_OTHER } ua_mat_class;

/* Lists a variable, with the reason if it cannot be read. Rank 0 stands for too many axes. */
ua_status ua_mat_add(ua_arrays *file, const char *name, ua_mat_class class, ua_shape shape,
                     ua_number_type type, ua_error *error);

/* v5.c reads versions 5 to 7, and v73.c version 7.3. The caller frees the values that are read,
 * after a failure too. A logical counts as signed, so that a mask is not taken for pixels. */
ua_status ua_mat5_list(ua_arrays *file, ua_error *error);
ua_status ua_mat5_read(ua_arrays *file, const ua_stored *array, void **values, ua_error *error);
ua_status ua_mat73_list(ua_arrays *file, ua_error *error);
ua_status ua_mat73_read(ua_arrays *file, const ua_stored *array, void **values, ua_error *error);

#endif
