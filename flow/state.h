/* The state of a batch on its way from noise to data, and one step of that way. */
#ifndef UA_FLOW_STATE_H
#define UA_FLOW_STATE_H

#include "flow/recorder.h"
#include "flow/solver.h"

/* Buffers of x's shape, unless it says otherwise. Those that a method does not use stay
 * unallocated.
 */
typedef struct {
    ua_slot x;
    ua_variance_slots v;
    ua_slot k[UA_MAX_STAGES]; /* the stages' velocities */
    ua_slot stage_x;          /* where the latest stage after the first was taken */
    ua_slot predicted;        /* a multistep solver's D, from the step before */
    ua_slot u, sigma, lambda; /* at the first stage, without U-CG; lambda is [B] */
    ua_slot spare;
    ua_slot spare_tangents; /* [tangents, B, ...] */
    ua_slot spare_counts;   /* i32 [B] */
    ua_slot u_variance;     /* Tweedie's or a baseline's, in place of sigma^2 */
    ua_slot mean_variance;  /* Var(u(x)) at the last update */
    ua_slot au_guidance;    /* what AU's guidance adds to the velocity */
    ua_slot branches;       /* [2, B, ...]: the log sigma of each */
    ua_slot score;          /* [B] */
} ua_flow_state;

/* A step's times and weights. */
typedef struct {
    double t, next_t;
    const ua_solver *solver;   /* the method's, or Euler's for a last step */
    double multistep;          /* a multistep solver's m */
    double sde_noise;          /* a stochastic solver's w; else 0 */
    double span;               /* h: the time that its variance update covers; 0 if it has none */
    bool has_variance;         /* an earlier step has made V more than 0 */
    double ucg[UA_MAX_STAGES]; /* U-CG's b_t w at each stage */
    double au_weight;          /* of this step in AU's mean over the late steps; 0 before them */
} ua_step_plan;

/* x moves by the drift of_u u + of_x x, which for an ODE is u. */
typedef struct {
    double of_u, of_x;
} ua_drift;

static inline ua_drift ua_drift_of(ua_step_plan step)
{
    return (ua_drift){1 + step.sde_noise * step.t, -step.sde_noise};
}

#endif
