/* The variables of a .mat file as arrays of rows. Each is held whole once it is read. */
#ifndef UA_IO_ARRAYS_MATLAB_MATLAB_H
#define UA_IO_ARRAYS_MATLAB_MATLAB_H

#include "io/arrays/stored.h"

ua_status ua_matlab_list(ua_arrays *file, ua_error *error);
/* Loads an array's values, which must precede a read. Does nothing in other formats. */
ua_status ua_matlab_hold(ua_arrays *file, ua_stored *array, ua_error *error);
void ua_matlab_close(ua_arrays *file);

#endif
