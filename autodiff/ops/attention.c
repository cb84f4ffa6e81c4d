/* Multi-head self-attention on packed q, k and v. The attribute is the number of heads. */
#include "autodiff/op.h"
#include "autodiff/ops/ops.h"

enum { QKV, OUT, LOG_SUMS, D_OUT }; /* the gradient's inputs */

static const ua_op grad_op;

static ua_attention_args sizes_of(const ua_node *node)
{
    ua_tensor qkv = node->in[QKV];
    const int64_t heads = *(const int64_t *)node->attributes, batch = qkv->shape.dim[0];
    return (ua_attention_args){batch, ua_rows(qkv) / batch, heads, ua_cols(qkv) / (3 * heads),
                               .tangents = node->tangents};
}

static void shape(ua_graph *g, const ua_node *node, ua_shape *out)
{
    ua_tensor qkv = node->in[QKV];
    const int64_t heads = *(const int64_t *)node->attributes;
    if (!ua_expect(g, node, qkv->shape.rank >= 3 && heads > 0 && ua_cols(qkv) % (3 * heads) == 0,
                   "[B, tokens, 3 x width], with a width that %lld heads divide", (long long)heads))
        return;
    ua_attention_args sizes = sizes_of(node);
    out[0] = ua_shape_with_cols(qkv->shape, ua_cols(qkv) / 3);
    out[1] = UA_SHAPE(sizes.batch, heads, sizes.tokens);
}

static ua_attention_args arguments(const ua_call *call)
{
    ua_attention_args args = sizes_of(call->node);
    const bool backward = call->node->op == &grad_op;
    args.qkv = call->in[QKV];
    args.out = backward ? call->in[OUT] : call->out[0];
    args.log_sums = backward ? call->in[LOG_SUMS].data : call->out[1].data;
    if (backward) {
        args.d_out = call->in[D_OUT];
        args.d_qkv = call->out[0];
        args.work = call->out[1].data;
    }
    return args;
}

static void value(const ua_call *call)
{
    ua_attention_args args = arguments(call);
    call->device->kernels->attention(call->device, &args);
}

static void vjp(ua_graph *g, ua_backward *pass)
{
    const ua_node *node = pass->node;
    ua_node grad = {&grad_op,
                    {node->in[QKV], node->out[0], node->out[1], pass->d_out[0]},
                    .attributes = node->attributes};
    pass->d_in[QKV] = ua_graph_add(g, grad, 0)->out[0];
}

/* Two matmuls forward, and four backward: computing the scores again is not counted. */
static double flops(const ua_node *node)
{
    ua_attention_args a = sizes_of(node);
    return (node->op == &grad_op ? 8.0 : 4.0) * (double)(a.batch * a.heads * a.head_size) *
           (double)a.tokens * (double)a.tokens;
}

static ua_packing plan(const ua_call *call)
{
    ua_attention_args args = arguments(call);
    call->device->kernels->attention_plan(call->device, &args);
    return (ua_packing){0};
}

static const ua_op attention_op = {
    .name = "attention",
    .shape = shape,
    .value = value,
    .vjp = vjp,
    .jvp = ua_jvp_stacked, /* the forward kernel computes the tangents too */
    .flops = flops,
    .plan = plan,
    .required = UA_BIT(QKV),
    .stacked_inputs = UA_BIT(QKV),
    .stacked_outputs = UA_BIT(0),
    .optional_outputs = UA_BIT(1),
    .bf16_inputs = UA_BIT(QKV),
    .bf16_outputs = UA_BIT(0),
    .between_tokens = true,
};

ua_tensor ua_attention(ua_graph *g, ua_tensor qkv, int64_t heads)
{
    return ua_graph_add(g, (ua_node){&attention_op, {qkv}, .attributes = &heads}, sizeof heads)
        ->out[0];
}

static void grad_shape(ua_graph *g, const ua_node *node, ua_shape *out)
{
    (void)g;
    out[0] = node->in[QKV]->shape;
    out[1] = node->in[LOG_SUMS]->shape; /* the kernel's work */
}

static void grad_value(const ua_call *call)
{
    ua_attention_args args = arguments(call);
    call->device->kernels->attention_grad(call->device, &args);
}

static const ua_op grad_op = {
    .name = "attention_grad",
    .shape = grad_shape,
    .value = grad_value,
    .flops = flops,
    .plan = plan,
    .required = UA_BIT(D_OUT),
    .bf16_inputs = UA_BIT(QKV) | UA_BIT(OUT) | UA_BIT(D_OUT),
    .bf16_outputs = UA_BIT(0),
    .between_tokens = true,
};
