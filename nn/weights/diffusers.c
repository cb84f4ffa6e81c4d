#include "nn/weights/diffusers.h"

#include <inttypes.h>
#include <stdlib.h>

#include "core/progress.h"
#include "core/text.h"
#include "nn/model.h"
#include "nn/pretrained/release.h"
#include "nn/weights/diffusers_config.h"

#define STEM "diffusion_pytorch_model"

/* In order of preference. */
static const char *const weight_names[] = {STEM ".safetensors",
                                           STEM ".safetensors.index.json",
                                           STEM ".bin",
                                           STEM ".fp16.safetensors",
                                           STEM ".bf16.safetensors",
                                           STEM ".fp16.bin",
                                           NULL};

typedef struct {
    const ua_import_options *options;
    ua_filename pipeline, unet; /* folders, perhaps the same */
    ua_filename scheduler;      /* its config; empty if there is none */
    bool is_ema;
    ua_diffusers_config config;
    ua_release release;
    ua_model *model;
} importer;

static const char *base_name(const char *path)
{
    const char *slash = strrchr(path, '/');
    return slash ? slash + 1 : path;
}

/* Whether the folder has this entry. If so, and only then, `found` is its path. */
static bool holds(const char *folder, const char *name, ua_filename *found)
{
    ua_filename path;
    ua_error too_long;
    if (ua_filename_join(&path, folder, name, &too_long) != UA_OK || !ua_file_exists(path.text))
        return false;
    if (found)
        *found = path;
    return true;
}

bool ua_is_diffusers(const char *source)
{
    if (!ua_is_folder(source))
        return ua_starts_with(base_name(source), STEM);
    bool found = holds(source, "model_index.json", NULL) || holds(source, "unet/config.json", NULL);
    for (const char *const *name = weight_names; *name; name++)
        found = found || holds(source, *name, NULL);
    return found;
}

/* A pipeline keeps each part in a subfolder, or in older releases all at its top. A trainer's
 * checkpoint has unet_ema beside unet. */
static ua_status find_folders(importer *im, const char *source, ua_error *error)
{
    const int length =
        (int)(ua_is_folder(source) ? strlen(source) : (size_t)(base_name(source) - source));
    snprintf(im->unet.text, sizeof im->unet.text, "%.*s%s", length, source, length ? "" : ".");
    im->pipeline = im->unet;
    if (!holds(im->unet.text, "model_index.json", NULL) &&
        !holds(im->unet.text, "scheduler_config.json", NULL) &&
        holds(im->unet.text, "../model_index.json", NULL))
        UA_TRY(ua_filename_join(&im->pipeline, im->unet.text, "..", error));
    else if (ua_is_folder(source)) {
        im->is_ema = !im->options->raw && holds(source, "unet_ema", &im->unet);
        if (!im->is_ema)
            holds(source, "unet", &im->unet);
    }
    if (!holds(im->pipeline.text, "scheduler/scheduler_config.json", &im->scheduler))
        holds(im->pipeline.text, "scheduler_config.json", &im->scheduler);
    return UA_OK;
}

static ua_status apply_flags(const ua_import_options *options, ua_model_spec *spec, ua_error *error)
{
    const int64_t rows = spec->classes;
    if (options->heads > 0 || options->head_size > 0)
        return ua_fail(error, UA_ERROR_USAGE,
                       "config.json gives a diffusers model's heads: leave out --heads and "
                       "--head-size");
    if (options->size > 0)
        spec->shape.dim[1] = spec->shape.dim[2] = options->size;
    if (options->classes == 0)
        return UA_OK;
    if (rows != options->classes && rows != options->classes + 1)
        return ua_fail(error, UA_ERROR_INPUT,
                       "num_class_embeds is %" PRId64 ", which does not fit --classes %" PRId64,
                       rows, options->classes);
    spec->classes = options->classes;
    spec->null_label = rows > spec->classes;
    return UA_OK;
}

static ua_status store_sampling_defaults(importer *im, ua_error *error)
{
    ua_settings *defaults = &im->model->defaults;
    const bool is_flow = im->config.spec.flow.path == UA_PATH_LINEAR;
    UA_TRY(ua_settings_set(defaults, "sample.solver", is_flow ? "euler" : "dpm2m", "", error));
    UA_TRY(ua_settings_set(defaults, "sample.steps", is_flow ? "50" : "20", "", error));
    if (is_flow)
        return ua_settings_set(defaults, "sample.shift", ua_real_text(im->config.shift).text, "",
                               error);
    return ua_settings_set(defaults, "sample.grid", "log_snr", "", error);
}

static ua_status describe(importer *im, ua_error *error)
{
    ua_filename path;
    if (holds(im->pipeline.text, "model_index.json", &path)) {
        UA_TRY(ua_diffusers_check_pipeline(path.text, error));
        if (!*im->scheduler.text)
            return ua_fail(error, UA_ERROR_INPUT,
                           "%s: the pipeline lacks its scheduler/scheduler_config.json",
                           im->pipeline.text);
    }
    UA_TRY(ua_filename_join(&path, im->unet.text, "config.json", error));
    UA_TRY(ua_diffusers_read_unet(path.text, &im->config, error));
    UA_TRY(ua_diffusers_read_scheduler(*im->scheduler.text ? im->scheduler.text : NULL, &im->config,
                                       error));
    UA_TRY(apply_flags(im->options, &im->config.spec, error));
    if (ua_model_create(&im->config.spec, 0, &im->model, error) != UA_OK)
        return ua_error_prefix(error, "%s", path.text);
    return store_sampling_defaults(im, error);
}

/* The name that diffusers gave an attention's tensor before version 0.17, or NULL for others. */
static const char *old_name(const char *name, char *text, size_t size)
{
    static const char *const renamed[][2] = {{".to_q.", ".query."},
                                             {".to_k.", ".key."},
                                             {".to_v.", ".value."},
                                             {".to_out.0.", ".proj_attn."}};
    for (int i = 0; i < UA_COUNT(renamed); i++) {
        const char *at = strstr(name, renamed[i][0]);
        if (at) {
            snprintf(text, size, "%.*s%s%s", (int)(at - name), name, renamed[i][1],
                     at + strlen(renamed[i][0]));
            return text;
        }
    }
    return NULL;
}

static ua_status read_param(void *context, int index, float *values, ua_error *error)
{
    importer *im = context;
    const ua_stored_form form = ua_model_stored_form(im->model, index, im->config.learned_variance);
    ua_param param = {.name = form.tensor.name, .shape = form.tensor.shape};
    char old[256];
    if (old_name(param.name, old, sizeof old) &&
        ua_state_dict_find(&im->release.dict, "%s", old) >= 0)
        param.name = old;
    float *stored =
        form.shared ? malloc((size_t)ua_shape_count(param.shape) * sizeof *stored) : values;
    ua_status status = stored ? ua_release_read(&im->release, &param, stored, error)
                              : ua_fail_memory(error, param.name);
    if (form.shared && status == UA_OK)
        ua_model_take_half(im->model, form, stored, values);
    if (form.shared)
        free(stored);
    if (status == UA_OK && index == im->model->params.count - 1) /* before the file is committed */
        return ua_release_check_all_read(&im->release, (const char *[]){NULL}, error);
    return status;
}

static void report(const importer *im, FILE *log)
{
    const ua_diffusers_config *config = &im->config;
    const ua_model_spec *spec = &config->spec;
    ua_log(log, "diffusers' UNet2DModel, for samples of shape %s", ua_shape_text(spec->shape).text);
    ua_log(log, "took the %sweights in %s: %s parameters", im->is_ema ? "EMA " : "",
           im->release.path.text, ua_count_text(ua_params_total(&im->model->params)).text);
    if (config->learned_variance)
        ua_log(log, "dropped the second half of the output channels, DDPM's learned variance");
    if (!*im->scheduler.text)
        ua_log(log, "there is no scheduler_config.json, so DDPMScheduler's defaults are assumed; "
                    "for others, put that file in the folder");
    ua_log(log, "by its %s, it predicts %s on the %s path", config->scheduler,
           ua_prediction_names[spec->flow.prediction], ua_path_names[spec->flow.path]);
    if (config->clips || config->thresholds)
        ua_log(log, "the scheduler's %s is not applied: uaflow never clips the predicted image",
               config->thresholds ? "thresholding" : "clip_sample");
    if (spec->classes > 0 && im->options->classes == 0)
        ua_log(log,
               "took all %" PRId64 " labels for classes; if the last is the null label, give "
               "--classes %" PRId64,
               spec->classes, spec->classes - 1);
    if (ua_shape_count(spec->shape) == 0)
        ua_log(log, "config.json has no sample_size: give --size to sample the model");
    if (config->dropout > 0)
        ua_log(log, "it was trained with dropout: set train.dropout to %g to go on so",
               config->dropout);
}

static ua_status convert(importer *im, const char *source, const char *target, ua_error *error)
{
    UA_TRY(find_folders(im, source, error));
    UA_TRY(describe(im, error));
    UA_TRY(ua_release_open(&im->release, ua_is_folder(source) ? im->unet.text : source,
                           weight_names, error));
    UA_TRY(ua_file_refuse_inputs(target, (const char *[]){im->release.path.text, NULL}, error));
    ua_release_find(&im->release, "conv_in.weight"); /* if not, reading it tells */
    return ua_model_save(im->model, target, read_param, im, error);
}

ua_status ua_import_diffusers(const char *source, const char *target,
                              const ua_import_options *options, FILE *log, ua_error *error)
{
    importer im = {.options = options};
    const ua_status status = convert(&im, source, target, error);
    if (status == UA_OK)
        report(&im, log);
    ua_model_destroy(im.model);
    ua_release_close(&im.release);
    return status;
}
