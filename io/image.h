/* Image files, as 8-bit RGB. The format is told by content. Limits: 1 GiB, and 2^28 pixels. Any
 * number of threads may call these at once. */
#ifndef UA_IO_IMAGE_H
#define UA_IO_IMAGE_H

#include "core/arena.h"
#include "io/resize.h"

enum { UA_IMAGE_MAX_BYTES = 1 << 30, UA_IMAGE_MAGIC_BYTES = 18 };

/* NULL stands for a white background and all 16 bits. */
typedef struct {
    uint8_t background[3]; /* seen through transparent pixels */
    int bits;              /* that 16-bit samples use, from 8 to 16 */
    /* As 0.1.0 did: only PNG and JPEG are read, orientation is ignored, alpha is dropped, and of
     * 16 bits the high 8 are kept. */
    bool legacy;
} ua_image_options;

/* What decoding did to an image. */
typedef struct {
    bool turned;     /* by its orientation */
    bool composited; /* some pixel was not opaque */
    bool deep;       /* its samples were scaled by `bits` */
} ua_image_notes;

/* `notes` may be NULL. An error does not name the file. */
ua_status ua_image_decode(const void *bytes, int64_t size, const ua_image_options *options,
                          ua_arena *arena, ua_bitmap *image, ua_image_notes *notes,
                          ua_error *error);
/* The width and height that decoding would give, without the pixels. It takes the whole file. */
ua_status ua_image_measure(const void *bytes, int64_t size, const ua_image_options *options,
                           ua_bitmap *image, ua_error *error);
/* Decodes a file with NULL options. */
ua_status ua_image_read(const char *path, ua_arena *arena, ua_bitmap *image, ua_error *error);

/* By its extension. Formats that we cannot decode count too, so that each such file is named, not
 * passed over. */
bool ua_is_image_name(const char *name);
/* Whether a file's first UA_IMAGE_MAGIC_BYTES are those of a format that we decode. */
bool ua_is_image_start(const void *bytes, int64_t size);

/* convert("L") of an RGB image, in place. */
void ua_image_make_grey(ua_bitmap *image);

#endif
