#include "experiments/html.h"

#include <string.h>

#include "core/file.h"

enum { MAX_IMAGE_BYTES = 256 << 20, PNG_WIDTH_AT = 16 };

static void print_text(FILE *page, const char *text)
{
    for (; *text; text++)
        if (strchr("&<>\"'", *text))
            fprintf(page, "&#%d;", *text);
        else
            fputc(*text, page);
}

void ua_html_print(FILE *page, const char *const *markup_and_texts)
{
    for (const char *at = *markup_and_texts; *at; at++)
        if (*at == '^')
            print_text(page, *++markup_and_texts);
        else
            fputc(*at, page);
}

static void print_base64(FILE *page, const uint8_t *bytes, int64_t size)
{
    static const char digits[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    for (int64_t at = 0; at < size; at += 3) {
        uint32_t group = 0;
        for (int64_t i = at; i < at + 3; i++)
            group = group << 8 | (i < size ? bytes[i] : 0);
        for (int i = 0; i < 4; i++)
            fputc(at + i <= size ? digits[group >> (18 - 6 * i) & 63] : '=', page);
    }
}

ua_status ua_html_image(FILE *page, const char *path, int zoom, const char *description,
                        ua_error *error)
{
    ua_arena arena = {0};
    char *bytes;
    int64_t size;
    ua_status status = ua_file_read(path, MAX_IMAGE_BYTES, &arena, &bytes, &size, error);
    if (status == UA_OK && (size < PNG_WIDTH_AT + 4 || memcmp(bytes, "\x89PNG", 4) != 0))
        status = ua_fail(error, UA_ERROR_INPUT, "%s: not a PNG file", path);
    if (status == UA_OK) {
        const uint8_t *width = (const uint8_t *)bytes + PNG_WIDTH_AT; /* big-endian */
        ua_html(page, "<img alt=\"^\"", description);
        fprintf(page, " width=\"%d\" src=\"data:image/png;base64,",
                (width[2] << 8 | width[3]) / zoom);
        print_base64(page, (const uint8_t *)bytes, size);
        fputs("\">\n", page);
    }
    ua_arena_release(&arena);
    return status;
}
