/* What an op is. Each file of ops/ declares one, with the ops that its gradient needs. */
#ifndef UA_AUTODIFF_OP_H
#define UA_AUTODIFF_OP_H

#include "autodiff/graph.h"

/* A node with its buffers: NULL for an absent input, or an optional output that nothing reads. */
typedef struct {
    ua_device *device;
    const ua_node *node;
    ua_array in[UA_MAX_INPUTS], out[UA_MAX_OUTPUTS];
    ua_weights_role weights; /* of input UA_IN_WEIGHTS */
} ua_call;

/* A VJP rule adds nodes that compute d_in[i] for each input i in `wanted`. Where that is zero, it
 * takes i out of `wanted` instead. */
typedef struct {
    const ua_node *node;
    ua_tensor d_out[UA_MAX_OUTPUTS]; /* NULL is zero; at least one is not */
    unsigned wanted;
    ua_tensor d_in[UA_MAX_INPUTS];
} ua_backward;

#define UA_BIT(i) (1U << (i))

/* What else a kernel can make of its output 0, y, as it writes it (kernels/table.h). Each member is
 * the number of an output or an input, or 0 if the op does not have it. */
typedef struct {
    int rest;  /* y's last columns, which y then lacks */
    int copy;  /* y in another type */
    int gated; /* y times the input `gate`, which is shaped like the input `grouped_as` */
    int dots;  /* y times the input `times`, summed over the rows of each of those groups */
    int sums;  /* the sum of y's rows, or of the gated ones if the op has them */
    int gate, times, grouped_as;
    int second_addend; /* an input that is added to y, as `addend` is */
} ua_side_outputs;

struct ua_op {
    const char *name;

    /* Checks the inputs, and sets the shape of each output that the node has. */
    void (*shape)(ua_graph *g, const ua_node *node, ua_shape *out);
    void (*value)(const ua_call *call);
    /* Without a rule, asking for that derivative is an error. */
    void (*vjp)(ua_graph *g, ua_backward *pass);
    /* The fast JVP: adds a node whose stacked outputs carry tangents, given the inputs that do,
     * which are those in `dual`. It returns NULL for a case that it does not serve. */
    const ua_node *(*jvp)(ua_graph *g, const ua_node *node, ua_tensor *in, unsigned dual,
                          int tangents);
    /* For those cases: output 0 again, from simpler ops whose JVPs then apply. NULL if it can't. */
    ua_tensor (*unfused)(ua_graph *g, const ua_node *node);
    /* Twice the multiply-adds of its GEMMs, for the primal alone. Optional. */
    double (*flops)(const ua_node *node);

    /* Optional: prepares the kernel, and says how input UA_IN_WEIGHTS is to be packed. */
    ua_packing (*plan)(const ua_call *call);
    void (*pack)(const ua_call *call, const float *weights, void *packed);

    /* Optional, for an element-wise op: appends its steps to a fused kernel's. `in` and `out` are
     * the numbers of the steps that give its operands and its outputs. */
    void (*add_steps)(const ua_node *node, const int *in, int *out, ua_elementwise_steps *steps);

    /* Sets of inputs, or of outputs, as UA_BITs. */
    unsigned required;                        /* inputs that may not be NULL */
    unsigned constants;                       /* inputs that no derivative passes through */
    unsigned stacked_inputs, stacked_outputs; /* what the kernel takes tangents for */
    unsigned optional_outputs;
    /* In bf16: the operands that must be bf16, and those that may be either type. */
    unsigned bf16_inputs, bf16_outputs, any_inputs, any_outputs;

    bool has_epilogue; /* it takes the operands below, so a pointwise node can be fused into it */
    int addend;        /* if not 0: an input that is added to output 0, for the same purpose */
    ua_side_outputs side;
    bool is_output;      /* it writes outside the graph, so it always runs */
    bool between_tokens; /* its FLOPs are attention's own, which the paper's count leaves out */
};

enum { UA_IN_X, UA_IN_WEIGHTS, UA_IN_BIAS, UA_IN_SLOPE_AT, UA_IN_GATE, UA_IN_RESIDUAL };
enum { UA_OUT_Y, UA_OUT_PRE, UA_OUT_SUMS };

/* The JVP rule of an op whose kernel takes stacked tangents. */
const ua_node *ua_jvp_stacked(ua_graph *g, const ua_node *node, ua_tensor *in, unsigned dual,
                              int tangents);

/* For shape rules. Unless `holds`, fails the graph with the op, its inputs' shapes and the text. */
bool ua_expect(ua_graph *g, const ua_node *node, bool holds, const char *format, ...)
    UA_PRINTF(4, 5);

/* Returns the step's number. A list that is full only counts on. */
static inline int ua_add_step(ua_elementwise_steps *steps, ua_elementwise_step step)
{
    if (steps->count < UA_MAX_STEPS)
        steps->step[steps->count] = step;
    return steps->count++;
}

/* The node's outputs that are marked, by their ids. */
static inline unsigned ua_outputs_among(const ua_node *node, const bool *marked)
{
    unsigned outputs = 0;
    for (int i = 0; i < UA_MAX_OUTPUTS; i++)
        outputs |= node->out[i] && marked[node->out[i]->id] ? UA_BIT(i) : 0;
    return outputs;
}

static inline int64_t ua_rows(ua_tensor tensor)
{
    return ua_shape_rows(ua_shape_of(tensor));
}

static inline int64_t ua_cols(ua_tensor tensor)
{
    return ua_shape_cols(ua_shape_of(tensor));
}

static inline int64_t ua_count(ua_tensor tensor)
{
    return ua_shape_count(ua_shape_of(tensor));
}

#endif
