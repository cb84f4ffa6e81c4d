/* The table of numbers in a CSV file: its header, its rows from the oldest on, and which columns
 * are values. Titles, comments, units, repeated headers, totals and footnotes are left out.
 * Messages name the file and the line. */
#ifndef UA_IO_CSV_TABLE_H
#define UA_IO_CSV_TABLE_H

#include "io/csv/read.h"

typedef enum {
    UA_HOLDS_TEXT,
    UA_HOLDS_DATES,
    UA_HOLDS_CLOCK, /* numbers that only tell the time, or count the rows */
    UA_HOLDS_VALUES,
} ua_table_content;

typedef struct {
    const char *name; /* each its own; "column 2" without a header */
    ua_table_content kind;
} ua_table_column;

typedef struct {
    const char *path;
    ua_csv_row *rows;
    int64_t count;
    ua_table_column columns[UA_CSV_MAX_COLUMNS];
    int width;
    bool has_header;
    ua_decimal_mark decimal;
} ua_table;

/* `path` must outlive the table, and the arena owns the rest. */
ua_status ua_table_read(const char *path, ua_decimal_mark decimal, ua_arena *arena, ua_table *table,
                        ua_error *error);
/* Whether two names differ in nothing but the case of Latin letters. */
bool ua_table_same_name(const char *a, const char *b);
/* The column of such a name, or -1. */
int ua_table_find(const ua_table *table, const char *name);
/* Rows `first` to the last, of one column. */
ua_status ua_table_values(const ua_table *table, int column, int64_t first, float *values,
                          ua_error *error);

/* io/csv/table_order.c, for ua_table_read: finds the clocks, and puts the oldest row first. */
ua_status ua_table_order(ua_table *table, ua_error *error);

#endif
