/* The checksum of a checkpoint (docs/formats.md): a CRC-32 of its metadata and its other tensors.
 * It is the file's last tensor, as its upper and lower 16 bits. */
#ifndef UA_IO_CHECKSUM_H
#define UA_IO_CHECKSUM_H

#include "io/safetensors.h"

#define UA_CHECKSUM_TENSOR "checksum"

/* The sum starts as the metadata's ua_settings_digest. */
uint32_t ua_checksum_add(uint32_t sum, const ua_stored_tensor *tensor, const float *values);
/* Reads the whole file. A mismatch is UA_ERROR_INPUT. */
ua_status ua_checksum_verify(const ua_safetensors *file, const char *path, ua_error *error);

#endif
