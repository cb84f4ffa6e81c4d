/* LZF. The first two bytes give the plain size. */
#include <string.h>

#include "io/hdf5/lzf.h"
#include "io/numbers.h"
#include "tests/fuzz/harness.h"

/* Whatever is accepted has been written in full, so it is the same over any background. */
void fuzz(int mode, span input)
{
    if (input.size < 2)
        return;
    const size_t size = ua_load_bits(input.bytes, 2, false) % MOST_VALUES;
    const uint8_t *packed = (const uint8_t *)input.bytes + 2;
    uint8_t *plain = allocate((int64_t)size, 1),
            *again = memset(allocate((int64_t)size, 1), mode, size);
    if (ua_lzf_decode(packed, input.size - 2, plain, size))
        require(ua_lzf_decode(packed, input.size - 2, again, size) &&
                memcmp(plain, again, size) == 0);
}
