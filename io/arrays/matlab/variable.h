/* What the readers of MATLAB's .mat files share. Their messages leave the file's name to arrays.c.
 * A variable has the axes that MATLAB shows, the first varying fastest. */
#ifndef UA_IO_ARRAYS_MATLAB_VARIABLE_H
#define UA_IO_ARRAYS_MATLAB_VARIABLE_H

#include "io/arrays/stored.h"

typedef enum { UA_MAT_NUMBERS, UA_MAT_STRUCT, UA_MAT_SPARSE, UA_MAT_OTHER } ua_mat_class;

/* matlab.c. A shape of rank 0 stands for one of too many axes. */
ua_status ua_mat_add(ua_arrays *file, const char *name, ua_mat_class class, ua_shape shape,
                     ua_number_type type, ua_error *error);

/* matlab_v5.c for versions 5 to 7, and matlab_v73.c. The caller frees the values that are read,
 * after a failure too. A logical counts as signed, so that a mask is not taken for pixels. */
ua_status ua_mat5_list(ua_arrays *file, ua_error *error);
ua_status ua_mat5_read(ua_arrays *file, const ua_stored *array, void **values, ua_error *error);
ua_status ua_mat73_list(ua_arrays *file, ua_error *error);
ua_status ua_mat73_read(ua_arrays *file, const ua_stored *array, void **values, ua_error *error);

#endif
