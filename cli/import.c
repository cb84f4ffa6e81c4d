/* uaflow import */
#include "nn/weights/import.h"

#include "cli/command.h"
#include "core/progress.h"
#include "core/text.h"

typedef struct {
    ua_filename out;
    bool overwrite;
} import_flags;

#define AT(member) offsetof(import_flags, member)

static const ua_option option_table[] = {
    {"set", UA_OPTION_FILENAME,
     .help = "override a model key, or store a sample key as a default; may be repeated"},
    {"out", UA_OPTION_FILENAME, AT(out), NULL, .help = "the model file to write"},
    {"overwrite", UA_OPTION_BOOL, AT(overwrite), "false",
     .help = "replace an existing file at --out"},
    {0},
};

/* The importer checks the `model` keys, once it knows the network. */
static ua_status check_other_keys(const ua_settings *keys, ua_error *error)
{
    ua_method method = {0};
    const ua_section sampling = {"sample", ua_method_option_table, &method};
    for (int i = 0; i < keys->count; i++)
        if (!ua_starts_with(keys->items[i].key, "model."))
            UA_TRY(ua_sections_read(&sampling, 1, &(ua_settings){&keys->items[i], .count = 1},
                                    false, error));
    return UA_OK;
}

static ua_status warn_of_unusable_keys(cli_call *call, const char *path, ua_error *error)
{
    ua_model *model;
    ua_method method;
    ua_error why;
    UA_TRY(ua_model_open(path, &model, error));
    if (ua_method_of(model, &method, &why) != UA_OK ||
        ua_method_settle(&method, &model->spec, &why) != UA_OK)
        ua_warn(cli_warnings(call),
                "`uaflow sample` will refuse the `sample` keys that %s now holds, unless its flags "
                "override them: %s",
                path, why.message);
    ua_model_destroy(model);
    return UA_OK;
}

static ua_status run(cli_call *call, ua_error *error)
{
    import_flags flags = {0};
    ua_import_options options = {.set = call->assignments, .warnings = stderr};
    UA_TRY(cli_read(call, option_table, &flags, error));
    UA_TRY(cli_read(call, ua_import_option_table, &options, error));
    UA_TRY(check_other_keys(&options.set, error));
    if (options.heads > 0 && options.head_size > 0)
        return ua_fail(error, UA_ERROR_USAGE, "give --heads or --head-size, not both");
    UA_TRY(cli_check_target(flags.out.text, flags.overwrite, error));
    FILE *log = call->context.log;
    UA_TRY(ua_import(call->argument, flags.out.text, &options, log, error));
    if (options.set.count > 0)
        UA_TRY(warn_of_unusable_keys(call, flags.out.text, error));
    ua_log(log, "wrote %s", flags.out.text);
    return cli_put_file(call, flags.out.text, error);
}

const cli_command cli_import = {
    .name = "import",
    .summary = "Convert another project's checkpoint, or a diffusers folder, into a model",
    .argument = "FILE",
    .required = {"out"},
    .tables = {ua_import_option_table, option_table, cli_output_option_table},
    .example = "uaflow import ddpm-cifar10-32 --out cifar10.safetensors",
    .run = run,
};
