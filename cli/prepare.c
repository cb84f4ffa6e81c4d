/* uaflow prepare */
#include "data/prepare/prepare.h"

#include "cli/command.h"
#include "nn/pretrained/vae.h"

typedef struct {
    ua_filename out, vae;
    bool flips, overwrite;
    int64_t batch;
    double save_seconds;
} prepare_flags;

#define AT(member) offsetof(prepare_flags, member)

static const ua_option out_option[] = {
    {"out", UA_OPTION_FILENAME, AT(out), NULL, .help = "the HDF5 file to write"},
    {0},
};

static const ua_option option_table[] = {
    {"vae", UA_OPTION_FILENAME, AT(vae), NULL,
     .help = "store latents in place of pixels, encoded by the VAE with these weights"},
    {"flips", UA_OPTION_BOOL, AT(flips), "true", .help = "with --vae, encode mirrored images too"},
    {"batch", UA_OPTION_INT, AT(batch), NULL,
     "the VAE's batch size (default: chosen for the device)", .least = 1, .most = 4096},
    {"save_seconds", UA_OPTION_REAL, AT(save_seconds), "10",
     "how often progress is saved, in seconds", .most = 1e6},
    {"overwrite", UA_OPTION_BOOL, AT(overwrite), "false",
     .help = "replace an existing file at --out"},
    {0},
};

static void name_sources(FILE *stream)
{
    fputs("\nSOURCE is a folder of images, optionally with a subfolder per class; the folder of\n"
          "CIFAR-10 or MNIST; or an .npy, .npz, .mat, IDX or HDF5 file. After an interruption,\n"
          "the same command resumes the work.\n",
          stream);
}

static ua_status encode(void *vae, const float *images, int64_t count, float *moments,
                        ua_error *error)
{
    return ua_vae_run(vae, images, count, moments, error);
}

static ua_status prepare_latents(const ua_context *context, const prepare_flags *flags, ua_raw *raw,
                                 ua_prepare_job job, ua_error *error)
{
    ua_vae *vae;
    const ua_vae_options options = {.way = UA_VAE_ENCODE, .item = raw->item, .batch = flags->batch};
    UA_TRY(ua_vae_open(context->compute, flags->vae.text, options, &vae, error));
    const ua_vae_facts facts = ua_vae_facts_of(vae);
    const ua_latent_encoder encoder = {.run = encode,
                                       .network = vae,
                                       .result = facts.result,
                                       .batch = facts.batch,
                                       .file = facts.file,
                                       .precision = ua_dtype_name(context->compute.precision),
                                       .scale = UA_VAE_SCALE,
                                       .flips = flags->flips};
    job.encoder = &encoder;
    ua_status status = ua_prepare(raw, &job, error);
    ua_vae_close(vae);
    return status;
}

static ua_status read_flags(cli_call *call, prepare_flags *flags, ua_raw_options *options,
                            ua_error *error)
{
    ua_options_preset(option_table, flags);
    UA_TRY(cli_read(call, out_option, flags, error));
    UA_TRY(cli_read(call, option_table, flags, error));
    UA_TRY(cli_read(call, ua_raw_option_table, options, error));
    if ((cli_given(call, "white") || cli_given(call, "black")) &&
        (!cli_given(call, "white") || options->white == options->black))
        return ua_fail(error, UA_ERROR_USAGE, "expected a --white that differs from --black");
    if (*flags->vae.text)
        return UA_OK;
    if (!flags->flips || flags->batch > 0)
        return ua_fail(error, UA_ERROR_USAGE, "--no-flips and --batch are for --vae");
    return ua_settings_set(&call->flags, "device", "cpu", "", error); /* leaves any GPU alone */
}

static ua_status run(cli_call *call, ua_error *error)
{
    prepare_flags flags = {0};
    ua_raw_options options = {0};
    ua_device_options device;
    UA_TRY(read_flags(call, &flags, &options, error));
    UA_TRY(cli_open_context(call, CLI_WRITES, error));
    UA_TRY(cli_device_options(call, &device, error));
    const ua_prepare_job job = {.path = flags.out.text,
                                .overwrite = flags.overwrite,
                                .threads = device.threads,
                                .save_every = flags.save_seconds,
                                .warnings = stderr,
                                .stop = call->context.stop};
    const char *const inputs[] = {call->argument, options.labels.text, flags.vae.text, NULL};
    UA_TRY(ua_file_refuse_inputs(flags.out.text, inputs, error));
    UA_TRY(cli_check_target(flags.out.text, flags.overwrite, error));
    ua_raw raw;
    ua_status status = ua_raw_open(&raw, call->argument, &options, call->context.log, error);
    if (status == UA_OK)
        status = *flags.vae.text ? prepare_latents(&call->context, &flags, &raw, job, error)
                                 : ua_prepare(&raw, &job, error);
    ua_raw_close(&raw);
    UA_TRY(status);
    return cli_put_file(call, flags.out.text, error);
}

const cli_command cli_prepare = {
    .name = "prepare",
    .summary = "Turn images or arrays into a data set, of pixels or of latents",
    .argument = "SOURCE",
    .required = {"out"},
    .tables = {out_option, ua_raw_option_table, option_table, cli_compute_option_table,
               cli_output_option_table},
    .example = "uaflow prepare imagenet/train --size 256 --vae sd-vae-ft-mse --out latents.h5",
    .more_help = name_sources,
    .run = run,
};
