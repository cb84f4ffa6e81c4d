/* Writes a data set so that a killed run can resume. Rows go straight to where they will stay in
 * OUT.partial, and OUT.progress says how many of them are safe there. */
#ifndef UA_DATA_PREPARE_OUTPUT_H
#define UA_DATA_PREPARE_OUTPUT_H

#include "core/config/options.h"
#include "io/hdf5/hdf5.h"

typedef struct {
    const char *path, *array;
    ua_shape shape; /* if no item is skipped */
    ua_element_kind type;
    uint32_t digest;          /* of all that decides the rows */
    uint32_t dated_digest;    /* the same, as release 0.1.0 took it */
    const char *dated_advice; /* if not NULL, such work is refused with these words */
    ua_section counts;        /* optional: saved with the progress, and restored from it */
    bool overwrite;
} ua_prepared_plan;

typedef struct {
    ua_prepared_plan plan;
    int64_t done; /* items, each now a row or skipped */
    int32_t *skipped;
    int64_t skipped_count;

    ua_draft draft;
    ua_filename progress;
    int64_t offset; /* of the first row */
    bool saved;     /* there is progress to keep */
    ua_arena arena;
} ua_prepared;

/* Takes up what the same plan left unfinished. ua_prepared_close is needed after a failure too. */
ua_status ua_prepared_open(ua_prepared *out, ua_prepared_plan plan, ua_error *error);
/* Adds the rows of the next `items`, less those that have just been named as skipped. */
ua_status ua_prepared_skip(ua_prepared *out, int64_t item, ua_error *error);
ua_status ua_prepared_append(ua_prepared *out, int64_t items, const void *rows, int64_t count,
                             ua_error *error);
/* Makes what has been added outlive a kill or a power cut. */
ua_status ua_prepared_save(ua_prepared *out, ua_error *error);
/* `labels`, which may be NULL, has one for each item. */
ua_status ua_prepared_finish(ua_prepared *out, const int32_t *labels, const ua_settings *attributes,
                             ua_error *error);
/* What was saved and not finished stays for the next run, if `keep`. */
void ua_prepared_close(ua_prepared *out, bool keep);

#endif
