/* Predictions: what a network's output means, and how x and t reach it. Whatever its path and its
 * prediction, a network is wrapped once into the velocity of the linear path, x = t x1 + (1 - t)
 * x0, and nothing else knows how it was trained (docs/method.md). */
#ifndef UA_FLOW_PREDICTION_H
#define UA_FLOW_PREDICTION_H

#include "core/config/options.h"
#include "flow/path.h"
#include "flow/velocity.h"

/* X(constant, name, p, q, r): r times the output estimates p x1 + q x0, at the path's point `at`.
 */
#define UA_PREDICTIONS(X)                                                                          \
    X(UA_PREDICT_VELOCITY, "velocity", at.d_alpha, at.d_beta, 1)                                   \
    X(UA_PREDICT_NOISE, "noise", 0, 1, 1)                                                          \
    X(UA_PREDICT_DATA, "data", 1, 0, 1)                                                            \
    X(UA_PREDICT_SCORE, "score", 0, -1, at.beta)                                                   \
    X(UA_PREDICT_V, "v", -at.beta, at.alpha, 1)
#define UA_PREDICTION_CONSTANT(constant, name, p, q, r) constant,
typedef enum { UA_PREDICTIONS(UA_PREDICTION_CONSTANT) } ua_prediction_kind;
extern const char *const ua_prediction_names[];

/* How a network was trained. The option table describes the members. */
typedef struct {
    ua_path_kind path;
    ua_prediction_kind prediction;
    bool reverse_time;
    ua_beta_schedule betas;
    double time_scale, noise_scale, min_denominator;
} ua_parameterisation;
extern const ua_option ua_parameterisation_option_table[];

/* Refuses keys that would have no effect. */
ua_status ua_parameterisation_check(const ua_parameterisation *p, ua_error *error);

/* Below, a `p` of NULL is a network that gives our velocity already. */

/* The field is defined from `first` to `last`. Sampling and training begin at `start`, which is
 * later than `first` where the conversion would magnify the network's error over 200-fold. */
typedef struct {
    double first, last, start;
} ua_time_range;
ua_time_range ua_time_range_of(const ua_parameterisation *p);

/* A time drawn from 0 to 1, moved into the range for training. */
static inline float ua_time_within(ua_time_range range, float t)
{
    return (float)(range.start + (range.last - range.start) * (double)t);
}

/* A graph is fed each t as a row of floats: t itself, or the conversion's coefficients at t. The
 * host computes those in double precision, so a new path or prediction needs no kernel. */
enum { UA_MAX_TIME_WIDTH = 4 };
int ua_time_width(const ua_parameterisation *p);
/* [rows], or [rows, width] */
ua_shape ua_time_shape(const ua_parameterisation *p, int64_t rows);
void ua_time_row(const ua_parameterisation *p, double t, float *row);
/* The row's tangent, for t's tangent dt. */
void ua_time_row_tangent(const ua_parameterisation *p, double t, double dt, float *row);

/* Adds `network` to the graph, as a velocity field. at.t holds such rows. */
ua_velocity ua_predict_velocity(ua_graph *g, const ua_parameterisation *p,
                                ua_field_builder *network, const void *context, ua_field_inputs at);

#endif
