#include "io/channels.h"

#include <string.h>

ua_row_layout ua_row_layout_of(ua_shape row, ua_channels where)
{
    if (row.rank != 3)
        return (ua_row_layout){row.rank < 3 && row.rank != 1 ? ua_shape_batched(1, row) : row,
                               false};
    const bool seems_last =
        row.dim[2] <= UA_MOST_COLOURS && ua_imin(row.dim[0], row.dim[1]) > UA_MOST_COLOURS;
    const bool last = where == UA_CHANNELS_AUTO ? seems_last : where == UA_CHANNELS_LAST;
    return (ua_row_layout){last ? UA_SHAPE(row.dim[2], row.dim[0], row.dim[1]) : row, last};
}

void ua_channels_to_front(ua_shape shape, float *image, float *scratch)
{
    const int64_t channels = shape.dim[0], pixels = shape.dim[1] * shape.dim[2];
    memcpy(scratch, image, (size_t)(channels * pixels) * sizeof *image);
    for (int64_t c = 0; c < channels; c++)
        for (int64_t p = 0; p < pixels; p++)
            image[c * pixels + p] = scratch[p * channels + c];
}
