#include "sample/method.h"

#include <math.h>

#include "core/text.h"

#define AT(member) offsetof(ua_method, member)

const char *const ua_method_names[] = {"uaflow", "au", "bayesdiff", "genunc", "uaflow_clip", NULL};
static const char *const solver_names[] = {"heun", "euler", NULL};
static const char *const grid_names[] = {"uniform", "edm", NULL};
static const char *const cov_names[] = {"jvp", "none", "mc", NULL};
static const char *const rule_names[] = {"euler", "squared", "heun2", NULL};
static const char *const span_names[] = {"whole", "step", NULL};
static const char *const score_names[] = {"auto", "top", "sum", "entropy", NULL};
static const char *const unit_names[] = {"data", "model", NULL};
static const char *const function_names[] = {"mean_std", "mean_variance", "mean_quadratic", NULL};

const ua_option ua_method_option_table[] = {
    {"solver", UA_OPTION_CHOICE, AT(solver), "heun", "of the mean", .choices = solver_names},
    {"steps", UA_OPTION_INT, AT(steps), "50", "of the solver", .least = 1, .most = 1e6},
    {"grid", UA_OPTION_CHOICE, AT(grid), "uniform", "of its times", .choices = grid_names},

    {"var_every", UA_OPTION_INT, AT(var_every), NULL,
     "steps between variance updates; 0 for none (default: 4 for images, else 1)", .most = 1e6},
    {"cov", UA_OPTION_CHOICE, AT(cov), "jvp", "the state-velocity covariance",
     .choices = cov_names},
    {"probes", UA_OPTION_INT, AT(probes), "1", "for each covariance", .least = 1, .most = 1 << 20},
    {"rule", UA_OPTION_CHOICE, AT(rule), "euler", "of the variance update", .choices = rule_names},
    {"span", UA_OPTION_CHOICE, AT(span), "whole",
     "an update covers the time to the next, or its own step", .choices = span_names},
    {"mean_variance", UA_OPTION_INT, AT(mean_variance), "0",
     "draws for the Var(mean velocity) term; 0 leaves it out", .most = 1 << 20},
    {"score", UA_OPTION_CHOICE, AT(score), "auto",
     "mean of the top variances (images), sum of all, or an embedding's entropy",
     .choices = score_names},
    {"top", UA_OPTION_REAL, AT(top), "0.1", "the share of variances in a top score", .least = 1e-9,
     .most = 1},
    {"score_units", UA_OPTION_CHOICE, AT(score_units), "data",
     "of the variances in a score, if the model scales its data", .choices = unit_names},

    {"cfg", UA_OPTION_REAL, AT(cfg), "0", "classifier-free guidance: lambda", .least = -1,
     .most = 1e30},
    {"ucfg", UA_OPTION_REAL, AT(ucfg), "0", "U-CFG: the largest lambda", .most = 1e30},
    {"ucg", UA_OPTION_REAL, AT(ucg), "0", "U-CG: the scale w", .most = 1e300},
    {"ucg_every", UA_OPTION_INT, AT(ucg_every), "2", "steps between U-CG's pulls", .least = 1,
     .most = 1e6},
    {"ucg_function", UA_OPTION_CHOICE, AT(ucg_function), "mean_variance", "U-CG's f",
     .choices = function_names},

    {"method", UA_OPTION_CHOICE, AT(kind), "uaflow", "of the uncertainty: ours, or a baseline",
     .choices = ua_method_names},
    {"draws", UA_OPTION_INT, AT(draws), "0",
     "of a baseline; 0 is 5, or 10 for bayesdiff, or 6 for uaflow_clip", .most = 1 << 16},
    {"au_share", UA_OPTION_REAL, AT(au_share), "0.2", "AU: the share of the steps, at their end",
     .least = 1e-9, .most = 1},
    {"au_guidance", UA_OPTION_REAL, AT(au_guidance), "0", "AU's guidance: its scale", .most = 1e30},
    {"au_top", UA_OPTION_REAL, AT(au_top), "0.05", "AU's guidance: the share of elements that move",
     .least = 1e-9, .most = 1},
    {0},
};

ua_status ua_method_of(const ua_model *model, ua_method *method, ua_error *error)
{
    *method = (ua_method){.var_every = -1};
    ua_options_preset(ua_method_option_table, method);
    UA_TRY(ua_sections_read(&(ua_section){"sample", ua_method_option_table, method}, 1,
                            &model->defaults, true, error));
    if (!model->spec.sigma) /* a config may serve both stages of training */
        method->var_every = -1;
    return UA_OK;
}

ua_status ua_method_beneath(const ua_model *model, const ua_settings *given, ua_method *method,
                            ua_error *error)
{
    UA_TRY(ua_method_of(model, method, error));
    if (ua_settings_find(given, "cfg") || ua_settings_find(given, "ucfg"))
        method->cfg = method->ucfg = 0;
    return UA_OK;
}

/* Whether an option bears on this kind of method. `name` is its option's. */
static bool takes_option(ua_method_kind kind, const char *name)
{
    static const char *const of_probes[] = {"cov", "probes", NULL};
    static const char *const of_updates[] = {"var_every", "rule", "span", "mean_variance", NULL};
    const bool ours = kind == UA_METHOD_UAFLOW || kind == UA_METHOD_UAFLOW_CLIP;
    if (ua_find_name(of_probes, name) >= 0)
        return ours;
    if (ua_find_name(of_updates, name) >= 0)
        return ours || kind == UA_METHOD_BAYESDIFF;
    if (ua_starts_with(name, "au_"))
        return kind == UA_METHOD_AU;
    return strcmp(name, "draws") != 0 || kind != UA_METHOD_UAFLOW;
}

static const char *conflict_in(const ua_method *m)
{
    if (m->cfg != 0 && m->ucfg != 0)
        return "--cfg and --ucfg both set lambda: give one of them";
    if (m->score == UA_SCORE_ENTROPY && !ua_method_embeds(m))
        return "--score entropy is that of an embedding: it needs --method genunc or uaflow_clip";
    if (m->score == UA_SCORE_TOP && ua_method_embeds(m))
        return "--method genunc and uaflow_clip take --score sum or entropy";
    if ((m->kind == UA_METHOD_AU || m->kind == UA_METHOD_UAFLOW_CLIP) && m->draws == 1)
        return "--method au and uaflow_clip need at least 2 --draws";
    if (m->var_every == 0)
        return m->kind != UA_METHOD_UAFLOW && takes_option(m->kind, "var_every")
                   ? "this --method needs the variance that --var-every 0 leaves out"
                   : NULL;
    if (m->kind == UA_METHOD_BAYESDIFF && m->rule == UA_RULE_HEUN2)
        return "--method bayesdiff takes --rule euler or squared";
    if (m->rule == UA_RULE_HEUN2 && (m->solver != UA_SOLVER_HEUN || m->cov == UA_COV_MC))
        return "--rule heun2 needs --solver heun, and --cov jvp or none";
    if (m->mean_variance == 1)
        return "--mean-variance needs at least 2 draws";
    if (m->mean_variance > 0 && m->rule != UA_RULE_EULER)
        return "--mean-variance is a term of --rule euler only";
    return NULL;
}

ua_status ua_method_refuse_idle(const ua_method *method, const ua_settings *given, ua_error *error)
{
    for (const ua_option *option = ua_method_option_table; option->name; option++) {
        if (!ua_settings_find(given, option->name) || takes_option(method->kind, option->name))
            continue;
        char flag[64];
        snprintf(flag, sizeof flag, "%s", option->name);
        for (char *at = flag; (at = strchr(at, '_'));)
            *at = '-';
        return ua_fail(error, UA_ERROR_USAGE, "--%s has no effect on --method %s", flag,
                       ua_method_names[method->kind]);
    }
    return UA_OK;
}

/* The nudge keeps 0.1 x 30 from being rounded up to 4. */
int64_t ua_share_of(double share, int64_t count)
{
    return (int64_t)ceil(share * (double)count * (1 - 1e-12));
}

static void choose_defaults(ua_method *m, const ua_model_spec *spec)
{
    static const int64_t usual_draws[UA_METHODS] = {[UA_METHOD_AU] = 5,
                                                    [UA_METHOD_BAYESDIFF] = 10,
                                                    [UA_METHOD_GENUNC] = 5,
                                                    [UA_METHOD_UAFLOW_CLIP] = 6};
    const bool image = spec->shape.rank == 3;
    if (!takes_option(m->kind, "var_every"))
        m->var_every = 0;
    if (m->var_every < 0)
        m->var_every = m->kind == UA_METHOD_UAFLOW && !spec->sigma ? 0 : image ? 4 : 1;
    if (m->score == UA_SCORE_AUTO)
        m->score = image && !ua_method_embeds(m) ? UA_SCORE_TOP : UA_SCORE_SUM;
    if (m->draws == 0)
        m->draws = usual_draws[m->kind];
    if (m->kind == UA_METHOD_BAYESDIFF) {
        m->cov = UA_COV_MC;
        m->probes = m->draws;
    }
}

static const char *flag_that_needs_sigma(const ua_method *m)
{
    if (m->ucfg > 0 || m->ucg > 0)
        return m->ucfg > 0 ? "--ucfg" : "--ucg";
    if (m->kind == UA_METHOD_UAFLOW_CLIP)
        return "--method uaflow_clip";
    return m->kind == UA_METHOD_UAFLOW && m->var_every > 0 ? "--var-every" : NULL;
}

ua_status ua_check_null_branch(const ua_model_spec *spec, const char *flag, ua_error *error)
{
    if (ua_spec_has_condition(spec) && !spec->null_condition)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s needs a null condition, and the model has none: train it with "
                       "train.condition_dropout above 0",
                       flag);
    if (!ua_spec_has_condition(spec) && (spec->classes == 0 || !spec->null_label))
        return ua_fail(error, UA_ERROR_INPUT, "%s needs labels and a null label, and the model %s",
                       flag, spec->classes == 0 ? "is not conditional" : "has no null label");
    return UA_OK;
}

ua_status ua_method_settle(ua_method *m, const ua_model_spec *spec, ua_error *error)
{
    choose_defaults(m, spec);
    if (conflict_in(m))
        return ua_fail(error, UA_ERROR_USAGE, "%s", conflict_in(m));

    const char *needs_sigma = flag_that_needs_sigma(m);
    if (needs_sigma && !spec->sigma)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s needs sigma, and the model has no log sigma head: fine-tune it with "
                       "`uaflow train --init` and a loss other than mse",
                       needs_sigma);
    if (m->cfg != 0 || m->ucfg > 0)
        return ua_check_null_branch(spec, m->ucfg > 0 ? "--ucfg" : "--cfg", error);
    return UA_OK;
}

/* EDM's noise levels s fall from 80 to 0.002, evenly in s^(1/7), and t = 1 / (1 + s). */
static double time_at(const ua_method *m, double start, int64_t index)
{
    if (index >= m->steps)
        return 1;
    if (m->grid == UA_GRID_UNIFORM)
        return start + (1 - start) * (double)index / (double)m->steps;
    const double first = pow(start > 0 ? 1 / start - 1 : 80, 1.0 / 7);
    const double last = fmin(pow(0.002, 1.0 / 7), first / 2);
    const double share = (double)index / (double)ua_imax(m->steps - 1, 1);
    return 1 / (1 + pow(first + share * (last - first), 7));
}

static double pull_at(const ua_method *m, int64_t index, double t)
{
    return index % m->ucg_every == 0 && t > 0 ? m->ucg * (1 - t) / t : 0;
}

ua_step_plan ua_method_step(const ua_method *m, double start, int64_t index)
{
    ua_step_plan step = {index, time_at(m, start, index), time_at(m, start, index + 1),
                         .has_variance = index > 0};
    if (m->var_every > 0 && index % m->var_every == 0)
        step.span =
            time_at(m, start, index + (m->span == UA_SPAN_WHOLE ? m->var_every : 1)) - step.t;
    step.pull[0] = pull_at(m, index, step.t);
    step.pull[1] = m->solver == UA_SOLVER_HEUN ? pull_at(m, index, step.next_t) : 0;
    const int64_t late = m->kind == UA_METHOD_AU ? ua_share_of(m->au_share, m->steps) : 0;
    step.au_weight = index >= m->steps - late ? 1 / (double)late : 0;
    return step;
}
