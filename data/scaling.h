/* The map between the data's own units and a model's scale, for each channel, which is the first
 * axis of [D] or [C, L]:
 *
 *     data = origin + unit * (scale * x + offset)
 *
 * The bracket is f32, and the rest is double: a level (pairs.h). The origin is 0 unless the data
 * lie so far from 0 that f32 would lose their spread, and the unit is 1. But where each series is
 * scaled by itself, both come from its own past. */
#ifndef UA_DATA_SCALING_H
#define UA_DATA_SCALING_H

#include "core/config/settings.h"
#include "core/shape.h"
#include "core/warnings.h"

/* Ratios of a mean to its spread. From the first on, values get an origin. At the second, f32 has
 * about 64 steps in a deviation. */
#define UA_FAR_FROM_ZERO 1024.0
#define UA_TOO_COARSE 131072.0
#define UA_LARGEST_WHOLE_F32 16777216.0F

typedef enum {
    UA_SCALING_AUTO,
    UA_SCALING_STANDARD, /* mean 0 and variance 1 */
    UA_SCALING_RANGE,    /* the least value at -1 and the largest at 1 */
    UA_SCALING_NONE,
    UA_SCALING_SERIES, /* each series of a table by its own past, and then as `standard` */
} ua_scaling_rule;

/* Zeroed, it changes nothing. */
typedef struct {
    int64_t channels, length; /* element i of a row is in channel i / length */
    float *offset, *scale;    /* [channels] */
    double *origin;
} ua_scaling;

/* In place, on one row. They allocate nothing. */
void ua_scaling_apply(const ua_scaling *scaling, float *row);
void ua_scaling_undo(const ua_scaling *scaling, float *row);
void ua_scaling_undo_variance(const ua_scaling *scaling, float *row);
/* Adds the origins, times `sign`. */
void ua_scaling_shift(const ua_scaling *scaling, double sign, float *row);

/* Of a target, and of a condition's values. */
typedef struct {
    ua_scaling x, c;
    ua_arena arena;
    bool by_series;
} ua_scalings;

/* Whether any origin or unit does something, so that the data's units need doubles. */
bool ua_scalings_have_levels(const ua_scalings *scalings);
/* For an interface that has only f32 arrays: warns of origins, and refuses scaling by series. */
ua_status ua_scalings_check_f32(const ua_scalings *scalings, ua_warnings warnings, ua_error *error);

/* Allocates the identity scaling for rows of these shapes. A shape of rank 0 gets none. */
ua_status ua_scalings_start(ua_scalings *scalings, ua_shape x, ua_shape c, ua_error *error);
/* As the lists scaling.{x,c}.{offset,scale}, which read back exactly, and any scaling.{x,c}.origin
 * and scaling.by_series. Call ua_scalings_start before reading. */
ua_status ua_scalings_write(const ua_scalings *scalings, ua_settings *settings, ua_error *error);
ua_status ua_scalings_read(ua_scalings *scalings, const ua_settings *settings, ua_error *error);

#endif
