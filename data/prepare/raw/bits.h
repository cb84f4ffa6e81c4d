/* Finds the one scale of a data set's 16-bit images, from the largest value of them all. */
#ifndef UA_DATA_PREPARE_RAW_BITS_H
#define UA_DATA_PREPARE_RAW_BITS_H

#include "data/prepare/raw/raw.h"

/* Sets raw->pixels.bits. It reads every image, unless one turns out to need all 16. */
ua_status ua_raw_find_bits(ua_raw *raw, ua_thread_pool *pool, ua_error *error);

#endif
