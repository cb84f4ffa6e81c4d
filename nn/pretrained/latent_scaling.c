#include "nn/pretrained/latent_scaling.h"

#include <inttypes.h>
#include <math.h>
#include <string.h>

#include "core/text.h"
#include "io/torch/file.h"

ua_latent_scaling_options ua_latent_scaling_of(const ua_model *model,
                                               ua_latent_scaling_options given)
{
    const ua_setting *scale = ua_settings_find(&model->notes, "latent.scale");
    if (scale && given.scale == 0)
        ua_parse_real(scale->value, &given.scale);
    if (ua_settings_find(&model->notes, "latent.mean") && !(given.stats && *given.stats))
        given.stats = model->path.text;
    return given;
}

/* A model has them as lists in its metadata. */
static ua_status parse_channels(const char *text, const char *path, const char *key,
                                int64_t channels, float *values, ua_error *error)
{
    ua_reals list;
    if (ua_option_parse(&(ua_option){key, UA_OPTION_REALS, .least = -1e30, .most = 1e30}, text,
                        &list, error) != UA_OK)
        return ua_error_prefix(error, "%s: %s", path, key);
    if (list.count != channels)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: %s has %d values: expected one for each of the VAE's %" PRId64
                       " latent channels",
                       path, key, list.count, channels);
    for (int64_t c = 0; c < channels; c++)
        values[c] = (float)list.values[c];
    return UA_OK;
}

/* One value for each channel, stored as [C] or with any axes of 1 around it. */
static ua_status read_channels(ua_torch_file *file, const char *path, const char *name,
                               int64_t channels, float *values, ua_error *error)
{
    char key[32];
    snprintf(key, sizeof key, "latent.%s", name);
    if (ua_torch_scalar(file, key))
        return parse_channels(ua_torch_scalar(file, key), path, key, channels, values, error);
    const int index = ua_torch_find(file, name);
    if (index < 0 || !ua_torch_is_real(file, index))
        return ua_fail(
            error, UA_ERROR_INPUT,
            "%s: expected the latents' statistics, as tensors mean and std, but there is no %s",
            path, name);
    const ua_shape shape = ua_torch_tensor(file, index)->shape;
    int64_t longest = 1;
    for (int axis = 0; axis < shape.rank; axis++)
        longest = ua_imax(longest, shape.dim[axis]);
    if (ua_shape_count(shape) != channels || longest != channels)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: tensor %s is %s: expected one value for each of the VAE's %" PRId64
                       " latent channels",
                       path, name, ua_shape_text(shape).text, channels);
    return ua_torch_read(file, index, values, error);
}

static ua_status read_stats(ua_latent_scaling_options options, ua_latent_scaling *s,
                            ua_error *error)
{
    const char *path = options.stats;
    const int64_t channels = s->latent.dim[0];
    ua_torch_file *file;
    UA_TRY(ua_torch_open(path, &file, error));
    const char *scale = ua_torch_scalar(file, "latent.scale");
    if (scale && options.scale == 0 && ua_parse_real(scale, &options.scale) && options.scale > 0)
        s->scale = (float)options.scale;
    ua_status status = read_channels(file, path, "mean", channels, s->mean, error);
    if (status == UA_OK)
        status = read_channels(file, path, "std", channels, s->std, error);
    ua_torch_close(file);
    UA_TRY(status);
    for (int64_t c = 0; c < channels; c++)
        if (!isfinite(s->mean[c]) || !isfinite(s->std[c]) || s->std[c] <= 0)
            return ua_fail(error, UA_ERROR_INPUT,
                           "%s: channel %" PRId64
                           " has mean %g and std %g: expected finite values, and a positive std",
                           path, c, (double)s->mean[c], (double)s->std[c]);
    return UA_OK;
}

ua_status ua_latent_scaling_read(const ua_vae *vae, ua_latent_scaling_options options,
                                 ua_arena *arena, ua_latent_scaling *scaling, ua_error *error)
{
    const ua_vae_facts facts = ua_vae_facts_of(vae);
    const bool has_stats = options.stats && *options.stats;
    const float usual = has_stats ? 1 : facts.usual_scale;
    *scaling = (ua_latent_scaling){facts.latent,
                                   .scale = options.scale > 0 ? (float)options.scale : usual};
    if (scaling->scale == 0)
        return ua_fail(
            error, UA_ERROR_USAGE,
            "%s is not Stable Diffusion's VAE, so the scale of its latents is unknown: "
            "pass --vae-stats FILE (LightningDiT's is latents_stats.pt) or --vae-scale X",
            facts.file);
    if (!has_stats)
        return UA_OK;
    scaling->mean = UA_NEW(arena, float, facts.latent.dim[0]);
    scaling->std = UA_NEW(arena, float, facts.latent.dim[0]);
    return arena->failed ? ua_fail_memory(error, options.stats)
                         : read_stats(options, scaling, error);
}

static ua_status note_channels(ua_settings *notes, const char *key, const float *values,
                               int64_t channels, ua_error *error)
{
    char *text = UA_NEW(&notes->arena, char, (channels + 1) * (int64_t)sizeof(ua_label));
    if (!text)
        return ua_fail_memory(error, key);
    char *end = text;
    for (int64_t c = 0; c < channels; c++)
        end = stpcpy(stpcpy(end, c == 0 ? "[" : ", "), ua_float_text(values[c]).text);
    *end = ']';
    return ua_settings_set(notes, key, text, "", error);
}

ua_status ua_latent_scaling_note(const ua_latent_scaling *s, ua_settings *notes, ua_error *error)
{
    if (!s->mean)
        return UA_OK;
    UA_TRY(note_channels(notes, "latent.mean", s->mean, s->latent.dim[0], error));
    return note_channels(notes, "latent.std", s->std, s->latent.dim[0], error);
}

static const char *noted(const ua_settings *notes, const char *key)
{
    const ua_setting *note = ua_settings_find(notes, key);
    return note ? note->value : "";
}

static float noted_scale(const ua_settings *notes)
{
    double scale;
    if (ua_parse_real(noted(notes, "latent.scale"), &scale))
        return (float)scale;
    return *noted(notes, "latent.mean") ? 1 : UA_STABLE_DIFFUSION_SCALE;
}

static bool is_usual(const ua_settings *notes)
{
    return !*noted(notes, "latent.mean") && noted_scale(notes) == UA_STABLE_DIFFUSION_SCALE;
}

ua_status ua_latent_scaling_adopt(ua_settings *notes, const ua_settings *from, bool *changed,
                                  ua_error *error)
{
    static const char *const keys[] = {"latent.mean", "latent.std", "latent.scale"};
    *changed = !is_usual(notes) && (noted_scale(notes) != noted_scale(from) ||
                                    strcmp(noted(notes, keys[0]), noted(from, keys[0])) != 0 ||
                                    strcmp(noted(notes, keys[1]), noted(from, keys[1])) != 0);
    for (int i = 0; i < UA_COUNT(keys); i++) {
        ua_settings_remove(notes, keys[i]);
        if (!is_usual(from) && *noted(from, keys[i]))
            UA_TRY(ua_settings_set(notes, keys[i], noted(from, keys[i]), "", error));
    }
    return UA_OK;
}

void ua_standardise_moments(const ua_latent_scaling *scaling, float *moments, int64_t count)
{
    const int64_t size = ua_shape_count(scaling->latent), channels = scaling->latent.dim[0];
    const int64_t pixels = size / channels;
    for (int64_t item = 0; scaling->mean && item < count; item++)
        for (int64_t c = 0; c < channels; c++) {
            float *mean = moments + 2 * item * size + c * pixels, *log_variance = mean + size;
            const float log_divisor = 2 * logf(scaling->std[c]);
            for (int64_t i = 0; i < pixels; i++) {
                mean[i] = (mean[i] - scaling->mean[c]) / scaling->std[c];
                log_variance[i] -= log_divisor;
            }
        }
}

void ua_restore_latents(const ua_latent_scaling *scaling, const float *x, int64_t count, float *z)
{
    const int64_t size = ua_shape_count(scaling->latent), pixels = size / scaling->latent.dim[0];
    for (int64_t i = 0; i < count * size; i++) {
        const int64_t c = i % size / pixels;
        z[i] = x[i] / scaling->scale;
        if (scaling->mean)
            z[i] = z[i] * scaling->std[c] + scaling->mean[c];
    }
}
