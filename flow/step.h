/* One step of the solver. */
#ifndef UA_FLOW_STEP_H
#define UA_FLOW_STEP_H

#include "flow/state.h"

typedef struct {
    ua_recorder *recorder;
    const ua_flow_state *state;
    ua_step_plan plan;
} ua_solver_step;

/* Evaluates the field for the state's k. `first` and `last` are extra UA_WANT_ flags for those
 * stages; a one-stage solver ignores `last`. The first stage's sigma is copied to the state, and so
 * is its u if `keeps_u`. The last stage's results stay in the field. */
void ua_take_stages(const ua_solver_step *step, unsigned first, unsigned last, bool keeps_u);
/* Moves x to the step's end. */
void ua_advance(const ua_solver_step *step);

/* Steps of one kind make the same kernel calls. No kind is 0. */
int ua_step_kind(const ua_solver_step *step);

#endif
