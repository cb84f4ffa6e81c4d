/* uaflow experiment */
#include "experiments/experiment.h"

#include "cli/command.h"

static const ua_option set_option[] = {
    {"set", UA_OPTION_FILENAME,
     .help = "override a key of the experiment or its setup; may be repeated"},
    {0},
};

static void say_where_keys_are(FILE *stream)
{
    fputs("\ndocs/experiments.md describes the file. Its keys under sample, eval, calibrate and "
          "laplace\nare the flags of those commands.\n",
          stream);
}

static ua_status run(cli_call *call, ua_error *error)
{
    ua_experiment_options options = {0};
    UA_TRY(cli_read(call, ua_experiment_option_table, &options, error));
    UA_TRY(cli_open_context(call, CLI_WRITES_ON_RANKS, error));
    if (!options.dry_run)
        ua_advise_on_precision(&call->context);
    const char *key = options.dry_run ? "studies" : "claims";
    cli_put(call, key, json_array());
    options.json = call->json ? json_object_get(call->result, key) : NULL;
    return ua_experiment(&call->context, call->argument, &options, &call->assignments,
                         options.dry_run ? call->tables : call->summary, error);
}

const cli_command cli_experiment = {
    .name = "experiment",
    .summary = "Run or resume a sweep, and write its tables, plots and report",
    .argument = "FILE.yaml",
    .tables = {ua_experiment_option_table, set_option, cli_compute_option_table,
               cli_rank_option_table, cli_output_option_table},
    .example = "uaflow experiment experiments/filtering --dry-run",
    .more_help = say_where_keys_are,
    .run = run,
};
