/* The table of numbers in a CSV file: its header, the rows of each series from the oldest on, and
 * which columns are values. Titles, comments, units, repeated headers, totals and footnotes are
 * left out. Messages name the file and the line. */
#ifndef UA_IO_CSV_TABLE_H
#define UA_IO_CSV_TABLE_H

#include "io/csv/read.h"

typedef enum {
    UA_HOLDS_TEXT,
    UA_HOLDS_DATES,
    UA_HOLDS_CLOCK, /* numbers that only tell the time, or count the rows */
    UA_HOLDS_VALUES,
    UA_HOLDS_IDS, /* which series a row belongs to */
} ua_table_content;

typedef struct {
    const char *name; /* each its own; "column 2" without a header */
    ua_table_content kind;
} ua_table_column;

/* One series' rows, from the oldest on. */
typedef struct {
    const char *name; /* its ids, or NULL if the table has none */
    ua_csv_row *rows;
    int64_t count;
    int line; /* where the file first names it */
} ua_table_series;

#define UA_SERIES_KEY "data.series_column (in `sample`, --series-column)"

typedef struct {
    const char *path;
    ua_csv_row *rows;
    int64_t count;
    ua_table_column columns[UA_CSV_MAX_COLUMNS];
    int width;
    bool has_header;
    ua_decimal_mark decimal;

    /* From ua_table_separate: */
    ua_table_series *series; /* in the file's order */
    int64_t series_count;
    bool has_ids;
    int64_t repeated_time; /* if times repeat within a series, the first line that does; else 0 */
    int time_column;       /* by which rows in no order are sorted; or -1 */
    bool sorted;           /* whether some were */
} ua_table;

/* `path` must outlive the table, and the arena owns the rest. */
ua_status ua_table_read(const char *path, ua_decimal_mark decimal, ua_arena *arena, ua_table *table,
                        ua_error *error);
/* The next step, in table_series.c. It parts the rows by the columns that the caller has marked as
 * ids, or else by those that it `guesses`; finds the clocks; and orders each series. */
ua_status ua_table_separate(ua_table *table, bool guesses, ua_arena *arena, ua_error *error);
/* Whether two names differ in nothing but the case of Latin letters. */
bool ua_table_same_name(const char *a, const char *b);
/* The column of such a name, or -1. */
int ua_table_find(const ua_table *table, const char *name);
/* Whether the column has one of these names. The list ends with NULL. */
bool ua_table_is_named(const ua_table *table, int column, const char *const *names);
/* One column of these rows. */
ua_status ua_table_values(const ua_table *table, int column, const ua_csv_row *rows, int64_t count,
                          double *values, ua_error *error);

/* table_order.c, for ua_table_separate. The last finds the clocks, and puts each series' oldest row
 * first. A column that counts the file's rows must be found before they are parted. */
bool ua_table_names_time(const ua_table *table, int column);
void ua_table_find_row_numbers(ua_table *table);
ua_status ua_table_order(ua_table *table, ua_arena *arena, ua_error *error);

#endif
