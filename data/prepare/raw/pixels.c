#include "data/prepare/raw/pixels.h"

#include <string.h>

#include "core/progress.h"
#include "core/text.h"

enum { DARK_BITS = 4 }; /* an image that keeps no more than these is nearly black */

const ua_option ua_pixel_option_table[] = {
    {"background", UA_OPTION_INTS, offsetof(ua_pixel_options, background), NULL,
     "the colour behind transparent pixels: a grey level, or R,G,B (default: 255, white)",
     .most = 255},
    {"bits", UA_OPTION_INT, offsetof(ua_pixel_options, bits), NULL,
     "how many bits 16-bit images use (default: found from the largest value of all)", .least = 8,
     .most = 16},
    {"legacy_pixels", UA_OPTION_BOOL, offsetof(ua_pixel_options, legacy), "false",
     .help = "read images as 0.1.0 did: only PNG and JPEG, ignoring orientation and alpha"},
    {0},
};

#define COUNT(name) #name, UA_OPTION_INT, offsetof(ua_pixel_counts, name), .most = 1e15
const ua_option ua_pixel_count_table[] = {
    {"bits", UA_OPTION_INT, offsetof(ua_pixel_counts, bits), .most = 16},
    {COUNT(images)},
    {COUNT(newer_format)},
    {COUNT(turned)},
    {COUNT(composited)},
    {COUNT(animated)},
    {COUNT(deep)},
    {COUNT(clipped)},
    {COUNT(dark)},
    {0},
};

ua_status ua_pixel_options_check(const ua_pixel_options *options, ua_error *error)
{
    if (options->background.rank == 2 || options->background.rank > 3)
        return ua_fail(error, UA_ERROR_USAGE,
                       "--background: expected a grey level or R,G,B, as in 0 or 255,255,255");
    if (options->legacy && (options->background.rank > 0 || options->bits > 0))
        return ua_fail(error, UA_ERROR_USAGE, "--legacy-pixels takes no --background or --bits");
    return UA_OK;
}

ua_image_options ua_pixel_decoding(const ua_pixel_options *options, const ua_pixel_counts *counts)
{
    const ua_shape given = options->background;
    ua_image_options decoding = {.bits = counts->bits ? (int)ua_imax(counts->bits, 8) : 16,
                                 .legacy = options->legacy};
    for (int c = 0; c < 3; c++)
        decoding.background[c] = given.rank ? (uint8_t)given.dim[c % given.rank] : UINT8_MAX;
    return decoding;
}

void ua_pixel_counts_add(ua_pixel_counts *counts, const ua_image_notes *notes)
{
    counts->images++;
    counts->newer_format += notes->newer_format;
    counts->turned += notes->turned;
    counts->composited += notes->composited;
    counts->animated += notes->animated;
    counts->deep += notes->deep;
    counts->clipped += notes->largest >> counts->bits > 0;
    counts->dark +=
        notes->largest > 0 && notes->largest >> ua_imax(counts->bits - 8 + DARK_BITS, 0) == 0;
}

static ua_label background_text(const ua_pixel_options *options, const ua_pixel_counts *counts)
{
    const ua_image_options decoding = ua_pixel_decoding(options, counts);
    ua_label label;
    snprintf(label.text, sizeof label.text, "%d,%d,%d", decoding.background[0],
             decoding.background[1], decoding.background[2]);
    return label;
}

ua_status ua_pixels_note(const ua_pixel_options *options, const ua_pixel_counts *counts,
                         ua_settings *attributes, ua_error *error)
{
    UA_TRY(ua_settings_set(attributes, "pixels.legacy", options->legacy ? "true" : "false", "",
                           error));
    if (!options->legacy)
        UA_TRY(ua_settings_set(attributes, "pixels.background",
                               background_text(options, counts).text, "", error));
    if (counts->deep == 0)
        return UA_OK;
    return ua_settings_set(attributes, "pixels.bits", ua_count_text(counts->bits).text, "", error);
}

typedef struct {
    char text[512];
} sentence;

static void add_clause(sentence *s, int64_t count, const char *what, const char *detail)
{
    const size_t used = strlen(s->text);
    if (count > 0)
        snprintf(s->text + used, sizeof s->text - used, "%s%s %s%s", used > 0 ? "; " : "",
                 ua_count_text(count).text, what, detail);
}

static void report_changes(const ua_pixel_options *options, const ua_pixel_counts *counts,
                           FILE *log, ua_warnings warnings)
{
    /* 0.1.0 gave nothing to compare with unless it could read some of the images. */
    const bool had_pixels = counts->newer_format < counts->images;
    sentence s = {""};
    add_clause(&s, counts->turned, "turned upright by their EXIF orientation", "");
    add_clause(&s, counts->composited, "with transparency, laid over --background ",
               background_text(options, counts).text);
    add_clause(&s, counts->bits < 16 ? counts->deep : 0, "of 16 bits, scaled as by --bits ",
               ua_count_text(counts->bits).text);
    add_clause(&s, had_pixels ? counts->newer_format : 0, "in WebP, TIFF, BMP or GIF", "");
    if (*s.text && had_pixels)
        ua_warn(warnings,
                "of %s images, these differ from what uaflow 0.1.0 gave: %s. To match statistics "
                "made with it, use `uaflow prepare --legacy-pixels`",
                ua_count_text(counts->images).text, s.text);
    else if (*s.text)
        ua_log(log, "of %s images: %s", ua_count_text(counts->images).text, s.text);
}

void ua_pixels_report(const ua_pixel_options *options, const ua_pixel_counts *counts, FILE *log,
                      ua_warnings warnings)
{
    report_changes(options, counts, log, warnings);
    if (counts->animated > 0)
        ua_warn(warnings,
                "animations of which only the first frame was read: %s; for the others, write the "
                "frames to files",
                ua_count_text(counts->animated).text);
    if (counts->clipped > 0)
        ua_warn(
            warnings,
            "images with values above --bits %d, which were clipped to white: %s; raise --bits, "
            "or leave it out",
            (int)counts->bits, ua_count_text(counts->clipped).text);
    if (counts->dark > 0 && 2 * counts->dark >= counts->deep && counts->bits > 8)
        ua_warn(warnings,
                "%s of %s 16-bit images are nearly black on their common scale of %d bits: pass "
                "fewer to `uaflow prepare --bits`, which clips the brighter ones",
                ua_count_text(counts->dark).text, ua_count_text(counts->deep).text,
                (int)counts->bits);
}
