/* How to sample: the `sample` section of a config, a model's defaults, and flags of the same names.
 * docs/method.md and docs/baselines.md have the equations. */
#ifndef UA_SAMPLE_METHOD_H
#define UA_SAMPLE_METHOD_H

#include "kernels/method.h"
#include "nn/model.h"

typedef enum {
    UA_METHOD_UAFLOW,
    UA_METHOD_AU,
    UA_METHOD_BAYESDIFF,
    UA_METHOD_GENUNC,
    UA_METHOD_UAFLOW_CLIP,
    UA_METHODS
} ua_method_kind;
extern const char *const ua_method_names[];

typedef enum { UA_SOLVER_HEUN, UA_SOLVER_EULER } ua_solver;
typedef enum { UA_GRID_UNIFORM, UA_GRID_EDM } ua_grid;
typedef enum { UA_COV_JVP, UA_COV_NONE, UA_COV_MC } ua_covariance;
typedef enum { UA_RULE_EULER, UA_RULE_SQUARED, UA_RULE_HEUN2 } ua_variance_rule;
typedef enum { UA_SPAN_WHOLE, UA_SPAN_STEP } ua_span;
typedef enum { UA_SCORE_AUTO, UA_SCORE_TOP, UA_SCORE_SUM, UA_SCORE_ENTROPY } ua_score_kind;
typedef enum { UA_UNITS_DATA, UA_UNITS_MODEL } ua_units;

typedef struct {
    ua_solver solver;
    int64_t steps;
    ua_grid grid;

    int64_t var_every; /* -1 until ua_method_settle has chosen */
    ua_covariance cov;
    int64_t probes;
    ua_variance_rule rule;
    ua_span span;
    int64_t mean_variance;
    ua_score_kind score;
    double top;
    ua_units score_units;

    double cfg, ucfg, ucg;
    int64_t ucg_every;
    ua_ucg_function ucg_function;

    ua_method_kind kind;
    int64_t draws;
    double au_share, au_guidance, au_top;
} ua_method;

extern const ua_option ua_method_option_table[];

/* The presets, then the model's own defaults. */
ua_status ua_method_of(const ua_model *model, ua_method *method, ua_error *error);
/* The same, ready for `given` to be read over it: a given cfg or ucfg replaces both of the model's.
 */
ua_status ua_method_beneath(const ua_model *model, const ua_settings *given, ua_method *method,
                            ua_error *error);
/* Makes the choices that depend on the model, and refuses what it or the other choices rule out. */
ua_status ua_method_settle(ua_method *method, const ua_model_spec *spec, ua_error *error);
/* For a flag that needs the model's velocity without its label or condition too. */
ua_status ua_check_null_branch(const ua_model_spec *spec, const char *flag, ua_error *error);

/* Whether it gives a variance for each element, and with that a score for each sample. */
static inline bool ua_method_has_variance(const ua_method *method)
{
    return method->var_every > 0 || method->kind != UA_METHOD_UAFLOW;
}

/* Whether its score is the spread of several embeddings. */
static inline bool ua_method_embeds(const ua_method *method)
{
    return method->kind == UA_METHOD_GENUNC || method->kind == UA_METHOD_UAFLOW_CLIP;
}

/* For one sample: how often it solves the flow, and how many versions it embeds. */
static inline int64_t ua_method_paths(const ua_method *method)
{
    return method->kind == UA_METHOD_GENUNC ? 1 + method->draws : 1;
}

static inline int64_t ua_method_embeddings(const ua_method *method)
{
    return ua_method_embeds(method) ? method->draws + (method->kind == UA_METHOD_GENUNC) : 0;
}

static inline bool ua_method_uses_laplace(const ua_method *method)
{
    return method->kind == UA_METHOD_BAYESDIFF || method->kind == UA_METHOD_GENUNC;
}

/* A model's default that the method has no use for is passed over, but not what the user has given.
 */
ua_status ua_method_refuse_idle(const ua_method *method, const ua_settings *given, ua_error *error);
/* How many of `count` things are this share of them, rounded up. */
int64_t ua_share_of(double share, int64_t count);

/* What one step of the solver does. */
typedef struct {
    int64_t index;
    double t, next_t;
    double span;       /* h: the time that its variance update covers; 0 if it has none */
    bool has_variance; /* an earlier step has made V more than 0 */
    double pull[2];    /* U-CG's b_t w at each stage */
    double au_weight;  /* of this step in AU's mean over the late steps; 0 before them */
} ua_step_plan;

/* The path runs from `start` to 1. */
ua_step_plan ua_method_step(const ua_method *method, double start, int64_t index);

#endif
