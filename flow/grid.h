/* The times at which a solver's steps begin. All lie in the range in which the field is defined,
 * and the last step ends at 1. */
#ifndef UA_FLOW_GRID_H
#define UA_FLOW_GRID_H

#include "flow/prediction.h"

typedef enum { UA_GRID_UNIFORM, UA_GRID_EDM, UA_GRID_LOG_SNR } ua_spacing;
extern const char *const ua_grid_names[];

typedef struct {
    ua_spacing spacing;
    int64_t steps;
    double start;        /* 0 leaves it to the spacing and the range */
    double shift;        /* above 1, it moves the times towards the noise */
    double last_step;    /* the last step's length; 0 leaves it to the spacing */
    const double *times; /* optional [steps]: these, and not the spacing's */
    ua_time_range range;
} ua_grid;

/* When step `index` begins. Past the last step it is 1. */
double ua_grid_time(const ua_grid *grid, int64_t index);

/* The ratio of noise to data in x_t. */
static inline double ua_noise_level(double t)
{
    return (1 - t) / t;
}

#endif
