/* How a feature network wants its images resized, cropped and scaled. */
#ifndef UA_NN_PRETRAINED_FRAMING_H
#define UA_NN_PRETRAINED_FRAMING_H

#include "io/resize.h"

typedef enum {
    /* Both sides to `side`, bilinear in f32 with no antialiasing. The first lines up the top left
     * pixels, as TensorFlow 1 did, and the second the images' edges. */
    UA_STRETCH_FROM_CORNER,
    UA_STRETCH_CENTRED,
    /* Pillow's bicubic filter to a short side of `short_side`, then the centre. */
    UA_CROP_CENTRE,
} ua_framing_kind;

typedef struct {
    ua_framing_kind kind;
    int side, short_side;
    float mean[3], deviation[3]; /* of a byte, for each channel */
} ua_framing;

/* A grey or RGB image -> framed [side, side, 3]. `buffer` is for 3 side^2 bytes. */
ua_status ua_frame(const ua_framing *framing, const ua_bitmap *image, uint8_t *buffer,
                   float *framed, ua_error *error);

#endif
