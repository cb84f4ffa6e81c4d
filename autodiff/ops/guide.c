/* Classifier-free guidance of a network's branches, and the seed of U-CG's backward pass. lambda is
 * a constant to both derivatives, and only the guided u has them. */
#include "autodiff/op.h"
#include "autodiff/ops/ops.h"

enum { U, LOG_SIGMA };
enum { GUIDED_U, SIGMA, LAMBDA, D_LOG_SIGMA };

static void shape(ua_graph *g, const ua_node *node, ua_shape *out)
{
    const ua_guide_options *options = node->attributes;
    ua_shape u = node->in[U]->shape;
    ua_tensor log_sigma = node->in[LOG_SIGMA];
    ua_expect(g, node, log_sigma ? ua_shape_equal(log_sigma->shape, u) : !options->adaptive,
              "log sigma of the velocity's shape");
    if (!ua_expect(g, node, options->branches == 1 || (options->branches == 2 && u.dim[0] % 2 == 0),
                   "one or two branches"))
        return;
    u.dim[0] /= options->branches;
    out[GUIDED_U] = u;
    out[LAMBDA] = UA_SHAPE(u.dim[0]);
    if (log_sigma) {
        out[SIGMA] = u;
        out[D_LOG_SIGMA] = log_sigma->shape;
    }
}

static void value(const ua_call *call)
{
    const ua_guide_options *options = call->node->attributes;
    ua_tensor guided = call->node->out[GUIDED_U];
    ua_guide_args args = {
        .batch = guided->shape.dim[0],
        .size = ua_count(guided) / guided->shape.dim[0],
        .tangents = call->node->tangents,
        .branches = options->branches,
        .adaptive = options->adaptive,
        .scale = options->scale,
        .branch_u = call->in[U].data,
        .log_sigma = call->in[LOG_SIGMA].data,
        .u = call->out[GUIDED_U].data,
        .sigma = call->out[SIGMA].data,
        .lambda = call->out[LAMBDA].data,
        .function = options->function,
        .d_log_sigma = call->out[D_LOG_SIGMA].data,
    };
    call->device->kernels->guide(call->device, &args);
}

/* The transpose of guidance: [(1 + lambda) w, -lambda w]. */
static void vjp(ua_graph *g, ua_backward *pass)
{
    ua_tensor w = pass->d_in[U] = pass->d_out[GUIDED_U];
    for (int i = SIGMA; i <= D_LOG_SIGMA; i++)
        if (pass->d_out[i])
            ua_graph_fail(g, "guide has no VJP for its output %d", i);
    if (((const ua_guide_options *)pass->node->attributes)->branches == 1)
        return;
    ua_tensor more = ua_scale_rows(g, w, pass->node->out[LAMBDA]);
    pass->d_in[U] =
        ua_concat(g, (ua_tensor[]){ua_add(g, w, more), ua_affine(g, more, -1, 0)}, 2, 0);
}

static const ua_op guide_op = {
    .name = "guide",
    .shape = shape,
    .value = value,
    .vjp = vjp,
    .jvp = ua_jvp_stacked,
    .required = UA_BIT(U),
    .constants = UA_BIT(LOG_SIGMA),
    .stacked_inputs = UA_BIT(U),
    .stacked_outputs = UA_BIT(GUIDED_U),
    .optional_outputs = UA_BIT(SIGMA) | UA_BIT(LAMBDA) | UA_BIT(D_LOG_SIGMA),
};

ua_guided_tensors ua_guide(ua_graph *g, ua_tensor u, ua_tensor log_sigma, ua_guide_options options)
{
    ua_node node = {&guide_op, {u, log_sigma}, .attributes = &options};
    const ua_tensor *out = ua_graph_add(g, node, sizeof options)->out;
    return (ua_guided_tensors){out[GUIDED_U], out[SIGMA], out[LAMBDA], out[D_LOG_SIGMA]};
}
