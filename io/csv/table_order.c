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

static bool names_a_clock(const char *name)
{
    static const char *const whole[] = {"t", "step", "index", "id", "year", "month", "week", "day"};
    for (int i = 0; i < UA_COUNT(whole); i++)
        if (ua_ascii_same(name, whole[i]))
            return true;
    return ua_ascii_contains(name, "time") || ua_ascii_same_start(name, "date", 4) ||
           ua_ascii_same(name, "datum");
}

/* Returns 1 for a clock, -1 for one that runs back, and else 0. */
static int clock_direction(const ua_table *t, int column)
{
    trend seen = {0};
    for (int64_t i = 0; i < t->count && !(seen.rise && seen.fall); i++) {
        double value;
        if (!ua_cell_number(ua_csv_cell(&t->rows[i], column), t->decimal, &value))
            return 0;
        follow(&seen, i, value);
    }
    if (!seen.rise == !seen.fall)
        return 0;
    if (names_a_clock(t->columns[column].name))
        return seen.rise ? 1 : -1;
    return seen.rise && !seen.uneven && t->count > 2;
}

/* Days alone are compared, so that the end of summer time is no step back. */
static ua_status date_direction(const ua_table *t, int column, int *direction, ua_error *error)
{
    trend orders[UA_DATE_ORDERS] = {{0}};
    for (int64_t i = 0; i < t->count; i++) {
        const char *cell = ua_csv_cell(&t->rows[i], column);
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
                           t->rows[i].line, t->columns[column].name, cell);
    }
    int64_t turn = 0;
    *direction = 0;
    for (const trend *o = orders; o < orders + UA_DATE_ORDERS; o++) {
        if (o->unreadable)
            continue;
        *direction = !o->fall ? 1 : !o->rise && !*direction ? -1 : *direction;
        turn = ua_imax(turn, ua_imax(o->rise, o->fall));
    }
    return *direction ? UA_OK
                      : ua_fail(error, UA_ERROR_INPUT,
                                "%s: line %d: \"%.60s\" is out of order; expected one series, "
                                "sorted by date",
                                t->path, t->rows[turn].line, t->rows[turn].cells[column]);
}

ua_status ua_table_order(ua_table *t, ua_error *error)
{
    int direction = 0, values = 0;
    for (int c = 0; c < t->width; c++) {
        values += t->columns[c].kind == UA_HOLDS_VALUES;
        if (t->columns[c].kind == UA_HOLDS_DATES && !direction)
            UA_TRY(date_direction(t, c, &direction, error));
    }
    for (int c = 0; c < t->width && values > 1; c++) {
        const int own = t->columns[c].kind == UA_HOLDS_VALUES ? clock_direction(t, c) : 0;
        if (own) {
            t->columns[c].kind = UA_HOLDS_CLOCK;
            direction = direction ? direction : own;
            values--;
        }
    }
    for (int64_t i = 0, k = t->count - 1; direction < 0 && i < k; i++, k--) {
        const ua_csv_row kept = t->rows[i];
        t->rows[i] = t->rows[k];
        t->rows[k] = kept;
    }
    return UA_OK;
}
