/* The map between the data's own units and a model's scale: data = scale * x + offset, with a scale
 * and an offset for each channel, which is the first axis of [D] or [C, L]. */
#ifndef UA_DATA_SCALING_H
#define UA_DATA_SCALING_H

#include "core/config/settings.h"
#include "core/shape.h"

typedef enum {
    UA_SCALING_AUTO,
    UA_SCALING_STANDARD, /* mean 0 and variance 1 */
    UA_SCALING_RANGE,    /* the least value at -1 and the largest at 1 */
    UA_SCALING_NONE,
} ua_scaling_rule;

/* Zeroed, it changes nothing. */
typedef struct {
    int64_t channels, length; /* element i of a row is in channel i / length */
    float *offset, *scale;    /* [channels] */
} ua_scaling;

/* In place, on one row. They allocate nothing. */
void ua_scaling_apply(const ua_scaling *scaling, float *row);
void ua_scaling_undo(const ua_scaling *scaling, float *row);
void ua_scaling_undo_variance(const ua_scaling *scaling, float *row);

/* Of a target, and of a condition's values. */
typedef struct {
    ua_scaling x, c;
    ua_arena arena;
} ua_scalings;

/* Allocates the identity scaling for rows of these shapes. A shape of rank 0 gets none. */
ua_status ua_scalings_start(ua_scalings *scalings, ua_shape x, ua_shape c, ua_error *error);
/* As the lists scaling.{x,c}.{offset,scale}, which read back exactly. Call ua_scalings_start before
 * reading. */
ua_status ua_scalings_write(const ua_scalings *scalings, ua_settings *settings, ua_error *error);
ua_status ua_scalings_read(ua_scalings *scalings, const ua_settings *settings, ua_error *error);

#endif
