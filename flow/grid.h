/* The times at which an ODE solver's steps begin. */
#ifndef UA_FLOW_GRID_H
#define UA_FLOW_GRID_H

#include <stdint.h>

typedef enum { UA_GRID_UNIFORM, UA_GRID_EDM } ua_grid;
extern const char *const ua_grid_names[];

/* Time `index` of a grid of that many steps from `start` to 1. Past the last step it is 1. */
double ua_grid_time(ua_grid grid, double start, int64_t steps, int64_t index);

#endif
