/* A CSV file's cells, as text. It finds the encoding (UTF-8, UTF-16 with its mark, or else
 * Windows-1252), the line ends and the separator (tab, semicolon, bar, comma or spaces). */
#ifndef UA_IO_CSV_READ_H
#define UA_IO_CSV_READ_H

#include "core/file.h"
#include "io/csv/cell.h"

enum { UA_CSV_MAX_BYTES = 1 << 29, UA_CSV_MAX_CELLS = 1 << 26, UA_CSV_MAX_COLUMNS = 1024 };

/* Cells are UTF-8, without their quotes and outer spaces. The last is not empty. */
typedef struct {
    char **cells;
    int count, line;
    bool comment; /* it began with "# ", which was dropped */
} ua_csv_row;

/* Without the blank rows. */
typedef struct {
    ua_csv_row *rows;
    int64_t count;
    char separator; /* 0 for a single column */
} ua_csv;

/* `decimal` settles whether "1,5" is one cell or two, in a file that does not show it. Messages
 * name the file. */
ua_status ua_csv_read(const char *path, ua_decimal_mark decimal, ua_arena *arena, ua_csv *csv,
                      ua_error *error);

static inline const char *ua_csv_cell(const ua_csv_row *row, int column)
{
    return column < row->count ? row->cells[column] : "";
}

#endif
