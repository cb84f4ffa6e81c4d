/* Samples that are a file of arrays each, as latents are often cached. */
#ifndef UA_DATA_PREPARE_RAW_ARRAY_FILES_H
#define UA_DATA_PREPARE_RAW_ARRAY_FILES_H

#include "data/prepare/raw/raw.h"

/* From the first file: which array, its shape, and whether it holds moments. */
ua_status ua_array_files_plan(ua_raw *raw, ua_error *error);
/* One sample as it is stored, in bytes or f32. Standard deviations become log variances. */
ua_status ua_array_files_read(ua_raw *raw, int64_t index, void *row, ua_error *error);

#endif
