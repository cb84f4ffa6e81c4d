#include "io/checksum.h"

#include <stdlib.h>
#include <string.h>
#include <zlib.h>

uint32_t ua_checksum_add(uint32_t sum, const ua_stored_tensor *tensor, const float *values)
{
    const uLong named = crc32_z(sum, (const Bytef *)tensor->name, strlen(tensor->name));
    return (uint32_t)crc32_z(named, (const Bytef *)values,
                             (size_t)ua_shape_count(tensor->shape) * sizeof *values);
}

static ua_status compare_checksum(const ua_safetensors *file, const char *path, float *values,
                                  ua_error *error)
{
    const int last = ua_safetensors_count(file) - 1;
    uint32_t sum = ua_settings_digest(ua_safetensors_metadata(file));
    for (int i = 0; i <= last; i++) {
        UA_TRY(ua_safetensors_read(file, i, values, error));
        if (i < last)
            sum = ua_checksum_add(sum, ua_safetensors_tensor(file, i), values);
    }
    if (ua_safetensors_find(file, UA_CHECKSUM_TENSOR) != last || values[0] != (float)(sum >> 16) ||
        values[1] != (float)(sum & 0xffff))
        return ua_fail(error, UA_ERROR_INPUT, "%s: its checksum does not match", path);
    return UA_OK;
}

ua_status ua_checksum_verify(const ua_safetensors *file, const char *path, ua_error *error)
{
    int64_t largest = 2;
    for (int i = 0; i < ua_safetensors_count(file); i++)
        largest = ua_imax(largest, ua_shape_count(ua_safetensors_tensor(file, i)->shape));
    float *values = calloc((size_t)largest, sizeof *values);
    ua_status status = values ? compare_checksum(file, path, values, error)
                              : ua_fail_memory(error, "a checkpoint");
    free(values);
    return status;
}
