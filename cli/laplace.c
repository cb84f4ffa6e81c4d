/* uaflow laplace */
#include "sample/baselines/laplace.h"
#include "cli/command.h"
#include "sample/baselines/laplace_fit.h"

static ua_status run(cli_call *call, ua_error *error)
{
    ua_laplace_request request = {0};
    ua_options_preset(ua_laplace_request_option_table, &request);
    UA_TRY(cli_read(call, ua_laplace_request_option_table, &request, error));
    UA_TRY(cli_open_context(call, CLI_WRITES, error));
    if (*request.out.text)
        UA_TRY(cli_check_target(request.out.text, request.overwrite, error));
    ua_model *model;
    UA_TRY(cli_open_weights(call, call->argument, &model, error));
    ua_filename fit;
    ua_status status = ua_laplace_filename(&fit, model, request.out.text, error);
    if (status == UA_OK)
        status = ua_laplace_fit(&call->context, model, &request, error);
    ua_model_destroy(model);
    UA_TRY(status);
    return cli_put_file(call, fit.text, error);
}

const cli_command cli_laplace = {
    .name = "laplace",
    .summary = "Fit the last-layer Laplace approximation that BayesDiff and GenUnc need",
    .argument = "MODEL",
    .required = {"data"},
    .tables = {ua_laplace_request_option_table, cli_weights_option_table, cli_compute_option_table,
               cli_output_option_table},
    .example = "uaflow laplace model.safetensors --data train.h5",
    .run = run,
};
