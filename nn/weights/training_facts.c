/* What a network predicts, and on which path, in the words of other projects' trainers. A value
 * that we have no word for is refused, unless the user has set that key. */
#include <math.h>
#include <stdlib.h>

#include "core/ascii.h"
#include "core/text.h"
#include "nn/weights/family.h"

typedef struct {
    const char *theirs, *ours;
} synonym;

static const synonym paths[] = {
    {"linear", "linear"}, {"gvp", "gvp"}, {"cosine", "gvp"}, {"vp", "vp"}, {0}};
static const synonym schedules[] = {{"linear", "linear"},
                                    {"scaled_linear", "scaled_linear"},
                                    {"cosine", "cosine"},
                                    {"squaredcos_cap_v2", "cosine"},
                                    {0}};
static const synonym predictions[] = {
    {"velocity", "velocity"}, {"noise", "noise"},      {"epsilon", "noise"},
    {"eps", "noise"},         {"pred_noise", "noise"}, {"score", "score"},
    {"data", "data"},         {"sample", "data"},      {"x", "data"},
    {"x0", "data"},           {"pred_x0", "data"},     {"v", "v"},
    {"v_prediction", "v"},    {"pred_v", "v"},         {0}};
#define PREDICTION_KEYS "prediction prediction_type parameterization"
#define SCHEDULE_KEYS "noise_schedule beta_schedule"

/* Sets our key from the first of theirs, if the file has one. */
static ua_status believe(ua_importer *im, const char *theirs, const char *ours,
                         const synonym *words, ua_error *error)
{
    const char *value = ua_saved_fact(&im->source, theirs);
    if (!value || ua_import_given(im, ours))
        return UA_OK;
    while (words->theirs && !ua_ascii_same(words->theirs, value))
        words++;
    if (!words->theirs)
        return ua_fail(error, UA_ERROR_INPUT,
                       "its %s is \"%.80s\", which uaflow does not have; if it is one of ours by "
                       "another name, give --set model.%s=NAME",
                       ours, value, ours);
    return ua_spec_set(&im->spec, error, "%s=%s", ours, words->ours);
}

ua_status ua_import_flow(ua_importer *im, ua_error *error)
{
    UA_TRY(believe(im, "path_type", "path", paths, error));
    UA_TRY(believe(im, PREDICTION_KEYS, "prediction", predictions, error));
    if (im->spec.flow.prediction == UA_PREDICT_V) /* in a flow's code, v is the velocity */
        im->spec.flow.prediction = UA_PREDICT_VELOCITY;
    return UA_OK;
}

/* The steps' variances, which LDM and its like keep beside the network. */
static const ua_saved_tensor *saved_betas(const ua_importer *im)
{
    for (const ua_saved_tensor *t = im->source.tensors; t < im->source.tensors + im->source.count;
         t++)
        if (t->is_real && t->shape.rank == 1 && t->shape.dim[0] > 2 &&
            (strcmp(t->name, "betas") == 0 || ua_ends_with(t->name, ".betas")) &&
            !strstr(t->name, "param_groups"))
            return t;
    return NULL;
}

bool ua_import_tells_of_diffusion(const ua_importer *im)
{
    return ua_saved_fact(&im->source, SCHEDULE_KEYS " diffusion_steps linear_start") ||
           saved_betas(im);
}

/* Whether the values, raised to this power, lie on a line. */
static bool rise_evenly(const float *betas, int64_t count, double power)
{
    const double first = pow(betas[0], power), last = pow(betas[count - 1], power);
    bool even = true;
    for (int64_t k = 0; k < count && even; k++)
        even = fabs(pow(betas[k], power) - first -
                    (last - first) * (double)k / (double)(count - 1)) < 1e-5 * last;
    return even;
}

static ua_status believe_betas(ua_importer *im, const ua_saved_tensor *saved, bool *believed,
                               ua_error *error)
{
    const int64_t count = saved->shape.dim[0];
    float *betas = UA_NEW(&im->source.arena, float, count);
    if (!betas)
        return ua_fail_memory(error, saved->name);
    UA_TRY(ua_torch_read(saved->file, saved->index, betas, error));
    const bool linear = rise_evenly(betas, count, 1);
    *believed = linear || rise_evenly(betas, count, 0.5);
    UA_TRY(ua_spec_set(&im->spec, error, "levels=%s", ua_real_text((double)count).text));
    return !*believed
               ? UA_OK
               : ua_spec_set(&im->spec, error, "beta_schedule=%s; beta_start=%s; beta_end=%s",
                             linear ? "linear" : "scaled_linear", ua_float_text(betas[0]).text,
                             ua_float_text(betas[count - 1]).text);
}

/* OpenAI's linear schedule scales its ends with the number of levels. LDM's is linear in the root.
 */
static ua_status believe_schedule(ua_importer *im, const char *schedule, ua_error *error)
{
    const ua_saved_file *source = &im->source;
    double levels = ua_saved_number(source, "diffusion_steps num_train_timesteps timesteps", 1000);
    if (ua_import_given(im, "levels"))
        ua_parse_real(ua_import_given(im, "levels"), &levels);
    UA_TRY(ua_spec_set(&im->spec, error, "levels=%s; beta_schedule=%s", ua_real_text(levels).text,
                       schedule ? schedule : "linear"));
    UA_TRY(believe(im, SCHEDULE_KEYS, "beta_schedule", schedules, error));
    ua_beta_schedule *betas = &im->spec.flow.betas;
    const bool of_ldm = ua_saved_fact(source, "linear_start");
    if (of_ldm && betas->kind == UA_BETAS_LINEAR)
        betas->kind = UA_BETAS_SCALED_LINEAR;
    const double scale =
        of_ldm || ua_saved_fact(source, "beta_schedule") || betas->kind == UA_BETAS_COSINE
            ? 1
            : 1000 / levels;
    betas->start = ua_saved_number(source, "beta_start linear_start", scale * 1e-4);
    betas->end = ua_saved_number(source, "beta_end linear_end", scale * 0.02);
    if (ua_saved_number(source, "rescale_timesteps", 0) != 0)
        im->spec.flow.time_scale = 1000 / levels;
    return UA_OK;
}

ua_status ua_import_diffusion(ua_importer *im, const char *schedule, ua_error *error)
{
    const ua_saved_file *source = &im->source;
    UA_TRY(ua_spec_set(&im->spec, error, "path=ddpm; prediction=%s",
                       ua_saved_number(source, "predict_xstart", 0) != 0 ? "data" : "noise"));
    UA_TRY(believe(im, PREDICTION_KEYS, "prediction", predictions, error));
    UA_TRY(believe_schedule(im, schedule, error));
    const ua_saved_tensor *betas = saved_betas(im);
    bool told = false;
    if (betas)
        UA_TRY(believe_betas(im, betas, &told, error));
    if (!told && !ua_saved_fact(source, SCHEDULE_KEYS " linear_start") && (schedule || betas))
        ua_import_guess(im, "beta_schedule",
                        "a %s noise schedule of %s levels; if not, give --set "
                        "model.beta_schedule=NAME, and model.levels and model.time_scale likewise",
                        ua_beta_names[im->spec.flow.betas.kind],
                        ua_count_text(im->spec.flow.betas.levels).text);
    /* Their ancestral sampler is not one of ours. Euler's method is DDIM. */
    return ua_import_sampling(im, error, "solver=euler; steps=250; grid=log_snr");
}
