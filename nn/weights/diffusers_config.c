#include "nn/weights/diffusers_config.h"

#include <inttypes.h>
#include <jansson.h>

#include "core/text.h"
#include "nn/network.h"

enum { MAX_CONFIG_BYTES = 1 << 22 };

#define CHOICES(...) .choices = ((const char *const[]){__VA_ARGS__, NULL})

/* As an option's parser takes it: lists in brackets, names without quotes, null as "none". */
static const char *text_of(const json_t *value, ua_arena *arena)
{
    char text[256] = "";
    json_dumpb(value, text, sizeof text - 1, JSON_ENCODE_ANY);
    char *end = text;
    for (const char *c = text; *c; c++)
        if (*c != '"')
            *end++ = *c;
    *end = '\0';
    return ua_arena_printf(arena, "%s", json_is_null(value) ? "none" : text);
}

/* The keys of a JSON object, but for diffusers' notes to itself and those in `passed_over`. */
static ua_status read_json(const char *path, const char *const *passed_over, ua_settings *keys,
                           ua_error *error)
{
    char *text;
    int64_t size;
    UA_TRY(ua_file_read(path, MAX_CONFIG_BYTES, &keys->arena, &text, &size, error));
    static const char infinity[] = "Infinity", huge[] = "1.00e308"; /* Python's JSON has these */
    for (char *at = text; (at = strstr(at, infinity));)
        memcpy(at, huge, sizeof huge - 1);
    const size_t mark = ua_byte_order_mark(text);
    json_error_t problem;
    json_t *object = json_loadb(text + mark, (size_t)size - mark, 0, &problem), *value;
    if (!object)
        return ua_fail(error, UA_ERROR_INPUT, "%s, line %d: %s", path, problem.line, problem.text);
    ua_status status = json_is_object(object)
                           ? UA_OK
                           : ua_fail(error, UA_ERROR_INPUT, "%s: expected a JSON object", path);
    const char *key;
    json_object_foreach(object, key, value)
    {
        const bool is_note = key[0] == '_' && strcmp(key, "_class_name") != 0;
        if (status != UA_OK || is_note || ua_find_name(passed_over, key) >= 0)
            continue;
        const char *shown = text_of(value, &keys->arena);
        status =
            shown ? ua_settings_set(keys, key, shown, path, error) : ua_fail_memory(error, key);
    }
    json_decref(object);
    return status;
}

static bool says(const ua_settings *keys, const char *key, const char *value)
{
    const ua_setting *setting = ua_settings_find(keys, key);
    return setting && strcmp(setting->value, value) == 0;
}

/* The class is the first option of the first section. It is read before all else, since the wrong
 * class is the cause of any unknown keys. */
static ua_status read_keys(const ua_section *sections, int count, const ua_settings *keys,
                           ua_error *error)
{
    const ua_option class_only[] = {sections->table[0], {0}};
    UA_TRY(
        ua_sections_read(&(ua_section){"", class_only, sections->options}, 1, keys, true, error));
    return ua_sections_read(sections, count, keys, false, error);
}

ua_status ua_diffusers_check_pipeline(const char *path, ua_error *error)
{
    ua_settings keys = {0};
    ua_status status =
        read_json(path, (const char *[]){"_class_name", "unet", "scheduler", NULL}, &keys, error);
    for (int i = 0; i < keys.count && status == UA_OK; i++) /* a part is [library, class] */
        if (keys.items[i].value[0] == '[' && strcmp(keys.items[i].value, "[null, null]") != 0)
            status = ua_fail(error, UA_ERROR_INPUT,
                             "%s: the pipeline has a %.80s, %.200s: expected only a unet and a "
                             "scheduler, which make pixels",
                             path, keys.items[i].key, keys.items[i].value);
    ua_settings_release(&keys);
    return status;
}

/* The keys of config.json that are not the network's own options. */
typedef struct {
    ua_shape size;
    int64_t in, out, classes;
    double dropout;
    int only_checked;
} unet_keys;
#define AT(member) offsetof(unet_keys, member)

static const ua_option unet_option_table[] = {
    {"_class_name", UA_OPTION_CHOICE, AT(only_checked), CHOICES("UNet2DModel")},
    {"sample_size", UA_OPTION_INTS, AT(size), "0", .most = 1 << 14},
    {"in_channels", UA_OPTION_INT, AT(in), "3", .least = 1, .most = 1 << 14},
    {"out_channels", UA_OPTION_INT, AT(out), "3", .least = 1, .most = 1 << 15},
    {"num_class_embeds", UA_OPTION_INT, AT(classes), "0", .most = 1 << 24},
    {"dropout", UA_OPTION_REAL, AT(dropout), "0", .most = 1},
    {"time_embedding_type", UA_OPTION_CHOICE, AT(only_checked), CHOICES("positional")},
    {"class_embed_type", UA_OPTION_CHOICE, AT(only_checked), CHOICES("none")},
    {0},
};
#undef AT

static ua_status read_unet(const char *path, ua_settings *keys, ua_diffusers_config *config,
                           ua_error *error)
{
    /* The first sizes a learned time embedding, which is refused. EMAModel adds the others. */
    static const char *const passed_over[] = {"num_train_timesteps",
                                              "decay",
                                              "min_decay",
                                              "optimization_step",
                                              "update_after_step",
                                              "use_ema_warmup",
                                              "inv_gamma",
                                              "power",
                                              NULL};
    static const char *const null_is_0[] = {"sample_size",          "num_class_embeds",
                                            "attention_head_dim",   "time_embedding_dim",
                                            "attn_norm_num_groups", NULL};
    UA_TRY(read_json(path, passed_over, keys, error));
    for (const char *const *key = null_is_0; *key; key++)
        if (says(keys, *key, "none"))
            UA_TRY(ua_settings_set(keys, *key, "0", path, error));

    unet_keys own = {0};
    ua_model_spec *spec = &config->spec;
    ua_options_preset(unet_option_table, &own);
    const ua_section sections[] = {{"", unet_option_table, &own},
                                   {"", ua_network_of(spec)->options, spec->config}};
    UA_TRY(read_keys(sections, UA_COUNT(sections), keys, error));
    if (own.size.rank < 1 || own.size.rank > 2)
        return ua_fail(error, UA_ERROR_INPUT, "%s: sample_size: expected one or two sides, got %s",
                       path, ua_shape_text(own.size).text);
    if (own.out != own.in && own.out != 2 * own.in)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: in_channels is %" PRId64 " and out_channels %" PRId64
                       ": expected as many outputs, or twice as many with a learned variance",
                       path, own.in, own.out);
    spec->shape = UA_SHAPE(own.in, own.size.dim[0], own.size.dim[own.size.rank - 1]);
    spec->classes = own.classes;
    spec->null_label = own.classes == 0;
    config->learned_variance = own.out != own.in;
    config->dropout = own.dropout;
    return UA_OK;
}

ua_status ua_diffusers_read_unet(const char *path, ua_diffusers_config *config, ua_error *error)
{
    *config = (ua_diffusers_config){.spec = ua_spec_default(UA_UNET2D)};
    ua_settings keys = {0};
    ua_status status = read_unet(path, &keys, config, error);
    ua_settings_release(&keys);
    return status;
}

/* Those of a flow; those whose betas are Stable Diffusion's by default; and those with DDPM's. */
enum { FIRST_WITH_BETAS = 2, FIRST_WITH_DDPM_BETAS = 6 };
static const char *const scheduler_names[] = {"FlowMatchEulerDiscreteScheduler",
                                              "FlowMatchHeunDiscreteScheduler",
                                              "HeunDiscreteScheduler",
                                              "KDPM2DiscreteScheduler",
                                              "KDPM2AncestralDiscreteScheduler",
                                              "DPMSolverSDEScheduler",
                                              "DDPMScheduler",
                                              "DDPMParallelScheduler",
                                              "DDIMScheduler",
                                              "DDIMParallelScheduler",
                                              "PNDMScheduler",
                                              "DPMSolverMultistepScheduler",
                                              "DPMSolverSinglestepScheduler",
                                              "DEISMultistepScheduler",
                                              "UniPCMultistepScheduler",
                                              "SASolverScheduler",
                                              "EulerDiscreteScheduler",
                                              "EulerAncestralDiscreteScheduler",
                                              "LMSDiscreteScheduler",
                                              "RePaintScheduler",
                                              NULL};

/* These steer diffusers' own samplers, and say nothing of how the network was trained. */
static const char *const sampler_keys[] = {"algorithm_type",
                                           "base_image_seq_len",
                                           "base_shift",
                                           "clip_sample_range",
                                           "corrector_order",
                                           "disable_corrector",
                                           "dynamic_thresholding_ratio",
                                           "eta",
                                           "euler_at_final",
                                           "final_sigmas_type",
                                           "flow_shift",
                                           "interpolation_type",
                                           "lambda_min_clipped",
                                           "lower_order_final",
                                           "max_image_seq_len",
                                           "max_shift",
                                           "noise_sampler_seed",
                                           "predict_x0",
                                           "predictor_order",
                                           "sample_max_value",
                                           "set_alpha_to_one",
                                           "shift_terminal",
                                           "sigma_max",
                                           "sigma_min",
                                           "skip_prk_steps",
                                           "solver_order",
                                           "solver_p",
                                           "solver_type",
                                           "steps_offset",
                                           "stochastic_sampling",
                                           "tau_func",
                                           "tensor_format",
                                           "time_shift_type",
                                           "timestep_spacing",
                                           "timestep_values",
                                           "use_beta_sigmas",
                                           "use_exponential_sigmas",
                                           "use_karras_sigmas",
                                           "use_lu_lambdas",
                                           "variance_type",
                                           NULL};

/* Each of diffusers' names, and ours for it. */
static const char *const their_betas[] = {"linear", "scaled_linear", "squaredcos_cap_v2", "sigmoid",
                                          NULL};
static const char *const our_betas[] = {"linear", "scaled_linear", "cosine", "sigmoid"};
static const char *const their_predictions[] = {"epsilon", "sample", "original_sample",
                                                "v_prediction", NULL};
static const char *const our_predictions[] = {"noise", "data", "data", "v"};

typedef struct {
    int class, betas, prediction, only_checked;
    int64_t levels;
    double beta_start, beta_end, shift;
    bool predicts_noise, clips, thresholds;
} scheduler_keys;
#define AT(member) offsetof(scheduler_keys, member)

static const ua_option scheduler_option_table[] = {
    {"_class_name", UA_OPTION_CHOICE, AT(class), "DDPMScheduler", .choices = scheduler_names},
    {"num_train_timesteps", UA_OPTION_INT, AT(levels), "1000", .least = 2, .most = 1 << 20},
    {"beta_schedule", UA_OPTION_CHOICE, AT(betas), "linear", .choices = their_betas},
    {"beta_start", UA_OPTION_REAL, AT(beta_start), .most = 1},
    {"beta_end", UA_OPTION_REAL, AT(beta_end), .most = 1},
    {"prediction_type", UA_OPTION_CHOICE, AT(prediction), "epsilon", .choices = their_predictions},
    {"predict_epsilon", UA_OPTION_BOOL, AT(predicts_noise), .preset = "true"}, /* an older key */
    {"shift", UA_OPTION_REAL, AT(shift), "1", .least = 1e-3, .most = 1e3},
    {"clip_sample", UA_OPTION_BOOL, AT(clips), .preset = "false"},
    {"thresholding", UA_OPTION_BOOL, AT(thresholds), .preset = "false"},
    {"trained_betas", UA_OPTION_CHOICE, AT(only_checked), CHOICES("none")},
    {"rescale_betas_zero_snr", UA_OPTION_CHOICE, AT(only_checked), CHOICES("false")},
    {"timestep_type", UA_OPTION_CHOICE, AT(only_checked), CHOICES("discrete")},
    {"use_flow_sigmas", UA_OPTION_CHOICE, AT(only_checked), CHOICES("false", "none")},
    {"use_dynamic_shifting", UA_OPTION_CHOICE, AT(only_checked), CHOICES("false")},
    {"invert_sigmas", UA_OPTION_CHOICE, AT(only_checked), CHOICES("false")},
    {0},
};

static ua_status read_scheduler(const char *path, ua_settings *keys, ua_diffusers_config *config,
                                ua_error *error)
{
    scheduler_keys own = {0};
    ua_options_preset(scheduler_option_table, &own);
    if (path)
        UA_TRY(read_json(path, sampler_keys, keys, error));
    UA_TRY(read_keys(&(ua_section){"", scheduler_option_table, &own}, 1, keys, error));
    const bool is_flow = own.class < FIRST_WITH_BETAS;
    config->scheduler = scheduler_names[own.class];
    config->clips = own.clips;
    config->thresholds = own.thresholds;
    config->shift = is_flow ? own.shift : 1;
    if (is_flow)
        return ua_spec_set(&config->spec, error, "reverse_time=true; time_scale=%" PRId64,
                           own.levels);

    if (!ua_settings_find(keys, "beta_start"))
        own.beta_start = own.class < FIRST_WITH_DDPM_BETAS ? 0.00085 : 1e-4;
    if (!ua_settings_find(keys, "beta_end"))
        own.beta_end = own.class < FIRST_WITH_DDPM_BETAS ? 0.012 : 0.02;
    return ua_spec_set(&config->spec, error,
                       "path=ddpm; prediction=%s; beta_schedule=%s; beta_start=%s; beta_end=%s; "
                       "levels=%" PRId64,
                       own.predicts_noise ? our_predictions[own.prediction] : "data",
                       our_betas[own.betas], ua_real_text(own.beta_start).text,
                       ua_real_text(own.beta_end).text, own.levels);
}

ua_status ua_diffusers_read_scheduler(const char *path, ua_diffusers_config *config,
                                      ua_error *error)
{
    ua_settings keys = {0};
    ua_status status = read_scheduler(path, &keys, config, error);
    ua_settings_release(&keys);
    return status;
}
