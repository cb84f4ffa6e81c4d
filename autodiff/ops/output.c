/* How results leave a graph. */
#include "autodiff/op.h"
#include "autodiff/ops/ops.h"

typedef struct {
    ua_slot slot;
    bool added;
} destination;

static void shape(ua_graph *g, const ua_node *node, ua_shape *out)
{
    (void)out;
    ua_expect(g, node, node->in[0]->type == UA_F32, "a real tensor");
}

static void value(const ua_call *call)
{
    const destination *to = call->node->attributes;
    const int64_t count = ua_count(call->node->in[0]);
    float *data = ua_slot_data(to->slot);
    ua_mix_args sum = {count, 2, {{.x = data}, {.x = call->in[0].data}}, data};
    if (to->added)
        call->device->kernels->mix(call->device, &sum);
    else
        call->device->runtime->copy(call->device, data, call->in[0].data,
                                    count * (int64_t)sizeof(float));
}

static const ua_op output_op = {
    .name = "output",
    .shape = shape,
    .value = value,
    .required = UA_BIT(0),
    .is_output = true,
};

static void add_output(ua_graph *g, ua_tensor x, destination to)
{
    ua_graph_add(g, (ua_node){&output_op, {x}, .attributes = &to}, sizeof to);
}

void ua_output(ua_graph *g, ua_tensor x, ua_slot slot)
{
    add_output(g, x, (destination){slot, false});
}

void ua_output_added(ua_graph *g, ua_tensor x, ua_slot slot)
{
    add_output(g, x, (destination){slot, true});
}

ua_slot ua_destination_of(const ua_node *node)
{
    return node->op == &output_op ? ((const destination *)node->attributes)->slot : (ua_slot){0};
}

ua_slot ua_copied_to(const ua_node *node)
{
    const destination *to = node->attributes;
    return node->op == &output_op && !to->added ? to->slot : (ua_slot){0};
}
