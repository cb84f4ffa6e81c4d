/* Which columns of a table tell the time, and each series in its order. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "core/ascii.h"
#include "io/csv/table.h"

#define SECONDS_A_DAY 86400.0

typedef struct {
    int64_t rise, fall; /* the first rows at which a column does, or 0 */
    double last, step;
    bool uneven;
} trend;

static void follow(trend *t, int64_t row, double value)
{
    const double step = value - t->last;
    t->rise = !t->rise && step > 0 ? row : t->rise;
    t->fall = !t->fall && step < 0 ? row : t->fall;
    t->step = row == 1 ? step : t->step;
    t->uneven |= row > 1 && fabs(step - t->step) > 1e-4 * fabs(t->step);
    t->last = value;
}

bool ua_table_names_time(const ua_table *t, int column)
{
    static const char *const names[] = {"t",        "time",   "ds",       "timestamp", "time_idx",
                                        "timestep", "step",   "datetime", "date",      "datum",
                                        "year",     "period", NULL};
    return ua_table_is_named(t, column, names);
}

static bool names_a_clock(const ua_table *t, int column)
{
    static const char *const whole[] = {"t",     "ds",   "step", "index", "id", "year",
                                        "month", "week", "day",  "datum", NULL};
    const char *name = t->columns[column].name;
    return ua_table_is_named(t, column, whole) || ua_ascii_contains(name, "time") ||
           ua_ascii_same_start(name, "date", 4);
}

/* Returns 1 for a clock, -1 for one that runs back, and else 0. */
static int clock_direction(const ua_table *t, int column)
{
    trend seen = {0};
    int64_t steps = 0;
    for (const ua_table_series *s = t->series; s < t->series + t->series_count; s++)
        for (int64_t i = 0; i < s->count && !(seen.rise && seen.fall); i++) {
            double value;
            if (!ua_cell_number(ua_csv_cell(&s->rows[i], column), t->decimal, &value))
                return 0;
            if (i > 0)
                follow(&seen, ++steps, value);
            seen.last = value;
        }
    if (!seen.rise == !seen.fall)
        return 0;
    if (names_a_clock(t, column))
        return seen.rise ? 1 : -1;
    return seen.rise && !seen.uneven && steps > 1;
}

void ua_table_find_row_numbers(ua_table *t)
{
    int values = 0;
    for (int c = 0; c < t->width; c++)
        values += t->columns[c].kind == UA_HOLDS_VALUES && !names_a_clock(t, c);
    for (int c = 0; c < t->width && values > 1; c++)
        if (t->columns[c].kind == UA_HOLDS_VALUES && !ua_table_names_time(t, c) &&
            clock_direction(t, c) > 0) {
            t->columns[c].kind = UA_HOLDS_CLOCK;
            values -= !names_a_clock(t, c);
        }
}

/* Gives the direction of the first. One column is always left to the values. */
static int find_clocks(ua_table *t)
{
    static const char *const only_time[] = {"ds", "time_idx", "timestamp", "timestep", NULL};
    int values = 0, direction = 0;
    for (int c = 0; c < t->width; c++)
        values += t->columns[c].kind == UA_HOLDS_VALUES;
    for (int c = 0; c < t->width && values > 1; c++) {
        if (t->columns[c].kind != UA_HOLDS_VALUES)
            continue;
        const int own = clock_direction(t, c);
        if (!own && t->time_column < 0 && t->has_ids && ua_table_is_named(t, c, only_time))
            t->time_column = c;
        if (own || c == t->time_column) {
            t->columns[c].kind = UA_HOLDS_CLOCK;
            direction = direction ? direction : own;
            values--;
        }
    }
    return direction;
}

/* ---- Sorting */

typedef struct {
    double day, second; /* a clock's number or a period counts as the day */
    ua_csv_row row;
} timed_row;

typedef struct {
    ua_table *table;
    timed_row *rows;
    int date_order;   /* the only one in which all dates can be read; or -1 */
    int64_t strays;   /* the steps against their series' direction */
    ua_csv_row stray; /* a row whose day is out of order; or line 0 */
} sorter;

static int by_time(const void *a, const void *b)
{
    const timed_row *first = a, *second = b;
    const double gap = SECONDS_A_DAY * (first->day - second->day) + first->second - second->second;
    return (gap > 0) - (gap < 0);
}

static ua_status refuse_time(const ua_table *t, const ua_csv_row *row, const char *fault,
                             ua_error *error)
{
    return ua_fail(error, UA_ERROR_INPUT, "%s: line %d, %.60s: \"%.60s\" %s", t->path, row->line,
                   t->columns[t->time_column].name, ua_csv_cell(row, t->time_column), fault);
}

#define OUT_OF_ORDER                                                                               \
    "is out of order; sort each series by time, and name the column that tells several apart "     \
    "in " UA_SERIES_KEY

/* The orders in which all these dates can be read, as bits. `bad` is the row that leaves none. */
static int readable_orders(const ua_table *t, const ua_csv_row *rows, int64_t count, int64_t *bad)
{
    int orders = (1 << UA_DATE_ORDERS) - 1;
    for (int64_t i = 0; orders && i < count; *bad = i++) {
        int days[UA_DATE_ORDERS];
        ua_cell_date(ua_csv_cell(&rows[i], t->time_column), days);
        for (int k = 0; k < UA_DATE_ORDERS; k++)
            orders &= ~((days[k] < 0) << k);
    }
    return orders;
}

/* False at the `bad` row, which tells no time. `order` is for dates. */
static bool read_times(const sorter *k, const ua_table_series *s, int order, trend *days,
                       int64_t *bad)
{
    const ua_table *t = k->table;
    const ua_table_content kind = t->columns[t->time_column].kind;
    *days = (trend){0};
    for (int64_t i = 0; i < s->count; i++) {
        const char *cell = ua_csv_cell(&s->rows[ *bad = i], t->time_column);
        timed_row *to = &k->rows[i];
        int dates[UA_DATE_ORDERS];
        *to = (timed_row){.row = s->rows[i]};
        if (kind == UA_HOLDS_DATES) {
            ua_cell_date(cell, dates);
            to->day = dates[order];
            to->second = ua_cell_seconds(
                strchr(cell, ':') ? cell : ua_csv_cell(&to->row, t->time_column + 1));
        } else if (kind == UA_HOLDS_TEXT ? (to->day = ua_cell_period(cell)) < 0
                                         : !ua_cell_number(cell, t->decimal, &to->day)) {
            return false;
        }
        follow(days, i, to->day);
    }
    return true;
}

static void reverse(ua_csv_row *rows, int64_t count)
{
    for (int64_t i = 0, k = count - 1; i < k; i++, k--) {
        const ua_csv_row kept = rows[i];
        rows[i] = rows[k];
        rows[k] = kept;
    }
}

/* Whether the times run in that direction, but for one step a day of two kinds: summer time ends at
 * night, and some loggers end a day with 0:00. */
static bool keeps_time(const timed_row *rows, int64_t count, int direction)
{
    double excused = -1; /* the day */
    for (int64_t i = 1; i < count; i++) {
        const timed_row *from = &rows[i - (direction > 0)], *to = &rows[i - (direction < 0)];
        if (by_time(from, to) <= 0)
            continue;
        const bool at_night = from->second < 4 * 3600 && from->second - to->second < 3600;
        const bool ends_day = from->second >= 18 * 3600 && to->second == 0;
        if (to->day == excused || !(at_night || ends_day))
            return false;
        excused = to->day;
    }
    return true;
}

/* False, with nothing moved, if two rows have one time. */
static bool sort_rows(sorter *k, const ua_table_series *s)
{
    int64_t backwards = 0;
    for (int64_t i = 1; i < s->count; i++)
        backwards += by_time(&k->rows[i - 1], &k->rows[i]) > 0;
    k->strays += ua_imin(backwards, s->count - 1 - backwards);
    qsort(k->rows, (size_t)s->count, sizeof *k->rows, by_time);
    for (int64_t i = 1; i < s->count; i++)
        if (by_time(&k->rows[i - 1], &k->rows[i]) == 0)
            return false;
    for (int64_t i = 0; i < s->count; i++)
        s->rows[i] = k->rows[i].row;
    k->table->sorted = true;
    return true;
}

/* Leaves the times in `k`. Of ambiguous dates, a reading that rises is best, then one that falls.
 */
static ua_status find_times(const sorter *k, const ua_table_series *s, trend *days, ua_error *error)
{
    const ua_table *t = k->table;
    int64_t bad = 0, best = -1;
    int chosen = 0;
    const bool dated = t->columns[t->time_column].kind == UA_HOLDS_DATES;
    const int orders = !dated               ? 1
                       : k->date_order >= 0 ? 1 << k->date_order
                                            : readable_orders(t, s->rows, s->count, &bad);
    for (int order = 0; order < UA_DATE_ORDERS; order++) {
        if (!(orders >> order & 1) || !read_times(k, s, order, days, &bad))
            continue;
        if (orders == 1 << order)
            return UA_OK;
        const int64_t merit = !days->fall   ? s->count + 1
                              : !days->rise ? s->count
                                            : ua_imax(days->rise, days->fall);
        if (merit > best)
            best = merit, chosen = order;
    }
    return best >= 0 && read_times(k, s, chosen, days, &bad)
               ? UA_OK
               : refuse_time(t, &s->rows[bad],
                             dated ? "is not a date like the others"
                                   : "is not a time like the others",
                             error);
}

static ua_status order_series(sorter *k, const ua_table_series *s, ua_error *error)
{
    const ua_table *t = k->table;
    trend days;
    UA_TRY(find_times(k, s, &days, error));
    if (!days.rise || !days.fall) {
        const int direction = days.fall ? -1 : 1;
        if ((keeps_time(k->rows, s->count, direction) || !sort_rows(k, s)) && direction < 0)
            reverse(s->rows, s->count);
        return UA_OK;
    }
    if (t->columns[t->time_column].kind == UA_HOLDS_TEXT) {
        sort_rows(k, s); /* periods that repeat only draw a warning */
        return UA_OK;
    }
    k->stray = s->rows[ua_imax(days.rise, days.fall)];
    const bool ambiguous = t->columns[t->time_column].kind == UA_HOLDS_DATES && k->date_order < 0;
    return !ambiguous && sort_rows(k, s) ? UA_OK : refuse_time(t, &k->stray, OUT_OF_ORDER, error);
}

ua_status ua_table_order(ua_table *t, ua_arena *arena, ua_error *error)
{
    const int by_clock = find_clocks(t);
    const ua_table_series *end = t->series + t->series_count;
    if (t->time_column < 0) {
        for (const ua_table_series *s = t->series; by_clock < 0 && s < end; s++)
            reverse(s->rows, s->count);
        return UA_OK;
    }
    sorter k = {t, UA_NEW(arena, timed_row, t->count), .date_order = -1};
    if (!k.rows)
        return ua_fail_memory(error, t->path);
    const int orders = readable_orders(t, t->rows, t->count, &(int64_t){0});
    for (int order = 0; order < UA_DATE_ORDERS; order++)
        k.date_order = orders == 1 << order ? order : k.date_order;
    for (const ua_table_series *s = t->series; s < end; s++)
        UA_TRY(order_series(&k, s, error));
    /* One step back in a whole table is more likely a mistyped day. */
    return k.strays == 1 && k.stray.line > 0 ? refuse_time(t, &k.stray, OUT_OF_ORDER, error)
                                             : UA_OK;
}
