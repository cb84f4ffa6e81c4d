/* Temporary files without a name, so that even a killed process leaves nothing behind. */
#ifndef UA_IO_SCRATCH_H
#define UA_IO_SCRATCH_H

#include "core/file.h"

/* An empty file in ua_scratch_folder(), or in memory if `most` bytes are few; -1 is any number.
 * Its `path` opens it again for as long as it stays open. False, with errno, on failure. */
bool ua_scratch_open(ua_input *file, int64_t most);
/* Adds to its end, and to its `size`. False, with errno, on failure. */
bool ua_scratch_append(ua_input *file, const void *bytes, int64_t size);

#endif
