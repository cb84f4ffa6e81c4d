/* The names that come with a source of arrays: CIFAR-10's, or those of a file that `prepare` wrote.
 */
#ifndef UA_DATA_PREPARE_RAW_NAMES_H
#define UA_DATA_PREPARE_RAW_NAMES_H

#include "data/prepare/raw/raw.h"

/* Sets raw->class_names, if there are any. `path` is that of the first part. */
ua_status ua_raw_name_classes(ua_raw *raw, const char *path, ua_error *error);

#endif
