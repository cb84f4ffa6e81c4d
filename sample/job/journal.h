/* Finished samples on their way to samples.h5: a file that only grows, by checksummed records of
 * one size. Whenever its writer is killed, a later one goes on from the last whole record. */
#ifndef UA_SAMPLE_JOB_JOURNAL_H
#define UA_SAMPLE_JOB_JOURNAL_H

#include "core/file.h"
#include "core/config/settings.h"

/* Zeroed, it is closed. */
typedef struct {
    ua_path path;
    FILE *stream;
    int64_t header_bytes, record_bytes, count;
} ua_spool;

/* A spool that is there is taken up if it was made with the same settings. One with others is
 * refused; or, with `replace`, begun anew. `record` is room for one. */
ua_status ua_spool_open(ua_spool *spool, const char *path, const ua_settings *settings,
                        int64_t record_bytes, bool replace, void *record, ua_error *error);
/* Removes the file if it is `spent`, or holds nothing. */
void ua_spool_close(ua_spool *spool, bool spent);

ua_status ua_spool_append(ua_spool *spool, const void *records, int64_t count, ua_error *error);
ua_status ua_spool_read(ua_spool *spool, int64_t index, void *record, ua_error *error);

#endif
