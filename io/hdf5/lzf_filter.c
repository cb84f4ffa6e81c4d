/* Decodes chunks that h5py stored with compression="lzf", a filter that HDF5 itself lacks. */
#include "io/hdf5/lzf.h"
#include "io/hdf5/private.h"

enum {
    LZF_FILTER = 32000,
    CHUNK_BYTES_AT = 2, /* among the filter's parameters */
    MAX_RATIO = 88,     /* three bytes give at most 264 */
};

static size_t filter(unsigned flags, size_t count, const unsigned parameters[], size_t size,
                     size_t *capacity, void **buffer)
{
    size_t chunk_bytes = count > CHUNK_BYTES_AT ? parameters[CHUNK_BYTES_AT] : 0;
    if (!(flags & H5Z_FLAG_REVERSE) || chunk_bytes == 0 || chunk_bytes / MAX_RATIO > size)
        return 0;
    void *chunk = H5allocate_memory(chunk_bytes, false);
    if (!chunk || !ua_lzf_decode(*buffer, size, chunk, chunk_bytes)) {
        H5free_memory(chunk);
        return 0;
    }
    H5free_memory(*buffer);
    *buffer = chunk;
    *capacity = chunk_bytes;
    return chunk_bytes;
}

void ua_h5_register_lzf(void)
{
    static const H5Z_class2_t lzf = {.version = H5Z_CLASS_T_VERS,
                                     .id = LZF_FILTER,
                                     .decoder_present = 1,
                                     .name = "lzf",
                                     .filter = filter};
    if (H5Zfilter_avail(LZF_FILTER) <= 0)
        H5Zregister(&lzf);
}
