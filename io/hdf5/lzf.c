#include "io/hdf5/lzf.h"

#include <string.h>

/* A control byte below 32 precedes control + 1 literal bytes. Any other holds a length in its top
 * 3 bits (7 adds a byte) and, with one more byte, a distance back into the output. */
bool ua_lzf_decode(const uint8_t *in, size_t in_size, uint8_t *out, size_t out_size)
{
    size_t read = 0, written = 0;
    while (read < in_size) {
        size_t control = in[read++], length = control >> 5;
        if (length == 0) {
            length = control + 1;
            if (length > in_size - read || length > out_size - written)
                return false;
            memcpy(out + written, in + read, length);
            read += length;
            written += length;
            continue;
        }
        if (in_size - read < (length == 7 ? 2U : 1U))
            return false;
        length += 2 + (length == 7 ? in[read++] : 0U);
        size_t distance = ((control & 31) << 8 | in[read++]) + 1;
        if (distance > written || length > out_size - written)
            return false;
        for (; length > 0; length--, written++) /* byte by byte: it may overlap itself */
            out[written] = out[written - distance];
    }
    return written == out_size;
}
