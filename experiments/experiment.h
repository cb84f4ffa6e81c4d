/* A whole experiment, from its file to its report (docs/experiments.md). */
#ifndef UA_EXPERIMENTS_EXPERIMENT_H
#define UA_EXPERIMENTS_EXPERIMENT_H

#include "autodiff/runtime/engine.h"
#include "core/config/options.h"
#include "io/json.h"

/* Zeroed, it asks for the defaults. */
typedef struct {
    ua_filename out, runs, setup, only;
    bool dry_run, report_only, overwrite;
    json_t *json; /* optional: an array, which gets an object for each line of the summary */
} ua_experiment_options;

extern const ua_option ua_experiment_option_table[];

/* All ranks call it. One that was stopped or killed goes on when it is run again. The optional
 * `summary` gets the verdicts, or a dry run's costs. */
ua_status ua_experiment(const ua_context *context, const char *path,
                        const ua_experiment_options *options, const ua_settings *assignments,
                        FILE *summary, ua_error *error);

#endif
