#include "sample/field.h"

#include "autodiff/transforms.h"
#include "nn/models/encoder.h"

ua_velocity ua_network_field(ua_graph *g, const void *context, ua_network_inputs at)
{
    return ua_network_velocity(g, context, at);
}

ua_tensor ua_network_code(ua_graph *g, const void *context, ua_tensor conditions)
{
    return ua_encode_condition(g, context, conditions, NULL);
}

void ua_guided_field_plan(ua_guided_field *f)
{
    const int64_t batch = f->shape.dim[0], count = ua_shape_count(f->shape);
    ua_slot *const whole[] = {&f->x, &f->u, &f->sigma, &f->pull};
    for (int i = 0; i < UA_COUNT(whole); i++)
        *whole[i] = ua_engine_buffer(f->engine, count);
    f->t = ua_engine_buffer(f->engine, 1);
    f->y = ua_engine_buffer(f->engine, f->guide.branches * batch);
    f->lambda = ua_engine_buffer(f->engine, batch);
    f->directions = ua_engine_buffer(f->engine, f->lanes * count);
    f->jvp = ua_engine_buffer(f->engine, f->lanes * count);
    if (f->build_variance)
        f->spread = ua_engine_buffer(f->engine, count);
    if (f->shows_branches)
        f->log_sigma = ua_engine_buffer(f->engine, f->guide.branches * count);
}

/* lambda [B] times x [B, ...]. */
static ua_tensor times_lambda(ua_graph *g, ua_tensor lambda, ua_tensor x)
{
    const ua_shape shape = ua_shape_of(x);
    ua_tensor column = ua_reshape(g, x, UA_SHAPE(ua_shape_count(shape), 1));
    return ua_reshape(g, ua_gate(g, column, ua_reshape(g, lambda, UA_SHAPE(shape.dim[0], 1))),
                      shape);
}

/* The last layer is linear, so it makes the guided velocity from features guided alike. */
static ua_tensor guided_features(ua_graph *g, ua_tensor features, ua_tensor lambda)
{
    ua_tensor of[2];
    ua_split(g, features, 0, 2, of);
    return ua_add(g, of[0], times_lambda(g, lambda, ua_add(g, of[0], ua_affine(g, of[1], -1, 0))));
}

/* The transpose of guidance: [(1 + lambda) w, -lambda w]. */
static ua_tensor branch_cotangents(ua_graph *g, ua_tensor w, ua_tensor lambda)
{
    ua_tensor more = times_lambda(g, lambda, w);
    return ua_concat(g, (ua_tensor[]){ua_add(g, w, more), ua_affine(g, more, -1, 0)}, 2, 0);
}

typedef struct {
    ua_tensor x;
    ua_velocity branches;
    ua_guided_tensors guided;
} forward_pass;

static void output_pull(ua_graph *g, const ua_guided_field *f, forward_pass p, bool of_velocity)
{
    ua_tensor of = p.branches.log_sigma, cotangent = p.guided.d_log_sigma, pull;
    if (of_velocity) {
        of = p.branches.u;
        cotangent =
            ua_add(g, p.guided.u, ua_affine(g, ua_feed(g, f->directions, UA_F32, f->shape), -1, 0));
        if (f->guide.branches > 1)
            cotangent = branch_cotangents(g, cotangent, p.guided.lambda);
    }
    ua_vjp(g, (ua_vjp_request){1, &of, &cotangent, 1, &p.x, UA_RECOMPUTE_NOTHING}, &pull);
    ua_output(g, pull, f->pull);
}

static void output_noise(ua_graph *g, const ua_guided_field *f, forward_pass p)
{
    ua_output(g, p.guided.lambda, f->lambda);
    if (f->shows_branches)
        ua_output(g, p.branches.log_sigma, f->log_sigma);
    if (f->build_variance) {
        if (f->guide.branches > 1)
            p.branches.features = guided_features(g, p.branches.features, p.guided.lambda);
        ua_output(g, f->build_variance(g, f->context, p.branches), f->spread);
    } else if (p.guided.sigma) {
        ua_output(g, p.guided.sigma, f->sigma);
    }
}

ua_status ua_guided_field_compile(ua_guided_field *f, unsigned wants, ua_error *error)
{
    if (f->programs[wants])
        return UA_OK;
    ua_graph *g;
    UA_TRY(ua_engine_graph(f->engine, &g, error));
    const int branches = f->guide.branches;
    ua_tensor x = ua_feed(g, f->x, UA_F32, f->shape);
    const ua_network_inputs at = {
        .x = branches == 1 ? x : ua_concat(g, (ua_tensor[]){x, x}, 2, 0),
        .t = ua_feed(g, f->t, UA_F32, UA_SHAPE(1)),
        .y = ua_feed(g, f->y, UA_I32, UA_SHAPE(branches * f->shape.dim[0])),
        .condition = f->code.region ? ua_feed(g, f->code, UA_F32, f->code_shape) : NULL};
    forward_pass p = {x, .branches = f->build(g, f->context, at)};

    const bool reads_sigma =
        f->guide.adaptive || wants & UA_WANT_PULL || (wants & UA_WANT_NOISE && !f->build_variance);
    p.guided.u = p.branches.u;
    if (branches > 1 || reads_sigma || wants & UA_WANT_NOISE)
        p.guided = ua_guide(g, p.branches.u, reads_sigma ? p.branches.log_sigma : NULL, f->guide);
    if (wants & (UA_WANT_PULL | UA_WANT_VJP))
        output_pull(g, f, p, wants & UA_WANT_VJP);
    if (wants & UA_WANT_JVP) {
        ua_tensor directions =
            ua_feed(g, f->directions, UA_F32, ua_shape_batched(f->lanes, f->shape));
        ua_output(g, ua_jvp(g, p.guided.u, x, directions), f->jvp);
    }
    if (wants & UA_WANT_NOISE)
        output_noise(g, f, p);
    ua_output(g, p.guided.u, f->u);
    return ua_engine_compile(f->engine, g, &f->programs[wants], error);
}
