/* BMP, through stb_image. That library trusts its input: it makes up the pixels of a cut file, and
 * misreads short palettes and a gap before the pixels. So it is given a copy that has been checked,
 * with one kind of header, a whole palette, and runs expanded. */
#include <stdlib.h>
#include <string.h>

#include "io/image/codec.h"
#include "io/numbers.h"

#ifndef __clang_analyzer__
#define STB_IMAGE_IMPLEMENTATION
#define STB_IMAGE_STATIC
#endif
#define STBI_ONLY_BMP
#define STBI_NO_STDIO
#define STBI_NO_LINEAR
#define STBI_NO_FAILURE_STRINGS
#define STBI_MAX_DIMENSIONS (1 << 28)
#pragma GCC diagnostic ignored "-Wunused-function"
#include <stb/stb_image.h>

enum { FILE_HEADER = 14, CORE_HEADER = 12, INFO_HEADER = 40, V4_HEADER = 108, COLOURS = 256 };
enum { PLAIN, RUNS_OF_8, RUNS_OF_4, MASKED };

typedef struct {
    int64_t width, height; /* lines run upwards, unless the height is negative */
    int64_t start;         /* of the pixels */
    int64_t header;
    int bits, compression;
    uint32_t masks[4]; /* red, green, blue, alpha */
} layout;

/* 0 past the file's end. */
static uint32_t number_at(const ua_raster *r, int64_t at, int size)
{
    return at + size <= (int64_t)r->size ? (uint32_t)ua_load_bits(r->bytes + at, size, false) : 0;
}

static void put_number(uint8_t *to, int64_t value)
{
    for (int i = 0; i < 4; i++)
        to[i] = (uint8_t)((uint64_t)value >> 8 * i);
}

static ua_status refuse(const ua_raster *r, const char *reason)
{
    return ua_fail(r->error, UA_ERROR_INPUT, "a broken BMP: %s", reason);
}

/* One run of at most 8 bits. */
static bool is_narrow(uint32_t mask)
{
    const uint32_t low = mask ? mask >> __builtin_ctz(mask) : 0;
    return low <= UINT8_MAX && (low & (low + 1)) == 0;
}

static ua_status read_layout(const ua_raster *r, layout *l)
{
    *l = (layout){.start = number_at(r, 10, 4), .header = number_at(r, FILE_HEADER, 4)};
    const bool core = l->header == CORE_HEADER;
    l->width = core ? number_at(r, 18, 2) : (int64_t)(int32_t)number_at(r, 18, 4);
    l->height = core ? number_at(r, 20, 2) : (int64_t)(int32_t)number_at(r, 22, 4);
    l->bits = (int)number_at(r, core ? 24 : 28, 2);
    l->compression = core ? PLAIN : (int)number_at(r, 30, 2);
    if (l->start < FILE_HEADER + l->header || l->start >= (int64_t)r->size)
        return refuse(r, "cut short");
    /* Without masks, a fourth byte is padding and not alpha. */
    memcpy(l->masks,
           l->bits == 16 ? (uint32_t[4]){0x7c00, 0x3e0, 0x1f}
                         : (uint32_t[4]){0xff0000, 0xff00, 0xff},
           sizeof l->masks);
    bool known =
        l->compression == PLAIN
            ? l->bits == 1 || l->bits == 4 || (l->bits % 8 == 0 && l->bits && l->bits <= 32)
        : l->compression == MASKED ? l->bits == 16 || l->bits == 32
                                   : l->compression < MASKED && l->bits * l->compression == 8;
    for (int i = 0; l->compression == MASKED && i < (l->header >= 56 ? 4 : 3); i++) {
        l->masks[i] = number_at(r, FILE_HEADER + INFO_HEADER + 4 * i, 4);
        known = known && is_narrow(l->masks[i]);
    }
    return known ? UA_OK
                 : ua_fail(r->error, UA_ERROR_INPUT,
                           "a BMP of %d bits with compression %d, which uaflow does not read: "
                           "convert it to PNG",
                           l->bits, l->compression);
}

/* Pairs of a count and a value. After a count of 0, the value ends a line (0) or the image (1),
 * moves on (2), or counts the pixels that follow as they are. False if the file ends too soon. */
static bool expand_runs(const ua_raster *r, const layout *l, int64_t line, uint8_t *indices)
{
    for (int64_t at = l->start, x = 0, y = 0; y < r->height;) {
        if (at + 2 > (int64_t)r->size)
            return y == r->height - 1 && x >= r->width;
        const int count = r->bytes[at++], value = r->bytes[at++];
        if (count == 0 && value == 1)
            break;
        if (count == 0 && value <= 2) {
            x = value ? x + number_at(r, at, 1) : 0;
            y += value ? number_at(r, at + 1, 1) : 1;
            at += value;
            continue;
        }
        const int64_t end = at + (count ? 0 : ua_ceil_div((int64_t)value * l->bits, 16) * 2);
        if (end > (int64_t)r->size)
            return false;
        for (int i = 0; i < (count ? count : value) && x < r->width; i++) {
            const int byte = count ? value : r->bytes[at + i * l->bits / 8];
            indices[y * line + x++] = (uint8_t)(l->bits == 8 ? byte
                                                : i % 2      ? byte & 15
                                                             : byte >> 4);
        }
        at = end;
    }
    return true;
}

static ua_status rewrite(const ua_raster *r, const layout *l, uint8_t **file, int64_t *size)
{
    const bool runs = l->compression == RUNS_OF_8 || l->compression == RUNS_OF_4;
    const int64_t bits = runs ? 8 : l->bits, line = ua_ceil_div(l->width * bits, 32) * 4;
    const int64_t palette = FILE_HEADER + V4_HEADER,
                  start = palette + (bits <= 8 ? 4 * COLOURS : 0);
    const int64_t used = line * (r->height - 1) + ua_ceil_div(l->width * bits, 8);
    if (!runs && l->start + used > (int64_t)r->size)
        return refuse(r, "cut short");
    *size = start + line * r->height;
    uint8_t *to = *file = UA_NEW(r->arena, uint8_t, *size);
    if (!to)
        return ua_fail_memory(r->error, "a BMP");
    const int64_t fields[] = {start,     V4_HEADER,      l->width,
                              l->height, 1 | bits << 16, bits == 16 || bits == 32 ? MASKED : PLAIN};
    memcpy(to, r->bytes, 2);
    for (int64_t i = 0; i < UA_COUNT(fields); i++)
        put_number(to + 10 + 4 * i, fields[i]);
    for (int64_t i = 0; i < 4; i++)
        put_number(to + FILE_HEADER + INFO_HEADER + 4 * i, l->masks[i]);
    const int entry = l->header == CORE_HEADER ? 3 : 4;
    const int64_t colours = ua_imin((l->start - FILE_HEADER - l->header) / entry, COLOURS);
    if (bits <= 8 && colours == 0)
        return refuse(r, "it has no palette");
    for (int64_t i = 0; bits <= 8 && i < colours; i++)
        memcpy(to + palette + 4 * i, r->bytes + FILE_HEADER + l->header + i * entry, 3);
    if (!runs)
        memcpy(to + start, r->bytes + l->start, (size_t)used);
    return !runs || expand_runs(r, l, line, to + start) ? UA_OK : refuse(r, "cut short");
}

ua_status ua_decode_bmp(ua_raster *r)
{
    layout l;
    UA_TRY(read_layout(r, &l));
    r->channels = l.masks[3] ? 4 : 3;
    UA_TRY(ua_raster_allocate(r, l.width, llabs(l.height), true));
    if (!r->samples)
        return UA_OK;
    uint8_t *file;
    int64_t size;
    UA_TRY(rewrite(r, &l, &file, &size));
    int width, height;
    uint8_t *pixels = stbi_load_from_memory(file, (int)size, &width, &height, NULL, r->channels);
    if (!pixels)
        return refuse(r, "its masks are wrong, or it is too large for memory");
    memcpy(r->samples, pixels, (size_t)width * (size_t)height * (size_t)r->channels);
    stbi_image_free(pixels);
    return UA_OK;
}
