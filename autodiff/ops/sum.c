/* Sums along a middle axis, as losses and the gradients of repeated operands need. */
#include "autodiff/op.h"
#include "autodiff/ops/ops.h"

typedef struct {
    int64_t outer;
    ua_shape result;
} summation;

enum { X, TIMES };

static void shape(ua_graph *g, const ua_node *node, ua_shape *out)
{
    const summation *sum = node->attributes;
    const int64_t sums = ua_shape_count(sum->result);
    ua_expect(g, node,
              sum->outer > 0 && sums > 0 && sums % sum->outer == 0 &&
                  ua_count(node->in[X]) % sums == 0 &&
                  (!node->in[TIMES] || ua_count(node->in[TIMES]) == ua_count(node->in[X])),
              "[outer, count, inner] elements, for a result [outer, inner]");
    out[0] = sum->result;
}

static void value(const ua_call *call)
{
    const int64_t outer = ((const summation *)call->node->attributes)->outer,
                  sums = ua_count(call->node->out[0]);
    ua_reduce_args args = {(1 + call->node->tangents) * outer,
                           ua_count(call->node->in[X]) / sums,
                           sums / outer,
                           call->in[X],
                           call->in[TIMES],
                           call->out[0].data};
    call->device->kernels->reduce(call->device, &args);
}

static void vjp(ua_graph *g, ua_backward *pass)
{
    ua_tensor x = pass->node->in[X], times = pass->node->in[TIMES], dy = pass->d_out[0];
    const int64_t outer = ((const summation *)pass->node->attributes)->outer,
                  inner = ua_count(dy) / outer;
    dy = ua_repeat_rows(g, ua_reshape(g, dy, UA_SHAPE(outer, inner)),
                        UA_SHAPE(ua_count(x) / inner, inner));
    pass->d_in[X] = ua_reshape(g, dy, x->shape);
    if (times) {
        pass->d_in[TIMES] = ua_reshape(g, ua_multiply(g, pass->d_in[X], x), times->shape);
        pass->d_in[X] = ua_multiply(g, pass->d_in[X], ua_reshape(g, times, x->shape));
    }
}

static const ua_node *jvp(ua_graph *g, const ua_node *node, ua_tensor *in, unsigned dual,
                          int tangents)
{
    return in[TIMES] ? NULL : ua_jvp_stacked(g, node, in, dual, tangents);
}

static ua_tensor unfused(ua_graph *g, const ua_node *node)
{
    const summation *sum = node->attributes;
    ua_tensor x = node->in[X], times = ua_reshape(g, node->in[TIMES], x->shape);
    return ua_sum(g, ua_multiply(g, x, times), NULL, sum->outer, sum->result);
}

static const ua_op sum_op = {
    .name = "sum",
    .shape = shape,
    .value = value,
    .vjp = vjp,
    .jvp = jvp,
    .unfused = unfused,
    .required = UA_BIT(X),
    .stacked_inputs = UA_BIT(X),
    .stacked_outputs = UA_BIT(0),
    .any_inputs = UA_BIT(X) | UA_BIT(TIMES),
};

ua_tensor ua_sum(ua_graph *g, ua_tensor x, ua_tensor times, int64_t outer, ua_shape result)
{
    ua_node node = {&sum_op, {x, times}, .attributes = &(summation){outer, result}};
    return ua_graph_add(g, node, sizeof(summation))->out[0];
}

int64_t ua_groups_summed(const ua_node *node)
{
    return node->op == &sum_op ? ((const summation *)node->attributes)->outer : 0;
}
