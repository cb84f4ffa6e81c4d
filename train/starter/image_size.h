/* The side to which a starter config shrinks and crops a folder's images. */
#ifndef UA_TRAIN_STARTER_IMAGE_SIZE_H
#define UA_TRAIN_STARTER_IMAGE_SIZE_H

#include "kernels/device.h"

/* Both are 0 if the data are no folder or archive of images. */
typedef struct {
    int64_t side;   /* to crop them to, if they must be */
    bool is_needed; /* they are larger, or differ in size; decoding them all may yet show that */
} ua_image_size;

/* It is chosen before anything can be timed, since decoding large images takes long. */
ua_image_size ua_image_size_for(const char *path, const ua_device *device, double seconds);

#endif
