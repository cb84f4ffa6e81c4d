#include "autodiff/runtime/program.h"

#include <inttypes.h>

#include "autodiff/compile/passes.h"
#include "autodiff/ops/ops.h"

/* A tensor that is only copied out is computed in its final place instead. */
static ua_node_order without_needless_copies(ua_node_order order)
{
    int kept = 0;
    for (int n = 0; n < order.count; n++) {
        ua_node *node = order.nodes[n];
        ua_tensor source = node->in[0];
        ua_slot target = ua_copied_to(node);
        if (target.region && source->node && !source->slot.region && source->tangents == 0)
            source->slot = target;
        else
            order.nodes[kept++] = node;
    }
    order.count = kept;
    return order;
}

/* Before there are addresses, a kernel's plan needs to see only which buffers are present. */
static ua_array placeholder(ua_tensor tensor, const ua_program *program)
{
    bool present = tensor && (tensor->slot.region || tensor->param >= 0);
    return present ? (ua_array){(void *)program, tensor->type} : (ua_array){0};
}

static ua_status prepare(ua_program *program, int index, ua_weights *weights, ua_error *error)
{
    ua_call *call = &program->calls[index];
    const ua_node *node = call->node;
    for (int i = 0; i < UA_MAX_INPUTS; i++)
        call->in[i] = placeholder(node->in[i], program);
    for (int i = 0; i < UA_MAX_OUTPUTS; i++)
        call->out[i] = placeholder(node->out[i], program);
    if (node->op->pack && node->in[UA_IN_WEIGHTS]->param >= 0)
        call->weights = weights->trainable ? UA_TRAINED_WEIGHTS : UA_FROZEN_WEIGHTS;

    ua_packing packing = node->op->plan ? node->op->plan(call) : (ua_packing){0};
    if (packing.bytes > 0) {
        program->packed[index] =
            ua_weights_packed(weights, node->in[UA_IN_WEIGHTS]->param, packing, call);
        if (!program->packed[index].region)
            return ua_fail_memory(error, "the table of weights");
    }
    for (int i = 0; i < UA_MAX_INPUTS; i++)
        if (node->in[i] && node->in[i]->param >= 0 && !(i == UA_IN_WEIGHTS && packing.bytes > 0))
            node->in[i]->slot = ua_weights_plain(weights, node->in[i]->param);
    ua_flops flops = ua_call_flops(call);
    program->flops.layers += flops.layers;
    program->flops.attention += flops.attention;
    return UA_OK;
}

ua_status ua_program_compile(ua_program *program, ua_graph *g, ua_device *device,
                             ua_weights *weights, ua_dtype precision, ua_error *error)
{
    ua_fuse(g);
    if (device->kernels->residual_norm)
        ua_fuse_into_norms(g);
    if (ua_has_side_outputs(device))
        ua_fuse_side_outputs(g);
    if (precision == UA_BF16)
        ua_autocast(g);
    if (ua_has_side_outputs(device))
        ua_drop_copies(g);
    ua_fuse_elementwise(g);
    ua_node_order order = without_needless_copies(ua_graph_order(g, NULL, 0));
    *program = (ua_program){
        .graph = g,
        .calls = ua_graph_alloc(g, order.count, sizeof(ua_call)),
        .packed = ua_graph_alloc(g, order.count, sizeof(ua_slot)),
        .activation_bytes = ua_plan_memory(g, order, weights->pool),
    };
    UA_TRY(ua_graph_status(g, error));
    for (; program->count < order.count; program->count++) {
        program->calls[program->count] =
            (ua_call){.device = device, .node = order.nodes[program->count]};
        UA_TRY(prepare(program, program->count, weights, error));
    }
    return ua_device_wait(device, error);
}

void ua_program_bind(ua_program *program)
{
    for (int n = 0; n < program->count; n++) {
        ua_call *call = &program->calls[n];
        for (int i = 0; i < UA_MAX_INPUTS; i++)
            if (call->in[i].data)
                call->in[i].data = ua_slot_data(i == UA_IN_WEIGHTS && program->packed[n].region
                                                    ? program->packed[n]
                                                    : call->node->in[i]->slot);
        for (int i = 0; i < UA_MAX_OUTPUTS; i++)
            if (call->out[i].data)
                call->out[i].data = ua_slot_data(call->node->out[i]->slot);
    }
}

void ua_program_run_part(const ua_program *program, int first, int end)
{
    for (int n = first; n < end; n++)
        program->calls[n].node->op->value(&program->calls[n]);
}

void ua_program_run(const ua_program *program)
{
    ua_program_run_part(program, 0, program->count);
}

static bool overlaps(ua_tensor tensor, ua_slot place, ua_slot first, int64_t bytes)
{
    return tensor && place.region == first.region && place.offset < first.offset + bytes &&
           first.offset < place.offset + ua_count(tensor) * ua_dtype_bytes(tensor->type);
}

int ua_program_done_with(const ua_program *program, ua_slot first, int64_t bytes)
{
    for (int n = program->count; n > 0; n--) {
        const ua_node *node = program->calls[n - 1].node;
        bool touches = overlaps(node->in[0], ua_destination_of(node), first, bytes);
        for (int i = 0; i < UA_MAX_INPUTS + UA_MAX_OUTPUTS; i++) {
            ua_tensor tensor = i < UA_MAX_INPUTS ? node->in[i] : node->out[i - UA_MAX_INPUTS];
            touches = touches || (tensor && overlaps(tensor, tensor->slot, first, bytes));
        }
        if (touches)
            return n;
    }
    return 0;
}

/* A tangent costs a layer one more GEMM. In attention both factors have one, so it costs two. */
ua_flops ua_call_flops(const ua_call *call)
{
    const ua_node *node = call->node;
    double once = node->op->flops ? node->op->flops(node) : 0;
    if (node->op->between_tokens)
        return (ua_flops){.attention = once * (1 + 2 * node->tangents)};
    return (ua_flops){.layers = once * (1 + node->tangents)};
}

static int64_t moved_bytes(const ua_node *node, ua_tensor tensor, ua_dtype type)
{
    return (1 + ua_imin(node->tangents, tensor->tangents)) * ua_count(tensor) *
           ua_dtype_bytes(type);
}

int64_t ua_call_bytes(const ua_call *call)
{
    int64_t bytes = 0;
    for (int i = 0; i < UA_MAX_INPUTS; i++)
        if (call->in[i].data) { /* weights are read in the GEMM's precision */
            bool weights = i == UA_IN_WEIGHTS && call->weights != UA_NOT_WEIGHTS;
            bytes +=
                moved_bytes(call->node, call->node->in[i], call->in[weights ? UA_IN_X : i].type);
        }
    for (int i = 0; i < UA_MAX_OUTPUTS; i++)
        if (call->out[i].data)
            bytes += moved_bytes(call->node, call->node->out[i], call->out[i].type);
    return bytes;
}

static void print_tensor(ua_tensor tensor, FILE *stream)
{
    fprintf(stream, " %%%d:%s%s", tensor->id, ua_dtype_name(tensor->type),
            ua_shape_text(tensor->shape).text);
    if (tensor->tangents > 0)
        fprintf(stream, "+%d", tensor->tangents);
}

void ua_program_print(const ua_program *program, FILE *stream)
{
    for (int n = 0; n < program->count; n++) {
        const ua_call *call = &program->calls[n];
        fprintf(stream, "%-20s %s:", call->node->op->name, call->node->scope);
        for (int i = 0; i < UA_MAX_INPUTS; i++)
            if (call->in[i].data)
                print_tensor(call->node->in[i], stream);
        fputs(" ->", stream);
        for (int i = 0; i < UA_MAX_OUTPUTS; i++)
            if (call->out[i].data) {
                print_tensor(call->node->out[i], stream);
                fprintf(stream, "@%" PRId64, call->node->out[i]->slot.offset);
            }
        fputc('\n', stream);
    }
}
