/* A looping GIF, written frame by frame through giflib. */
#ifndef UA_PLOT_GIF_H
#define UA_PLOT_GIF_H

#include "core/error.h"
#include "plot/colours.h"

enum { UA_GIF_COLOURS = 255 }; /* the last index is for "as in the frame before" */

typedef struct ua_gif ua_gif;

/* `palette` is [UA_GIF_COLOURS]. ua_gif_close is needed after a failure too. */
ua_status ua_gif_create(const char *path, int width, int height, const ua_colour *palette,
                        ua_gif **created, ua_error *error);
/* Pixels [height, width] as 0xRRGGBB; each takes the palette's nearest colour. */
ua_status ua_gif_add(ua_gif *gif, const uint32_t *pixels, int hundredths, ua_error *error);
ua_status ua_gif_commit(ua_gif *gif, ua_error *error);
/* Discards a file that was not committed. */
void ua_gif_close(ua_gif *gif);

#endif
