#include "flow/grid.h"

#include <math.h>

const char *const ua_grid_names[] = {"uniform", "edm", "log_snr", NULL};

/* EDM's noise levels (Karras et al., 2022). They also end a log-SNR grid where a range does not. */
static const double MOST_NOISE = 80, LEAST_NOISE = 0.002;

/* Moves a time as s / (s + shift (1 - s)) moves its share s of the way from `first` to `end`. */
static double shifted(const ua_grid *grid, double t, double first, double end)
{
    if (grid->shift == 1 || end <= first)
        return t;
    const double share = (t - first) / (end - first);
    return first + (end - first) * share / (share + grid->shift * (1 - share));
}

static double even_time(const ua_grid *grid, double first, double end, int64_t steps, int64_t index)
{
    return shifted(grid, first + (end - first) * (double)index / (double)steps, first, end);
}

/* The last step is like the others, unless it is given or would begin beyond the range. */
static double uniform_time(const ua_grid *grid, double first, double latest, int64_t index)
{
    const int64_t steps = grid->steps;
    if (grid->last_step == 0 && even_time(grid, first, 1, steps, steps - 1) <= latest)
        return even_time(grid, first, 1, steps, index);
    return even_time(grid, first, latest, ua_imax(steps - 1, 1), index);
}

static double warped(const ua_grid *grid, double level)
{
    return grid->spacing == UA_GRID_EDM ? pow(level, 1.0 / 7) : log(level);
}

static double time_of_warped(const ua_grid *grid, double value)
{
    return 1 / (1 + (grid->spacing == UA_GRID_EDM ? pow(value, 7) : exp(value)));
}

/* The noise levels fall evenly in their seventh roots, or in their logarithms. The last step goes
 * from the lowest level to none. */
static double level_time(const ua_grid *grid, double first, double latest, int64_t index)
{
    const bool edm = grid->spacing == UA_GRID_EDM;
    double most = first > 0 ? ua_noise_level(first) : MOST_NOISE, least = ua_noise_level(latest);
    if (edm && grid->start == 0)
        most = fmin(most, MOST_NOISE);
    if (grid->last_step == 0 && (edm || least == 0))
        least = fmax(least, fmin(LEAST_NOISE, most / 128));
    const double top = warped(grid, most), bottom = warped(grid, least);
    const double share = (double)index / (double)ua_imax(grid->steps - 1, 1);
    return shifted(grid, time_of_warped(grid, top + share * (bottom - top)),
                   time_of_warped(grid, top), time_of_warped(grid, bottom));
}

double ua_grid_time(const ua_grid *grid, int64_t index)
{
    if (index >= grid->steps)
        return 1;
    const double first = grid->start > 0 ? grid->start : grid->range.start;
    const double latest = fmin(1 - grid->last_step, grid->range.last);
    const double t = grid->times                        ? grid->times[index]
                     : grid->spacing == UA_GRID_UNIFORM ? uniform_time(grid, first, latest, index)
                                                        : level_time(grid, first, latest, index);
    return fmin(fmax(t, grid->range.first), grid->range.last); /* against rounding */
}
