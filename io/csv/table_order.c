/* Which columns of a table tell the time, and which way it runs. */
#include <math.h>
#include <string.h>

#include "core/ascii.h"
#include "io/csv/table.h"

/* The first rows at which a column rises and falls, or 0; and whether its steps are all alike. */
typedef struct {
    int64_t rise, fall;
    double last, step;
    bool uneven, unreadable;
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

/* Days alone are compared, so that the end of summer time is no step back. */
static ua_status date_direction(const ua_table *t, const ua_table_series *s, int column,
                                int *direction, ua_error *error)
{
    trend orders[UA_DATE_ORDERS] = {{0}};
    for (int64_t i = 0; i < s->count; i++) {
        const char *cell = ua_csv_cell(&s->rows[i], column);
        int days[UA_DATE_ORDERS], readable = 0;
        ua_cell_date(cell, days);
        for (int k = 0; k < UA_DATE_ORDERS; k++) {
            orders[k].unreadable |= days[k] < 0;
            readable += !orders[k].unreadable;
            follow(&orders[k], i, days[k]);
        }
        if (!readable)
            return ua_fail(error, UA_ERROR_INPUT,
                           "%s: line %d, %.60s: \"%.60s\" is not a date like the others", t->path,
                           s->rows[i].line, t->columns[column].name, cell);
    }
    int64_t turn = 0;
    *direction = 0;
    for (const trend *o = orders; o < orders + UA_DATE_ORDERS; o++) {
        if (o->unreadable)
            continue;
        *direction = !o->fall ? 1 : !o->rise && !*direction ? -1 : *direction;
        turn = ua_imax(turn, ua_imax(o->rise, o->fall));
    }
    return *direction
               ? UA_OK
               : ua_fail(error, UA_ERROR_INPUT,
                         "%s: line %d: \"%.60s\" is out of order; sort each series by "
                         "date, and name the column that tells several apart in " UA_SERIES_KEY,
                         t->path, s->rows[turn].line, s->rows[turn].cells[column]);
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
static ua_status find_clocks(ua_table *t, int *direction, ua_error *error)
{
    static const char *const only_time[] = {"ds", "time_idx", "timestamp", "timestep", NULL};
    int values = 0;
    for (int c = 0; c < t->width; c++)
        values += t->columns[c].kind == UA_HOLDS_VALUES;
    for (int c = 0; c < t->width && values > 1; c++) {
        if (t->columns[c].kind != UA_HOLDS_VALUES)
            continue;
        const int own = clock_direction(t, c);
        if (!own && t->has_ids && ua_table_is_named(t, c, only_time))
            return ua_fail(error, UA_ERROR_INPUT, "%s: %s is out of order: sort each series by it",
                           t->path, t->columns[c].name);
        if (own) {
            t->columns[c].kind = UA_HOLDS_CLOCK;
            *direction = *direction ? *direction : own;
            values--;
        }
    }
    return UA_OK;
}

ua_status ua_table_order(ua_table *t, ua_error *error)
{
    int by_clock = 0, dates = 0;
    UA_TRY(find_clocks(t, &by_clock, error));
    while (dates < t->width && t->columns[dates].kind != UA_HOLDS_DATES)
        dates++;
    for (const ua_table_series *s = t->series; s < t->series + t->series_count; s++) {
        int direction = by_clock;
        if (dates < t->width)
            UA_TRY(date_direction(t, s, dates, &direction, error));
        for (int64_t i = 0, k = s->count - 1; direction < 0 && i < k; i++, k--) {
            const ua_csv_row kept = s->rows[i];
            s->rows[i] = s->rows[k];
            s->rows[k] = kept;
        }
    }
    return UA_OK;
}
