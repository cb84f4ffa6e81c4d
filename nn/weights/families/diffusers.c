/* diffusers' UNet2DModel. Its config.json is beside the weights. A pipeline keeps the scheduler's
 * config in a subfolder next to the UNet's, or in older releases everything at its top. */
#include <inttypes.h>
#include <string.h>

#include "core/ascii.h"
#include "core/progress.h"
#include "core/text.h"
#include "nn/weights/diffusers_config.h"
#include "nn/weights/family.h"

static ua_evidence recognise(const ua_importer *im)
{
    (void)im;
    return (ua_evidence){UA_CERTAIN, "it has the tensors of diffusers' UNet"};
}

/* Before version 0.17, an attention's tensors had other names. */
static ua_status rename_attention(ua_importer *im, ua_error *error)
{
    static const char *const names[][2] = {{".query.", ".to_q."},
                                           {".key.", ".to_k."},
                                           {".value.", ".to_v."},
                                           {".proj_attn.", ".to_out.0."}};
    for (ua_network_tensor *t = im->network.tensors; t < im->network.tensors + im->network.count;
         t++)
        for (int i = 0; i < UA_COUNT(names); i++) {
            const char *at = strstr(t->name, names[i][0]);
            if (at &&
                !(t->name = ua_arena_printf(&im->source.arena, "%.*s%s%s", (int)(at - t->name),
                                            t->name, names[i][1], at + strlen(names[i][0]))))
                return ua_fail_memory(error, "a name");
        }
    return UA_OK;
}

/* People train this UNet as a flow too, with no scheduler or with one that they do not use. */
static bool is_given_a_flow(const ua_importer *im)
{
    const char *path = ua_import_given(im, "path");
    return path && !ua_ascii_same(path, ua_path_names[UA_PATH_DDPM]);
}

static ua_status read_configs(ua_importer *im, ua_diffusers_config *config, ua_error *error)
{
    const ua_filename folder = ua_folder_of(im->source.path.text);
    ua_filename path;
    const bool is_whole = ua_folder_holds(folder.text, "model_index.json", NULL) ||
                          ua_folder_holds(folder.text, "scheduler_config.json", NULL);
    const bool in_pipeline =
        ua_folder_holds(folder.text, is_whole ? "model_index.json" : "../model_index.json", &path);
    if (in_pipeline)
        UA_TRY(ua_diffusers_check_pipeline(path.text, error));
    if (!ua_folder_holds(folder.text, "config.json", &path))
        return ua_fail(error, UA_ERROR_INPUT,
                       "diffusers' UNet needs its config.json beside the weights");
    UA_TRY(ua_diffusers_read_unet(path.text, config, error));

    static const char *const places[] = {"scheduler_config.json", "scheduler/scheduler_config.json",
                                         "../scheduler/scheduler_config.json",
                                         "../scheduler_config.json"};
    for (int i = 0; i < (is_whole ? 2 : UA_COUNT(places)); i++)
        if (ua_folder_holds(folder.text, places[i], &path))
            return ua_diffusers_read_scheduler(path.text, config, error);
    if (in_pipeline)
        return ua_fail(error, UA_ERROR_INPUT,
                       "the pipeline lacks its scheduler/scheduler_config.json");
    if (!is_given_a_flow(im))
        ua_import_guess(
            im, "prediction",
            "DDPMScheduler's defaults, since there is no scheduler_config.json; for others, "
            "put that file in the folder, or give --set model.prediction=NAME and "
            "model.beta_schedule likewise, or for a flow, --set model.path=linear");
    return ua_diffusers_read_scheduler(NULL, config, error);
}

static ua_status describe(ua_importer *im, ua_error *error)
{
    if (im->options.heads > 0 || im->options.head_size > 0)
        return ua_fail(error, UA_ERROR_USAGE,
                       "config.json gives a diffusers model's heads: leave out --heads and "
                       "--head-size");
    ua_diffusers_config config;
    UA_TRY(read_configs(im, &config, error));
    UA_TRY(rename_attention(im, error));
    im->spec = config.spec;
    if (im->spec.flow.path == UA_PATH_DDPM && is_given_a_flow(im))
        im->spec.flow = ua_spec_default(UA_UNET2D).flow;
    im->doubled = config.learned_variance;
    if (im->options.size > 0)
        im->spec.shape.dim[1] = im->spec.shape.dim[2] = im->options.size;
    if (im->spec.classes > 0 || im->options.classes > 0)
        UA_TRY(ua_import_classes(im, "class_embedding.weight", false, error));
    if (config.clips || config.thresholds)
        ua_log(im->log, "the scheduler's %s is not applied: uaflow never clips the predicted image",
               config.thresholds ? "thresholding" : "clip_sample");
    if (config.dropout > 0)
        ua_log(im->log, "it was trained with dropout: set train.dropout to %g to go on so",
               config.dropout);
    if (im->spec.flow.path != UA_PATH_LINEAR)
        return ua_import_sampling(im, error, "solver=dpm2m; steps=20; grid=log_snr");
    return ua_import_sampling(im, error, "solver=euler; steps=50; shift=%s",
                              ua_real_text(config.shift).text);
}

const ua_family ua_diffusers_family = {"UNet2DModel", 1U << UA_UNET2D, recognise, describe,
                                       "DDPM's learned variance"};
