/* Affine probability paths: x_t = alpha(t) x1 + beta(t) x0, from noise x0 at t = 0 to data x1 at
 * t = 1. The conditional velocity is u_c = d_alpha x1 + d_beta x0. */
#ifndef UA_FLOW_PATH_H
#define UA_FLOW_PATH_H

#include "core/registry.h"
#include "kernels/method.h"

/* The coefficients at one time, and their derivatives in t. */
typedef struct {
    double alpha, beta, d_alpha, d_beta;
} ua_path_point;

typedef struct {
    ua_path_point (*at)(double t); /* beta / alpha must fall as t rises */
} ua_path;

#define UA_PATHS(X)                                                                                \
    X(UA_PATH_LINEAR, "linear", ua_linear_path)                                                    \
    X(UA_PATH_GVP, "gvp", ua_gvp_path)
UA_DECLARE_REGISTRY(UA_PATHS, ua_path_kind, ua_path, ua_paths, ua_path_names);

/* D = d_alpha beta - d_beta alpha. Given x_t and u, the data are (beta u - d_beta x_t) / D. */
static inline double ua_path_determinant(ua_path_point at)
{
    return at.d_alpha * at.beta - at.d_beta * at.alpha;
}

/* The time at which beta / alpha is this noise level. */
double ua_path_time_of(const ua_path *path, double noise_level);
/* The path's coefficients at t, in f32 for the kernels. */
ua_path_coefficients ua_path_coefficients_at(const ua_path *path, double t);

#endif
