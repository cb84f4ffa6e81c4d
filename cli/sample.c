/* uaflow sample */
#include "sample/job/job.h"

#include "cli/command.h"

static const ua_option out_option[] = {
    {"out", UA_OPTION_FILENAME, .help = "the folder for samples.h5 and its pictures"},
    {0},
};

static void say_whose_defaults(FILE *stream)
{
    fputs("\nA model may bring its own defaults, from --solver to --au-top: see `uaflow "
          "info`.\n",
          stream);
}

static ua_status put_samples(cli_call *call, const char *folder, ua_error *error)
{
    ua_filename path;
    UA_TRY(ua_filename_join(&path, folder, "samples.h5", error));
    UA_TRY(cli_put_file(call, path.text, error));
    json_t *weights = json_object_get(json_object_get(call->result, "settings"), "weights");
    if (weights)
        cli_put(call, "weights", json_incref(weights));
    cli_put_setting(call, "clamped_share");
    cli_put_setting(call, "tflops_per_sample");
    return UA_OK;
}

static ua_status run(cli_call *call, ua_error *error)
{
    ua_filename folder;
    ua_method method;
    ua_sample_request request = ua_sample_request_default();
    UA_TRY(cli_read(call, out_option, &folder, error));
    UA_TRY(cli_read(call, ua_sample_request_option_table, &request, error));
    UA_TRY(cli_open_context(call, CLI_WRITES_ON_RANKS, error));
    ua_model *model;
    ua_status status = cli_open_model(call, &model, &method, error);
    if (status == UA_OK)
        status = ua_sample(&call->context, model, &method, &request, folder.text, error);
    ua_model_destroy(model);
    UA_TRY(status);
    return put_samples(call, folder.text, error);
}

const cli_command cli_sample = {
    .name = "sample",
    .summary = "Draw samples, with a variance for every element",
    .argument = "MODEL",
    .required = {"out"},
    .tables = {out_option, ua_sample_request_option_table, cli_weights_option_table,
               ua_method_option_table, cli_compute_option_table, cli_rank_option_table,
               cli_output_option_table},
    .example = "uaflow sample runs/quickstart/model.safetensors --out boots --label 9 --ucfg 2",
    .more_help = say_whose_defaults,
    .run = run,
};
