#include "flow/grid.h"

#include <math.h>

#include "core/shape.h"

const char *const ua_grid_names[] = {"uniform", "edm", NULL};

/* EDM's noise levels (Karras et al., 2022) fall from 80 to 0.002, evenly in their seventh roots. */
static double edm_time(double start, int64_t steps, int64_t index)
{
    const double first = pow(start > 0 ? (1 - start) / start : 80, 1.0 / 7);
    const double last = fmin(pow(0.002, 1.0 / 7), first / 2);
    const double share = (double)index / (double)ua_imax(steps - 1, 1);
    return 1 / (1 + pow(first + share * (last - first), 7));
}

double ua_grid_time(ua_grid grid, double start, int64_t steps, int64_t index)
{
    if (index >= steps)
        return 1;
    if (grid == UA_GRID_EDM)
        return edm_time(start, steps, index);
    return start + (1 - start) * (double)index / (double)steps;
}
