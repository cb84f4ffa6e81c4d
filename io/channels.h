/* The one rule for where a stored image has its channels (docs/data.md). */
#ifndef UA_IO_CHANNELS_H
#define UA_IO_CHANNELS_H

#include "core/shape.h"

enum { UA_MOST_COLOURS = 4 }; /* the channels of RGBA */

typedef enum { UA_CHANNELS_AUTO, UA_CHANNELS_FIRST, UA_CHANNELS_LAST } ua_channels;

typedef struct {
    ua_shape shape;     /* [C, H, W] or [D] */
    bool channels_last; /* it is stored as [H, W, C] */
} ua_row_layout;

/* Of a stored row of up to 3 axes: a single number is [1], and [H, W] is [1, H, W]. Unless told,
 * 3 axes are [H, W, C] if the last is at most 4 and both others are longer. */
ua_row_layout ua_row_layout_of(ua_shape row, ua_channels where);

/* An image [H, W, C] -> [C, H, W], which is `shape`. `scratch` holds as many values. */
void ua_channels_to_front(ua_shape shape, float *image, float *scratch);

#endif
