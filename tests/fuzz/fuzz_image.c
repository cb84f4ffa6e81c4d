/* Our layer on the image libraries, and the crop that takes its result. */
#include <string.h>
#include <zlib.h>

#include "io/image.h"
#include "io/numbers.h"
#include "tests/fuzz/harness.h"

/* After a signature, a PNG's chunks are a length, a type, the data, and a CRC of the last two. */
static span with_sound_checksums(span png)
{
    uint8_t *bytes = memcpy(allocate((int64_t)png.size, 1), png.bytes, png.size);
    for (size_t at = 8, length; at + 12 <= png.size; at += length + 12) {
        length = ua_load_bits(bytes + at, 4, true);
        if (length > png.size - at - 12)
            break;
        const uint32_t crc = __builtin_bswap32((uint32_t)crc32_z(0, bytes + at + 4, length + 4));
        memcpy(bytes + at + 8 + length, &crc, sizeof crc);
    }
    return (span){(char *)bytes, png.size};
}

void fuzz(int mode, span input)
{
    const bool png = input.size > 0 && input.bytes[0] == '\x89';
    ua_arena arena = {0};
    const span file = png ? with_sound_checksums(input) : input;
    const ua_image_options options = {{0, 128, 255}, 8 + mode % 9, (mode & 14) == 14};
    ua_bitmap image, measured;
    int bits;
    if (accepted(ua_image_measure(file.bytes, (int64_t)file.size, &options, &measured, &error)) &&
        ua_bitmap_bytes(&measured) <= MOST_VALUES &&
        accepted(ua_image_decode(file.bytes, (int64_t)file.size, &options, &arena, &image, NULL,
                                 &error))) {
        require(image.width == measured.width && image.height == measured.height &&
                image.channels == 3);
        require(image.width > 0 && image.height > 0);
        if (accepted(ua_image_bits(file.bytes, (int64_t)file.size, &bits, &error)))
            require(bits <= 16);
        if (mode & 1)
            ua_image_make_grey(&image);
        ua_bitmap square = {1 + mode / 16, 1 + mode / 16, image.channels, NULL};
        square.pixels = allocate(ua_bitmap_bytes(&square), 1);
        accepted(ua_bitmap_crop_adm(&image, &square, &error));
    }
    ua_arena_release(&arena);
}
