/* How a data set's images become pixels: the flags, one scale for all its 16-bit images, and the
 * counts of what was done, which the user is told of once. */
#ifndef UA_DATA_PREPARE_RAW_PIXELS_H
#define UA_DATA_PREPARE_RAW_PIXELS_H

#include "core/config/options.h"
#include "core/warnings.h"
#include "io/image.h"

/* Zeroed, they are the defaults. */
typedef struct {
    ua_shape background; /* a grey level, or red, green and blue */
    int64_t bits;        /* 0 to find them from the data */
    bool legacy;
} ua_pixel_options;
extern const ua_option ua_pixel_option_table[];

/* An unfinished job stores these, so that its end speaks of all its images. */
typedef struct {
    int64_t bits; /* of the scale; 0 until the first 16-bit image */
    int64_t images, newer_format, turned, composited, animated;
    int64_t deep, clipped, dark; /* 16-bit images, and those above the scale or far below it */
} ua_pixel_counts;
extern const ua_option ua_pixel_count_table[];

ua_status ua_pixel_options_check(const ua_pixel_options *options, ua_error *error);
static inline bool ua_pixel_options_given(const ua_pixel_options *options)
{
    return options->background.rank > 0 || options->bits > 0 || options->legacy;
}

ua_image_options ua_pixel_decoding(const ua_pixel_options *options, const ua_pixel_counts *counts);
void ua_pixel_counts_add(ua_pixel_counts *counts, const ua_image_notes *notes);

/* The attributes pixels.*, which record the choices. */
ua_status ua_pixels_note(const ua_pixel_options *options, const ua_pixel_counts *counts,
                         ua_settings *attributes, ua_error *error);
void ua_pixels_report(const ua_pixel_options *options, const ua_pixel_counts *counts, FILE *log,
                      ua_warnings warnings);

#endif
