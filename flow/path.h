/* The affine probability paths that networks are trained on: z = alpha x1 + beta x0, for data x1
 * and noise x0. A path's time runs from its noisiest point at 0 to its cleanest at 1. */
#ifndef UA_FLOW_PATH_H
#define UA_FLOW_PATH_H

#include <stdbool.h>
#include <stdint.h>

#include "core/registry.h"

/* The coefficients at one time, and their derivatives in it. */
typedef struct {
    double alpha, beta, d_alpha, d_beta;
} ua_path_point;

/* The variances that the steps of a discrete diffusion add. Only `ddpm` reads it. */
typedef enum {
    UA_BETAS_LINEAR,
    UA_BETAS_SCALED_LINEAR,
    UA_BETAS_COSINE,
    UA_BETAS_SIGMOID
} ua_beta_kind;
extern const char *const ua_beta_names[];
typedef struct {
    ua_beta_kind kind;
    double start, end;
    int64_t levels;
} ua_beta_schedule;

typedef struct {
    /* beta / alpha must fall as the time rises. */
    ua_path_point (*at)(const ua_beta_schedule *betas, double time);
    /* Optional: ua_path_time_of, for a path on which bisection would be slow. */
    double (*time_of)(const ua_beta_schedule *betas, double signal, double noise);
    bool counts_levels; /* a network's time is the level's index, which is 0 at the cleanest */
} ua_path;

#define UA_PATHS(X)                                                                                \
    X(UA_PATH_LINEAR, "linear", ua_linear_path)                                                    \
    X(UA_PATH_GVP, "gvp", ua_gvp_path)                                                             \
    X(UA_PATH_VP, "vp", ua_vp_path)                                                                \
    X(UA_PATH_DDPM, "ddpm", ua_ddpm_path)
UA_DECLARE_REGISTRY(UA_PATHS, ua_path_kind, ua_path, ua_paths, ua_path_names);

/* The time at which alpha : beta is signal : noise, or the nearer end of the path. */
double ua_path_time_of(const ua_path *path, const ua_beta_schedule *betas, double signal,
                       double noise);

#endif
