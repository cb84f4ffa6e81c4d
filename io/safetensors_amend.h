/* Adds metadata to a safetensors file. Its tensors, other metadata and permissions stay as they
 * are, and so does a link to it. */
#ifndef UA_IO_SAFETENSORS_AMEND_H
#define UA_IO_SAFETENSORS_AMEND_H

#include <sys/stat.h>

#include "core/config/settings.h"
#include "core/file.h"

/* Zeroed, it is closed. */
typedef struct {
    ua_input input;
    struct stat found;
} ua_amendment;

/* Fails now, rather than after the work, if the file could not be replaced. */
ua_status ua_amendment_open(ua_amendment *amendment, const char *path, ua_error *error);
/* Refuses if the file has changed since it was opened. */
ua_status ua_amendment_commit(const ua_amendment *amendment, const ua_settings *metadata,
                              ua_error *error);
void ua_amendment_close(ua_amendment *amendment);

#endif
