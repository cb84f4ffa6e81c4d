/* Executing an experiment's runs. */
#ifndef UA_EXPERIMENTS_PERFORM_H
#define UA_EXPERIMENTS_PERFORM_H

#include "autodiff/runtime/engine.h"
#include "experiments/run.h"

/* dispatch.c: does every run that is wanted. All ranks train together; each then takes other runs
 * by itself, as do separate processes that are given the same store. */
ua_status ua_store_perform(const ua_context *context, ua_store *store, ua_error *error);

/* perform.c: one run, whose inputs are finished. It goes on from where it was stopped. */
ua_status ua_run_perform(const ua_context *context, const ua_store *store, ua_run *run,
                         ua_error *error);

/* trajectory.c: metrics from the records of each step, in the samples of run->source. */
ua_status ua_run_measure_trajectory(ua_run *run, ua_error *error);

#endif
