/* Numbers and dates, as spreadsheets show them in a cell. */
#ifndef UA_IO_CSV_CELL_H
#define UA_IO_CSV_CELL_H

#include "core/base.h"

typedef enum { UA_DECIMAL_AUTO, UA_DECIMAL_POINT, UA_DECIMAL_COMMA } ua_decimal_mark;
#define UA_DECIMAL_ADVICE "set data.decimal (in `sample`, --decimal) to point or comma"

/* With a decimal point: "-1.5e3", "1,234.5", "1 234.5", "1'234.5", "(1.5)", "1.5-", "$2" or "12%",
 * which is 0.12. With a decimal comma, the two marks change places. `value` is optional. */
bool ua_cell_number(const char *cell, ua_decimal_mark mark, double *value);

/* "NaN", "n/a", "#DIV/0!" and the like. */
bool ua_cell_is_missing(const char *cell);

enum { UA_DATE_ORDERS = 3 };

/* "2024-01-31T12:00", "31.01.2024", "1/31/24" or "31 Jan 2024". For each order (year, day or month
 * first), `days` gets a number that rises with the day; or -1 if it is no date in that order. */
bool ua_cell_date(const char *cell, int days[UA_DATE_ORDERS]);
/* The time of day in a cell, as in "7:30 PM" or "2024-01-31T19:30:00+01:00", in seconds and less
 * its zone's offset; 0 if it has none. */
double ua_cell_seconds(const char *cell);
/* For "2024-01", "2024Q1", "2024-W05" or "Jan 2024", a number that rises with time; or -1. */
int ua_cell_period(const char *cell);

#endif
