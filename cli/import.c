/* uaflow import */
#include "nn/weights/import.h"

#include "cli/command.h"
#include "core/progress.h"
#include "nn/weights/diffusers.h"

typedef struct {
    ua_filename out;
    bool overwrite;
} import_flags;

#define AT(member) offsetof(import_flags, member)

static const ua_option option_table[] = {
    {"out", UA_OPTION_FILENAME, AT(out), NULL, .help = "the model file to write"},
    {"overwrite", UA_OPTION_BOOL, AT(overwrite), "false",
     .help = "replace an existing file at --out"},
    {0},
};

static ua_status run(cli_call *call, ua_error *error)
{
    import_flags flags = {0};
    ua_import_options options = {.from = (ua_upstream)-1};
    const bool is_diffusers = ua_is_diffusers(call->argument);
    UA_TRY(cli_read(call, option_table, &flags, error));
    UA_TRY(cli_read(call, ua_import_option_table, &options, error));
    if (!is_diffusers && options.from == (ua_upstream)-1)
        return ua_fail(error, UA_ERROR_USAGE, "--from is required");
    if (options.heads > 0 && options.head_size > 0)
        return ua_fail(error, UA_ERROR_USAGE, "give --heads or --head-size, not both");
    if (options.size > 0 && options.from != UA_FROM_ADM && !is_diffusers)
        return ua_fail(error, UA_ERROR_USAGE, "--size is for --from adm; a DiT knows its size");
    UA_TRY(ua_file_refuse_inputs(flags.out.text, (const char *[]){call->argument, NULL}, error));
    UA_TRY(cli_check_target(flags.out.text, flags.overwrite, error));
    FILE *log = call->context.log;
    UA_TRY((is_diffusers ? ua_import_diffusers : ua_import)(call->argument, flags.out.text,
                                                            &options, log, error));
    ua_log(log, "wrote %s", flags.out.text);
    return cli_put_file(call, flags.out.text, error);
}

const cli_command cli_import = {
    .name = "import",
    .summary = "Convert a PyTorch or safetensors checkpoint of LFM, SiT or flow_matching",
    .argument = "FILE",
    .required = {"out"},
    .tables = {ua_import_option_table, option_table, cli_output_option_table},
    .example = "uaflow import model_875.pth --from lfm --out dit-b2.safetensors",
    .run = run,
};
