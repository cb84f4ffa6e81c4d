/* What an experiment would cost, calculated without running it. */
#ifndef UA_EXPERIMENTS_COST_H
#define UA_EXPERIMENTS_COST_H

#include "autodiff/runtime/engine.h"
#include "experiments/design.h"
#include "io/json.h"

/* A line for each study, with the runs that it is the first to ask for and that are still to do.
 * `stream` and the array `json` are both optional. */
ua_status ua_print_cost(ua_compute compute, const ua_design *design, const ua_store *store,
                        FILE *stream, json_t *json, ua_error *error);

#endif
