/* Group normalisation, fused with its affine map, a sample's scale and shift, and an activation. */
#include "autodiff/op.h"
#include "autodiff/ops/ops.h"

enum { X, GAMMA, BETA, SCALE, SHIFT };
enum { STATS = 5, DY, DX_PLUS, DX_PLUS_TOO }; /* the gradient's further inputs */
enum { OUT_STATS = 1, OUT_WORK = 5, OUT_REST, OUT_COPY, OUT_SUMS };

typedef struct {
    ua_group_norm_options options;
    unsigned wanted; /* of the gradient: the inputs that it has outputs for */
} norm_attributes;

static const ua_op grad_op;

static ua_shape work_shape(const ua_node *node)
{
    return UA_SHAPE(node->in[X]->shape.dim[0],
                    ua_group_norm_work(ua_cols(node->in[X]), node->tangents));
}

static void shape(ua_graph *g, const ua_node *node, ua_shape *out)
{
    ua_tensor x = node->in[X], scale = node->in[SCALE];
    const int64_t groups = ((const norm_attributes *)node->attributes)->options.groups;
    const int64_t batch = x->shape.dim[0], channels = ua_cols(x);
    ua_expect(g, node, x->shape.rank >= 2 && groups > 0 && channels % groups == 0,
              "[B, ..., C], with channels that %lld groups divide", (long long)groups);
    ua_expect(g, node,
              ua_count(node->in[GAMMA]) == channels && ua_count(node->in[BETA]) == channels,
              "a gamma and a beta for each channel");
    ua_expect(g, node,
              ua_shape_equal(ua_shape_of(scale), ua_shape_of(node->in[SHIFT])) &&
                  (!scale || (ua_cols(scale) == channels &&
                              (ua_rows(scale) == batch || ua_rows(scale) == 1))),
              "a scale and a shift [B, C] or [1, C]");
    out[0] = x->shape;
    out[OUT_STATS] = UA_SHAPE(batch, groups, 2);
    out[OUT_WORK] = work_shape(node);
}

static ua_group_norm_args shared_arguments(const ua_call *call)
{
    const ua_node *node = call->node;
    const ua_group_norm_options *options = &((const norm_attributes *)node->attributes)->options;
    const int64_t batch = node->in[X]->shape.dim[0];
    return (ua_group_norm_args){.batch = batch,
                                .pixels = ua_rows(node->in[X]) / batch,
                                .channels = ua_cols(node->in[X]),
                                .groups = options->groups,
                                .tangents = node->tangents,
                                .eps = options->eps,
                                .activation = options->activation,
                                .x = call->in[X],
                                .gamma = call->in[GAMMA].data,
                                .beta = call->in[BETA].data,
                                .scale = call->in[SCALE].data,
                                .shift = call->in[SHIFT].data,
                                .scale_rows = ua_rows(node->in[SCALE]),
                                .work = call->out[OUT_WORK].data};
}

static void value(const ua_call *call)
{
    ua_group_norm_args args = shared_arguments(call);
    args.y = call->out[0];
    args.stats = call->out[OUT_STATS].data;
    call->device->kernels->group_norm(call->device, &args);
}

static void vjp(ua_graph *g, ua_backward *pass)
{
    norm_attributes attributes = *(const norm_attributes *)pass->node->attributes;
    attributes.wanted = pass->wanted;
    ua_node grad = {&grad_op, .attributes = &attributes};
    memcpy(grad.in, pass->node->in, sizeof grad.in);
    grad.in[STATS] = pass->node->out[OUT_STATS];
    grad.in[DY] = pass->d_out[0];
    const ua_node *added = ua_graph_add(g, grad, sizeof attributes);
    for (int i = X; i <= SHIFT; i++)
        pass->d_in[i] = added->out[i];
}

/* Takes the last affine map out of the kernel: the scale and shift, or else gamma and beta. */
static ua_tensor unfused(ua_graph *g, const ua_node *node)
{
    const ua_group_norm_options options = ((const norm_attributes *)node->attributes)->options;
    ua_tensor gamma = node->in[GAMMA], beta = node->in[BETA], scale, shift;
    if (node->in[SCALE]) {
        scale = ua_affine(g, node->in[SCALE], 1, 1);
        shift = node->in[SHIFT];
    } else {
        scale = ua_reshape(g, gamma, UA_SHAPE(ua_count(gamma)));
        shift = ua_reshape(g, beta, UA_SHAPE(ua_count(beta)));
        gamma = ua_constant_like(g, gamma, 1);
        beta = ua_constant_like(g, beta, 0);
    }
    ua_tensor y = ua_group_norm(g, node->in[X], gamma, beta, NULL, NULL,
                                (ua_group_norm_options){options.groups, options.eps, UA_ACT_NONE});
    return ua_activation_of(g, ua_film(g, y, scale, shift), options.activation);
}

static const ua_op group_norm_op = {
    .name = "group_norm",
    .shape = shape,
    .value = value,
    .vjp = vjp,
    .jvp = ua_jvp_stacked,
    .unfused = unfused,
    .required = UA_BIT(X) | UA_BIT(GAMMA) | UA_BIT(BETA),
    .stacked_inputs = UA_BIT(X),
    .stacked_outputs = UA_BIT(0),
    .any_inputs = UA_BIT(X),
    .any_outputs = UA_BIT(0),
};

ua_tensor ua_group_norm(ua_graph *g, ua_tensor x, ua_tensor gamma, ua_tensor beta, ua_tensor scale,
                        ua_tensor shift, ua_group_norm_options options)
{
    ua_node node = {&group_norm_op,
                    {x, gamma, beta, scale, shift},
                    .attributes = &(norm_attributes){.options = options}};
    return ua_graph_add(g, node, sizeof(norm_attributes))->out[0];
}

static void grad_shape(ua_graph *g, const ua_node *node, ua_shape *out)
{
    (void)g;
    const unsigned wanted = ((const norm_attributes *)node->attributes)->wanted;
    out[X] = node->in[X]->shape;
    for (int pair = GAMMA; pair <= SCALE; pair += 2) /* the kernel writes both or neither */
        if (wanted & (UA_BIT(pair) | UA_BIT(pair + 1))) {
            out[pair] = node->in[pair]->shape;
            out[pair + 1] = node->in[pair + 1]->shape;
        }
    out[OUT_WORK] = work_shape(node);
}

static void grad_value(const ua_call *call)
{
    ua_group_norm_args args = shared_arguments(call);
    args.stats = call->in[STATS].data;
    args.dy = call->in[DY];
    args.dx_plus = call->in[DX_PLUS];
    args.dx_plus_too = call->in[DX_PLUS_TOO].data;
    args.dx = call->out[X];
    args.d_gamma = call->out[GAMMA].data;
    args.d_beta = call->out[BETA].data;
    args.d_scale = call->out[SCALE].data;
    args.d_shift = call->out[SHIFT].data;
    args.rest = call->out[OUT_REST];
    args.rest_channels = args.channels - ua_cols(call->node->out[X]);
    args.copy = call->out[OUT_COPY];
    args.sums = call->out[OUT_SUMS].data;
    call->device->kernels->group_norm_grad(call->device, &args);
}

static const ua_op grad_op = {
    .name = "group_norm_grad",
    .shape = grad_shape,
    .value = grad_value,
    .required = UA_BIT(DY),
    .any_inputs = UA_BIT(X) | UA_BIT(DY),
    .any_outputs = UA_BIT(X),
    .addend = DX_PLUS,
    .side = {.rest = OUT_REST, .copy = OUT_COPY, .sums = OUT_SUMS, .second_addend = DX_PLUS_TOO},
};
