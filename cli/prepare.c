/* uaflow prepare */
#include "data/prepare/prepare.h"

#include "cli/command.h"
#include "nn/pretrained/latent_scaling.h"

typedef struct {
    ua_filename out, vae, vae_stats;
    bool flips, overwrite;
    int64_t batch;
    double vae_scale, save_seconds;
} prepare_flags;

#define AT(member) offsetof(prepare_flags, member)

static const ua_option out_option[] = {
    {"out", UA_OPTION_FILENAME, AT(out), NULL, .help = "the HDF5 file to write"},
    {0},
};

static const ua_option option_table[] = {
    {"vae", UA_OPTION_FILENAME, AT(vae), NULL,
     .help = "store latents in place of pixels, encoded by the VAE with these weights"},
    {"vae_stats", UA_OPTION_FILENAME, AT(vae_stats), NULL,
     .help = "a file or a model with the mean and std that standardise each latent channel"},
    {"vae_scale", UA_OPTION_REAL, AT(vae_scale), NULL,
     "what latents are then multiplied by (default: 1 with --vae-stats, else Stable Diffusion's "
     "0.18215)",
     .least = 1e-9, .most = 1e9},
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
    fputs("\nSOURCE is a folder or a tar or zip archive with a file for each image or latent, in\n"
          "splits, class folders or shards; CIFAR-10 or MNIST; or an .npy, .npz, .mat, .pt,\n"
          "safetensors, IDX or HDF5 file. After an interruption, the same command resumes the "
          "work.\n",
          stream);
}

typedef struct {
    ua_vae *vae;
    ua_latent_scaling scaling;
    ua_settings notes;
} scaled_vae;

static ua_status encode(void *network, const float *images, int64_t count, float *moments,
                        ua_error *error)
{
    const scaled_vae *v = network;
    UA_TRY(ua_vae_run(v->vae, images, count, moments, error));
    ua_standardise_moments(&v->scaling, moments, count);
    return UA_OK;
}

static ua_status encode_all(scaled_vae *v, ua_compute compute, const prepare_flags *flags,
                            ua_raw *raw, ua_prepare_job job, ua_error *error)
{
    const ua_vae_options options = {.way = UA_VAE_ENCODE, .item = raw->item, .batch = flags->batch};
    const ua_latent_scaling_options scaling = {flags->vae_stats.text, flags->vae_scale};
    UA_TRY(ua_vae_open(compute, flags->vae.text, options, &v->vae, error));
    UA_TRY(ua_latent_scaling_read(v->vae, scaling, &v->notes.arena, &v->scaling, error));
    UA_TRY(ua_latent_scaling_note(&v->scaling, &v->notes, error));
    const ua_vae_facts facts = ua_vae_facts_of(v->vae);
    const ua_latent_encoder encoder = {.run = encode,
                                       .network = v,
                                       .result = facts.result,
                                       .batch = facts.batch,
                                       .file = facts.file,
                                       .stats = v->scaling.mean ? scaling.stats : NULL,
                                       .notes = &v->notes,
                                       .precision = ua_dtype_name(compute.precision),
                                       .scale = (double)v->scaling.scale,
                                       .flips = flags->flips};
    job.encoder = &encoder;
    return ua_prepare(raw, &job, error);
}

static ua_status prepare_latents(const ua_context *context, const prepare_flags *flags, ua_raw *raw,
                                 ua_prepare_job job, ua_error *error)
{
    scaled_vae v = {0};
    ua_status status = encode_all(&v, context->compute, flags, raw, job, error);
    ua_vae_close(v.vae);
    ua_settings_release(&v.notes);
    return status;
}

static ua_status read_flags(cli_call *call, prepare_flags *flags, ua_raw_options *options,
                            ua_error *error)
{
    ua_options_preset(option_table, flags);
    UA_TRY(cli_read(call, out_option, flags, error));
    UA_TRY(cli_read(call, option_table, flags, error));
    UA_TRY(cli_read(call, ua_raw_option_table, options, error));
    UA_TRY(cli_read(call, ua_pixel_option_table, &options->pixels, error));
    if ((cli_given(call, "white") || cli_given(call, "black")) &&
        (!cli_given(call, "white") || options->white == options->black))
        return ua_fail(error, UA_ERROR_USAGE, "expected a --white that differs from --black");
    if (*flags->vae.text)
        return UA_OK;
    if (!flags->flips || flags->batch > 0 || *flags->vae_stats.text)
        return ua_fail(error, UA_ERROR_USAGE, "--no-flips, --batch and --vae-stats are for --vae");
    options->latent_scale = flags->vae_scale;
    return ua_settings_set(&call->flags, "device", "cpu", "", error); /* leaves any GPU alone */
}

static ua_status check_latent_flags(const prepare_flags *flags, const ua_raw *raw, ua_error *error)
{
    if (*flags->vae.text && ua_raw_has_moments(raw))
        return ua_fail(error, UA_ERROR_USAGE, "%s holds latents already: leave out --vae",
                       raw->path);
    if (flags->vae_scale > 0 && !*flags->vae.text && !ua_raw_has_moments(raw))
        return ua_fail(error, UA_ERROR_USAGE, "--vae-scale is for --vae, or for cached moments");
    return UA_OK;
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
                                .stop = call->context.stop};
    UA_TRY(cli_check_target(flags.out.text, flags.overwrite, error));
    options.warnings = ua_context_warnings(&call->context);
    ua_raw raw;
    ua_status status = ua_raw_open(&raw, call->argument, &options, call->context.log, error);
    if (status == UA_OK)
        status = check_latent_flags(&flags, &raw, error);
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
    .tables = {out_option, ua_raw_option_table, ua_pixel_option_table, option_table,
               cli_compute_option_table, cli_output_option_table},
    .example = "uaflow prepare imagenet/train --size 256 --vae sd-vae-ft-mse --out latents.h5",
    .more_help = name_sources,
    .run = run,
};
