#include "plot/axis.h"

#include <math.h>

#include "plot/canvas.h"

static const double padding = 0.05, largest_shown = 1e300;

static double place_of(const ua_ruler *ruler, double value)
{
    if (!(fabs(value) < largest_shown) || (ruler->log && value <= 0))
        return (double)NAN;
    return ruler->log ? log10(value) : value;
}

static void take_in(ua_ruler *ruler, double value)
{
    ruler->low = fmin(ruler->low, place_of(ruler, value));
    ruler->high = fmax(ruler->high, place_of(ruler, value));
}

static void span_data(ua_ruler *ruler, const ua_panel *panel, bool vertical)
{
    for (const ua_series *s = panel->series; s < panel->series + panel->count; s++)
        for (int64_t i = 0; i < s->count; i++) {
            take_in(ruler, vertical ? s->y[i] : ua_series_x(s, i));
            if (vertical && s->low && s->high) {
                take_in(ruler, s->low[i]);
                take_in(ruler, s->high[i]);
            }
        }
}

static void add_tick(ua_ruler *ruler, double value)
{
    double fraction = ua_ruler_fraction(ruler, value);
    if (fraction > -1e-9 && fraction < 1 + 1e-9 && ruler->count < UA_MAX_TICKS)
        ruler->ticks[ruler->count++] = value;
}

static void add_even_ticks(ua_ruler *ruler, double low, double high)
{
    ua_ticks ticks = ua_ticks_between(low, high);
    for (int i = 0; i < ticks.count; i++)
        add_tick(ruler, (ticks.first + i) * ticks.step);
}

/* Powers of ten, with their doubles and fivefolds where the axis is short. */
static void add_log_ticks(ua_ruler *ruler)
{
    double decades = ruler->high - ruler->low;
    if (decades < 1) {
        add_even_ticks(ruler, pow(10, ruler->low), pow(10, ruler->high));
        return;
    }
    int every = (int)ceil(decades / 6);
    for (int power = (int)floor(ruler->low); power <= (int)ceil(ruler->high); power++) {
        if (power % every == 0)
            add_tick(ruler, pow(10, power));
        if (decades < 2.5) {
            add_tick(ruler, 2 * pow(10, power));
            add_tick(ruler, 5 * pow(10, power));
        }
    }
}

static ua_ruler ruler_of_names(const char *const *names)
{
    int count = 1;
    while (names[count])
        count++;
    ua_ruler ruler = {.low = -0.5, .high = count - 0.5};
    for (int i = 0; i < count; i += (int)ua_ceil_div(count, UA_MAX_TICKS))
        add_tick(&ruler, i);
    return ruler;
}

ua_ruler ua_ruler_fit(const ua_panel *panel, bool vertical)
{
    const ua_axis *axis = vertical ? &panel->y : &panel->x;
    if (axis->names && axis->names[0])
        return ruler_of_names(axis->names);
    ua_ruler ruler = {.log = axis->log, .low = (double)INFINITY, .high = -(double)INFINITY};
    take_in(&ruler, axis->low);
    take_in(&ruler, axis->high);
    if (!(ruler.low < ruler.high)) {
        ruler = (ua_ruler){.log = axis->log, .low = (double)INFINITY, .high = -(double)INFINITY};
        span_data(&ruler, panel, vertical);
        if (ruler.low > ruler.high)
            ruler.low = ruler.high = 0;
        double size = fmax(fabs(ruler.low), fabs(ruler.high)), span = ruler.high - ruler.low;
        bool flat = span <= 1e-14 * size || size < 1 / largest_shown;
        double margin = !flat ? padding * span : ruler.log || size < 1e-30 ? 0.5 : 0.1 * size;
        ruler.low -= margin;
        ruler.high += margin;
    }
    if (ruler.log)
        add_log_ticks(&ruler);
    else
        add_even_ticks(&ruler, ruler.low, ruler.high);
    return ruler;
}

double ua_ruler_fraction(const ua_ruler *ruler, double value)
{
    return (place_of(ruler, value) - ruler->low) / (ruler->high - ruler->low);
}
