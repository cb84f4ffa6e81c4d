/* Decoding LZF, the compression that comes with h5py. */
#ifndef UA_IO_HDF5_LZF_H
#define UA_IO_HDF5_LZF_H

#include "core/base.h"

/* Returns whether the input fills the output exactly. */
bool ua_lzf_decode(const uint8_t *in, size_t in_size, uint8_t *out, size_t out_size);

#endif
