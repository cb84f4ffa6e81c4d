#include "sample/method.h"

#include "core/text.h"
#include "flow/guidance/ucg.h"

#define AT(member) offsetof(ua_method, member)

const char *const ua_method_names[] = {"uaflow", "au", "bayesdiff", "genunc", "uaflow_clip", NULL};
static const char *const span_names[] = {"whole", "step", NULL};
static const char *const unit_names[] = {"data", "model", NULL};

#define GUIDANCE_OPTION(name, lowest, help)                                                        \
    {#name, UA_OPTION_REAL, AT(name), "0", help, .least = (lowest), .most = 1e30},

const ua_option ua_method_option_table[] = {
    {"solver", UA_OPTION_CHOICE, AT(solver), "heun", "the ODE solver", .choices = ua_solver_names},
    {"steps", UA_OPTION_INT, AT(steps), "50", "the ODE solver's steps", .least = 1, .most = 1e6},
    {"grid", UA_OPTION_CHOICE, AT(grid), "uniform", "how the steps are spaced in time",
     .choices = ua_grid_names},

    {"var_every", UA_OPTION_INT, AT(var_every), NULL,
     "steps between variance updates; 0 for none (default: 4 for images, else 1)", .most = 1e6},
    {"cov", UA_OPTION_CHOICE, AT(cov), "jvp", "how the covariance of x and u is estimated",
     .choices = ua_covariance_names},
    {"probes", UA_OPTION_INT, AT(probes), "1", "random probes in each such estimate", .least = 1,
     .most = 1 << 20},
    {"rule", UA_OPTION_CHOICE, AT(rule), "euler", "the rule that updates the variance",
     .choices = ua_variance_rule_names},
    {"span", UA_OPTION_CHOICE, AT(span), "whole",
     "whether an update covers the time to the next update, or only its own step",
     .choices = span_names},
    {"mean_variance", UA_OPTION_INT, AT(mean_variance), "0",
     "draws for the Var(mean velocity) term; 0 leaves it out", .most = 1 << 20},
    {"score", UA_OPTION_CHOICE, AT(score), "auto",
     "a sample's uncertainty: the mean of its top variances (images), their sum, or an embedding's "
     "entropy",
     .choices = ua_score_names},
    {"top", UA_OPTION_REAL, AT(top), "0.1", "the fraction of the variances that --score top takes",
     .least = 1e-9, .most = 1},
    {"score_units", UA_OPTION_CHOICE, AT(score_units), "data",
     "the units of a score's variances, if the model scales its data", .choices = unit_names},

    UA_GUIDANCE_RULES(GUIDANCE_OPTION){
        "ucg", UA_OPTION_REAL, AT(ucg), "0",
        "U-CG: the scale w of the gradient towards lower uncertainty", .most = 1e300},
    {"ucg_every", UA_OPTION_INT, AT(ucg_every), "2", "U-CG: steps between guidance gradients",
     .least = 1, .most = 1e6},
    {"ucg_function", UA_OPTION_CHOICE, AT(ucg_function), "mean_variance",
     "U-CG: the measure of uncertainty that it lowers", .choices = ua_ucg_function_names},

    {"method", UA_OPTION_CHOICE, AT(kind), "uaflow",
     "how uncertainty is estimated: by the paper's method, or by a baseline",
     .choices = ua_method_names},
    {"draws", UA_OPTION_INT, AT(draws), "0",
     "a baseline's Monte Carlo draws; 0 means 5, or 10 for bayesdiff, or 6 for uaflow_clip",
     .most = 1 << 16},
    {"au_share", UA_OPTION_REAL, AT(au_share), "0.2",
     "AU: the final fraction of the steps, in which it measures", .least = 1e-9, .most = 1},
    {"au_guidance", UA_OPTION_REAL, AT(au_guidance), "0", "AU: the scale of its guidance",
     .most = 1e30},
    {"au_top", UA_OPTION_REAL, AT(au_top), "0.05",
     "AU: the fraction of the elements that its guidance moves", .least = 1e-9, .most = 1},
    {0},
};

typedef struct {
    const char *key, *flag;
    const ua_guidance_rule *rule;
    size_t scale; /* its offset in a ua_method */
} guidance_choice;

#define GUIDANCE_CHOICE(name, least, help) {#name, "--" #name, &ua_##name##_rule, AT(name)},
static const guidance_choice guidance_choices[] = {UA_GUIDANCE_RULES(GUIDANCE_CHOICE)};

static double scale_of(const ua_method *m, const guidance_choice *choice)
{
    return *(const double *)((const char *)m + choice->scale);
}

/* The first rule after `previous` that is turned on. Both may be NULL. */
static const guidance_choice *chosen_guidance(const ua_method *m, const guidance_choice *previous)
{
    for (const guidance_choice *choice = previous ? previous + 1 : guidance_choices;
         choice < guidance_choices + UA_COUNT(guidance_choices); choice++)
        if (scale_of(m, choice) != 0)
            return choice;
    return NULL;
}

ua_guidance ua_method_guidance(const ua_method *m)
{
    const guidance_choice *choice = chosen_guidance(m, NULL);
    return (ua_guidance){choice ? choice->rule : NULL, choice ? (float)scale_of(m, choice) : 0,
                         m->ucg_function};
}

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
    bool replaced = false;
    for (int i = 0; i < UA_COUNT(guidance_choices); i++)
        replaced = replaced || ua_settings_find(given, guidance_choices[i].key);
    for (int i = 0; replaced && i < UA_COUNT(guidance_choices); i++)
        *(double *)((char *)method + guidance_choices[i].scale) = 0;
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

#define REFUSE(...) return ua_fail(error, UA_ERROR_USAGE, __VA_ARGS__)

static ua_status check_variance_rule(const ua_method *m, ua_error *error)
{
    const ua_variance_rule *rule = ua_variance_rules[m->rule];
    const char *name = ua_variance_rule_names[m->rule];
    int solver = 0;
    while (rule->solver && ua_solvers[solver] != rule->solver)
        solver++;
    if (rule->solver && m->kind == UA_METHOD_BAYESDIFF)
        REFUSE("--rule %s needs sigma, which --method bayesdiff does not have", name);
    if (rule->solver && ((int)m->solver != solver || m->cov == UA_COV_MC))
        REFUSE("--rule %s needs --solver %s, and --cov jvp or none", name, ua_solver_names[solver]);
    if (m->mean_variance == 1)
        REFUSE("--mean-variance needs at least 2 draws");
    if (m->mean_variance > 0 && !rule->takes_mean_variance)
        REFUSE("--mean-variance is no term of --rule %s: use --rule euler", name);
    return UA_OK;
}

static ua_status check_conflicts(const ua_method *m, ua_error *error)
{
    const guidance_choice *first = chosen_guidance(m, NULL);
    const guidance_choice *second = first ? chosen_guidance(m, first) : NULL;
    const char *score = ua_score_names[m->score];
    if (second)
        REFUSE("%s and %s both set lambda: give one of them", first->flag, second->flag);
    if (!ua_method_embeds(m) && !ua_scores[m->score]->of_batch)
        REFUSE("--score %s is that of an embedding: it needs --method genunc or uaflow_clip",
               score);
    if (ua_method_embeds(m) && !ua_scores[m->score]->of_feature)
        REFUSE("--method genunc and uaflow_clip take --score sum or entropy, not %s", score);
    if ((m->kind == UA_METHOD_AU || m->kind == UA_METHOD_UAFLOW_CLIP) && m->draws == 1)
        REFUSE("--method au and uaflow_clip need at least 2 --draws");
    if (m->var_every == 0 && m->kind != UA_METHOD_UAFLOW && takes_option(m->kind, "var_every"))
        REFUSE("this --method needs the variance that --var-every 0 leaves out");
    return m->var_every > 0 ? check_variance_rule(m, error) : UA_OK;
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

static void choose_defaults(ua_method *m, const ua_model_spec *spec)
{
    static const int64_t usual_draws[UA_METHODS] = {[UA_METHOD_AU] = 5,
                                                    [UA_METHOD_BAYESDIFF] = 10,
                                                    [UA_METHOD_GENUNC] = 5,
                                                    [UA_METHOD_UAFLOW_CLIP] = 6};
    const bool image = spec->shape.rank == 3;
    m->range = ua_time_range_of(&spec->flow);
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
    const guidance_choice *guidance = chosen_guidance(m, NULL);
    if (guidance && guidance->rule->needs_sigma)
        return guidance->flag;
    if (m->ucg > 0)
        return "--ucg";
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
    UA_TRY(check_conflicts(m, error));

    const char *needs_sigma = flag_that_needs_sigma(m);
    if (needs_sigma && !spec->sigma)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s needs sigma, and the model has no log sigma head: fine-tune it with "
                       "`uaflow train --init` and a loss other than mse",
                       needs_sigma);
    const guidance_choice *guidance = chosen_guidance(m, NULL);
    return guidance ? ua_check_null_branch(spec, guidance->flag, error) : UA_OK;
}

static double time_at(const ua_method *m, double start, int64_t index)
{
    return ua_grid_time(m->grid, start, m->steps, index);
}

ua_step_plan ua_method_step(const ua_method *m, double start, int64_t index)
{
    const ua_solver *solver = ua_solvers[m->solver];
    ua_step_plan step = {time_at(m, start, index), time_at(m, start, index + 1),
                         .has_variance = index > 0};
    if (m->var_every > 0 && index % m->var_every == 0)
        step.span =
            time_at(m, start, index + (m->span == UA_SPAN_WHOLE ? m->var_every : 1)) - step.t;
    for (int stage = 0; m->ucg > 0 && index % m->ucg_every == 0 && stage < solver->stages;
         stage++) {
        const double t = ua_stage_time(solver, stage, step.t, step.next_t);
        step.ucg[stage] = ua_ucg_weight(t, m->ucg);
    }
    const int64_t late = m->kind == UA_METHOD_AU ? ua_share_of(m->au_share, m->steps) : 0;
    step.au_weight = index >= m->steps - late ? 1 / (double)late : 0;
    return step;
}
