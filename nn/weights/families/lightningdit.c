/* LightningDiT: SiT's flow with today's block, on VA-VAE's latents. Its trainer saves {model, ema,
 * opt, config}. */
#include "core/progress.h"
#include "core/text.h"
#include "nn/weights/family.h"

static ua_evidence recognise(const ua_importer *im)
{
    if (ua_import_says(im, "model_type", "LightningDiT"))
        return (ua_evidence){UA_CERTAIN, "its config names a LightningDiT"};
    if (ua_import_has_part(im, "feat_rope.") || ua_import_has_part(im, "blocks.0.mlp.w12."))
        return (ua_evidence){UA_LIKELY, "it has LightningDiT's block"};
    return (ua_evidence){.strength = UA_POSSIBLE};
}

/* The config's own sampler, or else that of the released model. Theirs counts times, not steps. */
static ua_status store_sampler(ua_importer *im, ua_error *error)
{
    const ua_saved_file *source = &im->source;
    const bool has_own = ua_saved_fact(source, "num_sampling_steps");
    const double times = ua_saved_number(source, "num_sampling_steps", 250);
    const double shift = ua_saved_number(source, "timestep_shift", has_own ? 0 : 0.3);
    UA_TRY(ua_import_sampling(im, error, "solver=%s; steps=%s",
                              ua_import_says(im, "sampling_method", "heun") ? "heun" : "euler",
                              ua_real_text(times > 2 ? times - 1 : 1).text));
    if (shift > 0)
        UA_TRY(ua_import_sampling(im, error, "shift=%s", ua_real_text(1 / shift).text));
    return ua_import_guidance(im, ua_saved_number(source, "cfg_scale", 6.7),
                              ua_saved_number(source, "cfg_interval_start", has_own ? 0 : 0.125), 1,
                              3, error);
}

static ua_status read_statistics(ua_importer *im, ua_saved_file *file, const char *path,
                                 ua_error *error)
{
    UA_TRY(ua_saved_file_open(file, path, false, error));
    const ua_saved_tensor *mean = ua_saved_file_tensor(file, "mean");
    const ua_saved_tensor *std = ua_saved_file_tensor(file, "std");
    if (!mean || !std)
        return ua_fail(error, UA_ERROR_INPUT, "%s: expected the tensors mean and std", path);
    ua_log(im->log, "stored the latents' statistics from %s", path);
    return ua_import_latents(im, mean, std, false, error);
}

/* Its latents are standardised by the statistics in a file of their own, and then multiplied. */
static ua_status store_latent_scaling(ua_importer *im, ua_error *error)
{
    const char *multiplier = ua_saved_fact(&im->source, "latent_multiplier");
    const bool standardised = ua_saved_number(&im->source, "latent_norm", 1) != 0;
    ua_filename path;
    if (standardised &&
        !ua_folder_holds(ua_folder_of(im->source.path.text).text, "latents_stats.pt", &path)) {
        ua_import_warn(
            im,
            "there is no latents_stats.pt beside it: to decode samples, give that file as "
            "--vae-stats, with --vae-scale %s",
            multiplier ? multiplier : "1");
        return UA_OK;
    }
    if (multiplier)
        UA_TRY(ua_settings_set(&im->notes, "latent.scale", multiplier, "", error));
    ua_saved_file file = {0};
    const ua_status status = standardised ? read_statistics(im, &file, path.text, error) : UA_OK;
    ua_saved_file_close(&file);
    return status;
}

static ua_status describe(ua_importer *im, ua_error *error)
{
    UA_TRY(ua_detect_dit(im, error));
    if (!ua_import_has_part(im, "feat_rope.") && !ua_saved_fact(&im->source, "use_rope"))
        ua_import_guess(im, "rope",
                        "no RoPE, since it has no feat_rope tables; if it has RoPE, give --set "
                        "model.rope=true");
    UA_TRY(ua_import_flow(im, error));
    UA_TRY(store_latent_scaling(im, error));
    return store_sampler(im, error);
}

const ua_family ua_lightningdit_family = {"hustvl/LightningDiT", 1U << UA_DIT, recognise, describe,
                                          "which LightningDiT does not use"};
