/* PNG and JPEG files as Pillow's Image.open(path).convert("RGB") has them: alpha is dropped, and
 * colour profiles and EXIF's orientation are ignored. Of 16 bits the high 8 are kept, also for
 * grey, which Pillow would clip. Any number of threads may call these at once. */
#ifndef UA_IO_IMAGE_H
#define UA_IO_IMAGE_H

#include "core/arena.h"
#include "io/resize.h"

/* The format is told by content. Limits: 1 GiB, and 2^28 pixels. */
ua_status ua_image_read(const char *path, ua_arena *arena, ua_bitmap *image, ua_error *error);

/* convert("L") of an RGB image, in place. */
void ua_image_make_grey(ua_bitmap *image);

#endif
