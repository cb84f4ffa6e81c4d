/* Writing a table as CSV (RFC 4180, in UTF-8, with LF line ends). Nothing depends on the locale.
 * A failed write is reported by ua_csv_commit. */
#ifndef UA_IO_CSV_WRITE_H
#define UA_IO_CSV_WRITE_H

#include "core/file.h"

typedef struct {
    ua_draft draft;
    bool in_row;
} ua_csv_writer;

/* Starts FOLDER/NAME. `header` is NULL-terminated, or NULL if the caller writes its own. */
ua_status ua_csv_create(ua_csv_writer *csv, const char *folder, const char *name,
                        const char *const *header, ua_error *error);
/* Text stays text: it is quoted where needed, and what a spreadsheet would run as a formula gets
 * an apostrophe before it. A plain number such as "-1" is left as it is. */
void ua_csv_text(ua_csv_writer *csv, const char *text);
/* The fewest digits that read back the same. What is not finite leaves the cell empty. */
void ua_csv_real(ua_csv_writer *csv, double value);
void ua_csv_float(ua_csv_writer *csv, float value);
void ua_csv_int(ua_csv_writer *csv, int64_t value);
void ua_csv_end_row(ua_csv_writer *csv);
/* Puts the file in place. To give up instead, ua_draft_discard(&csv->draft). */
ua_status ua_csv_commit(ua_csv_writer *csv, ua_error *error);

#endif
