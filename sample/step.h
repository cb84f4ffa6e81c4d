/* One step of the mean and of its variance (docs/method.md). */
#ifndef UA_SAMPLE_STEP_H
#define UA_SAMPLE_STEP_H

#include "sample/method.h"
#include "sample/recorder.h"

/* All are of x's shape, but where it says otherwise and for the counts in v.clamped. */
typedef struct {
    ua_slot x;
    ua_variance_slots v;
    ua_slot k1, k2, predicted; /* the stages' velocities, and where the second is taken */
    ua_slot u, sigma, lambda;  /* at the first stage, without U-CG; lambda is [B] */
    ua_slot spare;
    ua_slot weighted;      /* [lanes, B, ...], for the Heun2 rule */
    ua_slot spread;        /* a baseline's variance of u, in sigma's stead; else it has no place */
    ua_slot mean_variance; /* Var(u(x)) at the last update, if the method draws it */
    ua_slot push;          /* what AU's guidance adds to the velocity */
    ua_slot branches;      /* [2, B, ...]: the log sigma of each, if the field shows them */
    ua_slot score;         /* [B] */
} ua_flow_state;

/* With `watched`, the state's noise and lambda are set at every step, not only at updates. */
void ua_flow_step(ua_script *script, const ua_method *method, const ua_flow_state *state,
                  ua_step_plan step, bool watched);

/* Steps of one kind make the same kernel calls. */
enum { UA_STEP_KINDS = 32 };
int ua_step_kind(ua_step_plan step);

#endif
