/* Pairs in a file of arrays (arrays.h), held in memory:
 *
 *     x, or target       [N], [N, D] or [N, C, L]
 *     c, or condition    the same; or pictures, in place of `frames`
 *     frames             [N, F, H, W, C] or [N, H, W, C], or with channels first (channels.h).
 *                        Bytes become byte / 127.5 - 1, and other types keep their values */
#ifndef UA_DATA_PAIR_ARRAYS_H
#define UA_DATA_PAIR_ARRAYS_H

#include "data/pairs.h"
#include "io/arrays/arrays.h"

bool ua_arrays_have_conditions(const ua_arrays *file);

/* Targets are optional. A file's only array is taken for the condition, unless HDF5 names it a
 * target. */
ua_status ua_pair_arrays_open(const char *path, ua_pairs *pairs, ua_error *error);

#endif
