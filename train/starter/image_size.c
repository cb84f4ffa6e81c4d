#include "train/starter/image_size.h"

#include "data/collection.h"
#include "data/prepare/raw/raw.h"

enum { SMALLEST_SIDE = 32, SECONDS_FOR_TWICE_THE_SIDE = 3600 };

ua_image_size ua_image_size_for(const char *path, const ua_device *device, double seconds)
{
    if (!ua_is_collection(path))
        return (ua_image_size){0};
    ua_raw_options options = {0};
    ua_options_preset(ua_raw_option_table, &options);
    options.no_labels = true;
    ua_raw raw;
    ua_error untold; /* opening the data set says what is wrong */
    const ua_status status = ua_raw_open(&raw, path, &options, NULL, &untold);
    const bool are_images = raw.decodes;
    const int64_t area = raw.item.dim[1] * raw.item.dim[2];
    ua_raw_close(&raw);
    if (!are_images)
        return (ua_image_size){0};
    const int64_t side = (int64_t)SMALLEST_SIDE * (device->host_memory ? 1 : 2) *
                         (seconds < SECONDS_FOR_TWICE_THE_SIDE ? 1 : 2);
    return (ua_image_size){side, status == UA_ERROR_USAGE || area > side * side};
}
