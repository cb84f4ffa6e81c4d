/* Variance rules: how the variance V of each element is updated when x takes a step
 * (docs/method.md). `euler` is the paper's rule, and works with every solver. All add the model's
 * own variance, and a covariance term from Hutchinson's diagonal estimator. Its probes are v =
 * sqrt(V) r, for a Rademacher vector r. Under an SDE, sigma and J are those of the drift, and the
 * injected noise adds nothing: it is no uncertainty of the model. */
#ifndef UA_FLOW_VARIANCE_H
#define UA_FLOW_VARIANCE_H

#include "flow/state.h"

typedef enum { UA_COV_JVP, UA_COV_NONE, UA_COV_MC } ua_covariance;
extern const char *const ua_covariance_names[];

typedef struct ua_variance_rule ua_variance_rule;

/* One update of V, after the solver's stages and before x moves. */
typedef struct {
    const ua_variance_rule *rule;
    ua_covariance cov;
    int64_t probes, mean_variance; /* draws for the covariance, and for Var(u(x)) */
    ua_recorder *recorder;
    const ua_flow_state *state;
    ua_step_plan step;
} ua_variance_update;

struct ua_variance_rule {
    /* Adds some probes' part of the change to V, by ua_add_probe_mean. It may overwrite them. */
    void (*add_covariance)(const ua_variance_update *update, ua_slot v, ua_slot jv);
    /* Optional: adds the later stages' sigma terms. It returns c, and the first stage then adds (c
     * h sigma)^2.
     */
    double (*add_later_stages)(const ua_variance_update *update);
    /* Optional: the one solver that it is derived for. A last step by Euler's method then takes the
     * paper's rule. */
    const ua_solver *solver;
    bool reads_last_stage;    /* its point and sigma; it may then use state->spare_tangents */
    bool replaces_variance;   /* the covariance term includes the old V */
    bool takes_mean_variance; /* h^2 Var(u(x)) may be added to it */
};

#define UA_VARIANCE_RULES(X)                                                                       \
    X(UA_RULE_EULER, "euler", ua_euler_rule)                                                       \
    X(UA_RULE_SQUARED, "squared", ua_squared_rule)                                                 \
    X(UA_RULE_HEUN2, "heun2", ua_heun2_rule)
UA_DECLARE_REGISTRY(UA_VARIANCE_RULES, ua_variance_rule_kind, ua_variance_rule, ua_variance_rules,
                    ua_variance_rule_names);

/* Draws the first probes, so that their J v can share the first stage's forward pass. Returns what
 * that pass must then compute. */
unsigned ua_begin_variance_update(const ua_variance_update *update);
void ua_finish_variance_update(const ua_variance_update *update);

/* For rules. state->v.change += weight / probes * sum_s a[s] * b[s], over the current probes s. */
void ua_add_probe_mean(const ua_variance_update *update, double weight, ua_slot a, ua_slot b);
/* The field's directions = sqrt(variance) r, starting at probe number `first`. */
void ua_draw_probes(const ua_variance_update *update, ua_purpose purpose, ua_slot variance,
                    int64_t first);

#endif
