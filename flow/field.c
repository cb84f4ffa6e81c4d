#include "flow/field.h"

#include "autodiff/transforms.h"
#include "flow/guidance/ucg.h"

void ua_guided_field_plan(ua_guided_field *f)
{
    const int64_t batch = f->shape.dim[0], count = ua_shape_count(f->shape);
    ua_slot *const whole[] = {&f->x, &f->u, &f->sigma, &f->gradient};
    for (int i = 0; i < UA_COUNT(whole); i++)
        *whole[i] = ua_engine_buffer(f->engine, count);
    f->t = ua_engine_buffer(f->engine, ua_time_width(f->flow));
    f->y = ua_engine_buffer(f->engine, ua_branches_of(f) * batch);
    f->lambda = ua_engine_buffer(f->engine, batch);
    f->directions = ua_engine_buffer(f->engine, f->tangents * count);
    f->jvp = ua_engine_buffer(f->engine, f->tangents * count);
    if (f->build_variance)
        f->u_variance = ua_engine_buffer(f->engine, count);
    if (f->shows_branches)
        f->log_sigma = ua_engine_buffer(f->engine, ua_branches_of(f) * count);
}

static ua_guided_tensors guide(ua_graph *g, const ua_guided_field *f, ua_velocity branches,
                               unsigned wants)
{
    const ua_guidance_rule *rule = f->guidance.rule;
    const bool reads_sigma = (rule && rule->needs_sigma) || wants & UA_WANT_UCG ||
                             (wants & UA_WANT_SIGMA && !f->build_variance);
    ua_tensor log_sigma = reads_sigma ? branches.log_sigma : NULL;
    if (rule)
        return rule->combine(g, branches.u, log_sigma, f->guidance);
    if (!reads_sigma && !(wants & UA_WANT_SIGMA))
        return (ua_guided_tensors){.u = branches.u};
    return ua_guide(g, branches.u, log_sigma,
                    (ua_guide_options){1, .function = f->guidance.ucg_function});
}

/* The last layer is linear, so it makes the guided velocity from features guided alike. */
static ua_tensor guided_features(ua_graph *g, ua_tensor features, ua_tensor lambda)
{
    ua_tensor of[2];
    ua_split(g, features, 0, 2, of);
    return ua_add(g, of[0], ua_scale_rows(g, ua_subtract(g, of[0], of[1]), lambda));
}

static void output_sigma(ua_graph *g, const ua_guided_field *f, ua_velocity branches,
                         ua_guided_tensors guided)
{
    ua_output(g, guided.lambda, f->lambda);
    if (f->shows_branches)
        ua_output(g, branches.log_sigma, f->log_sigma);
    if (f->build_variance) {
        if (f->guidance.rule)
            branches.features = guided_features(g, branches.features, guided.lambda);
        ua_output(g, f->build_variance(g, f->context, branches), f->u_variance);
    } else if (guided.sigma) {
        ua_output(g, guided.sigma, f->sigma);
    }
}

ua_status ua_guided_field_compile(ua_guided_field *f, unsigned wants, ua_error *error)
{
    if (f->programs[wants])
        return UA_OK;
    ua_graph *g;
    UA_TRY(ua_engine_graph(f->engine, &g, error));
    ua_tensor x = ua_feed(g, f->x, UA_F32, f->shape);
    const ua_field_inputs at = {
        .x = f->guidance.rule ? ua_concat(g, (ua_tensor[]){x, x}, 2, 0) : x,
        .t = ua_feed(g, f->t, UA_F32, ua_time_shape(f->flow, 1)),
        .y = ua_feed(g, f->y, UA_I32, UA_SHAPE(ua_branches_of(f) * f->shape.dim[0])),
        .condition =
            f->condition.region ? ua_feed(g, f->condition, UA_F32, f->condition_shape) : NULL};
    const ua_velocity branches = f->build(g, f->context, at);
    const ua_guided_tensors guided = guide(g, f, branches, wants);

    if (wants & UA_WANT_VJP) {
        ua_tensor gradient,
            w = ua_subtract(g, guided.u, ua_feed(g, f->directions, UA_F32, f->shape));
        ua_vjp(g, (ua_vjp_request){1, &guided.u, &w, 1, &x, UA_RECOMPUTE_NOTHING}, &gradient);
        ua_output(g, gradient, f->gradient);
    } else if (wants & UA_WANT_UCG) {
        ua_output(g, ua_ucg_gradient(g, x, branches.log_sigma, guided), f->gradient);
    }
    if (wants & UA_WANT_JVP) {
        ua_tensor directions =
            ua_feed(g, f->directions, UA_F32, ua_shape_batched(f->tangents, f->shape));
        ua_output(g, ua_jvp(g, guided.u, x, directions), f->jvp);
    }
    if (wants & UA_WANT_SIGMA)
        output_sigma(g, f, branches, guided);
    ua_output(g, guided.u, f->u);
    return ua_engine_compile(f->engine, g, &f->programs[wants], error);
}
