/* QK-norm (Dehghani et al., 2023) and 2-D RoPE (Su et al., 2021), on packed q, k and v. They are
 * one op so that they take one pass over memory. The attributes are its ua_qk_options. */
#include "autodiff/op.h"
#include "autodiff/ops/ops.h"

enum { QKV, GAIN, BIAS, DY }; /* DY is the gradient's; it has an output for each of the others */
enum { Q, K, V, PARTS };

static const ua_op grad_op;

static void shape(ua_graph *g, const ua_node *node, ua_shape *out)
{
    const ua_qk_options *o = node->attributes;
    ua_tensor qkv = node->in[QKV], gain = node->in[GAIN], bias = node->in[BIAS];
    if (!ua_expect(
            g, node, qkv->shape.rank >= 3 && o->heads > 0 && ua_cols(qkv) % (PARTS * o->heads) == 0,
            "[B, tokens, 3 x width], with a width that %lld heads divide", (long long)o->heads))
        return;
    const int64_t size = ua_cols(qkv) / (PARTS * o->heads);
    ua_expect(g, node, size <= UA_MAX_QK_HEAD_SIZE, "heads of at most %d features",
              UA_MAX_QK_HEAD_SIZE);
    ua_expect(g, node, o->grid_width == 0 || size % 4 == 0, "a head size that 4 divides");
    ua_expect(g, node, !gain || ua_shape_equal(gain->shape, UA_SHAPE(2 * size)),
              "a gain [2 x head size]");
    ua_expect(g, node, !bias || ua_shape_equal(bias->shape, ua_shape_of(gain)),
              "a bias of the gain's shape");
    out[0] = qkv->shape;
}

static ua_qk_norm_rope_args arguments(const ua_call *call)
{
    const ua_qk_options *o = call->node->attributes;
    ua_tensor qkv = call->node->out[0];
    return (ua_qk_norm_rope_args){.batch = qkv->shape.dim[0],
                                  .tokens = ua_rows(qkv) / qkv->shape.dim[0],
                                  .heads = o->heads,
                                  .head_size = ua_cols(qkv) / (PARTS * o->heads),
                                  .tangents = call->node->tangents,
                                  .eps = o->eps,
                                  .rms = o->rms,
                                  .grid_width = o->grid_width,
                                  .prefix = o->prefix,
                                  .x = call->in[QKV],
                                  .gain = call->in[GAIN].data,
                                  .bias = call->in[BIAS].data};
}

static void value(const ua_call *call)
{
    ua_qk_norm_rope_args args = arguments(call);
    args.y = call->out[0];
    call->device->kernels->qk_norm_rope(call->device, &args);
}

/* A rotation alone is linear, so its input need not be kept. */
static void vjp(ua_graph *g, ua_backward *pass)
{
    const ua_node *node = pass->node;
    ua_tensor gain = node->in[GAIN];
    ua_node grad = {&grad_op,
                    {gain ? node->in[QKV] : NULL, gain, [DY] = pass->d_out[0]},
                    .attributes = node->attributes};
    const ua_node *added = ua_graph_add(g, grad, 0);
    for (int i = QKV; i <= BIAS; i++)
        pass->d_in[i] = added->out[i];
}

/* For tangents of the gain or the bias: the norms as layer norms of their own. */
static ua_tensor unfused(ua_graph *g, const ua_node *node)
{
    const ua_qk_options *o = node->attributes;
    ua_tensor gain = node->in[GAIN], bias = node->in[BIAS], parts[PARTS], scales[2], shifts[2];
    const int64_t size = ua_count(gain) / 2;
    ua_split(g, node->in[QKV], -1, PARTS, parts);
    ua_split(g, ua_affine(g, gain, 1, -1), 0, 2, scales);
    ua_split(g, bias ? bias : ua_constant_like(g, gain, 0), 0, 2, shifts);
    for (int part = Q; part <= K; part++) {
        ua_tensor h = ua_reshape(g, parts[part], UA_SHAPE(ua_count(parts[part]) / size, size));
        h = (o->rms ? ua_rms_norm : ua_layer_norm)(g, h, scales[part], shifts[part], o->eps);
        parts[part] = ua_reshape(g, h, ua_shape_of(parts[V]));
    }
    return ua_qk_norm_rope(g, ua_concat(g, parts, PARTS, -1), NULL, NULL, *o);
}

static const ua_op qk_op = {
    .name = "qk_norm_rope",
    .shape = shape,
    .value = value,
    .vjp = vjp,
    .jvp = ua_jvp_stacked,
    .unfused = unfused,
    .required = UA_BIT(QKV),
    .stacked_inputs = UA_BIT(QKV),
    .stacked_outputs = UA_BIT(0),
    .any_inputs = UA_BIT(QKV),
    .any_outputs = UA_BIT(0),
};

ua_tensor ua_qk_norm_rope(ua_graph *g, ua_tensor qkv, ua_tensor gain, ua_tensor bias,
                          ua_qk_options options)
{
    if (!gain && !bias && options.grid_width == 0)
        return qkv;
    ua_node node = {&qk_op, {qkv, gain, bias}, .attributes = &options};
    return ua_graph_add(g, node, sizeof options)->out[0];
}

bool ua_is_qk_norm(const ua_node *node)
{
    return node->op == &qk_op && node->in[GAIN];
}

static void grad_shape(ua_graph *g, const ua_node *node, ua_shape *out)
{
    (void)g;
    out[QKV] = node->in[DY]->shape;
    out[GAIN] = out[BIAS] = ua_shape_of(node->in[GAIN]);
}

static void grad_value(const ua_call *call)
{
    ua_qk_norm_rope_args args = arguments(call);
    args.y = call->in[DY];
    args.dx = call->out[QKV];
    args.d_gain = call->out[GAIN].data;
    args.d_bias = call->out[BIAS].data;
    call->device->kernels->qk_norm_rope_grad(call->device, &args);
}

static const ua_op grad_op = {
    .name = "qk_norm_rope_grad",
    .shape = grad_shape,
    .value = grad_value,
    .required = UA_BIT(DY),
    .optional_outputs = UA_BIT(GAIN) | UA_BIT(BIAS),
    .any_inputs = UA_BIT(QKV) | UA_BIT(DY),
    .any_outputs = UA_BIT(QKV),
};
