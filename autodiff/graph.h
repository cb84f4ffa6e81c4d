/* A graph of tensors and the nodes that compute them. Shapes are checked as nodes are added. The
 * first error is kept on the graph; from then on every builder returns NULL, so a network needs
 * no error checks of its own. */
#ifndef UA_AUTODIFF_GRAPH_H
#define UA_AUTODIFF_GRAPH_H

#include "autodiff/runtime/params.h"
#include "autodiff/runtime/pool.h"

typedef struct ua_op ua_op;
typedef struct ua_node ua_node;
typedef struct ua_value *ua_tensor; /* borrowed from the graph; NULL for an absent operand */

struct ua_value {
    int id;
    ua_shape shape;
    ua_dtype type;
    int tangents;          /* how many are stacked behind the primal */
    ua_node *node;         /* NULL for an input or a parameter */
    int param;             /* its index among the parameters, or -1 */
    ua_slot slot;          /* an input's from the start; the others' once the graph is compiled */
    ua_tensor replacement; /* what a transform has put in its place */
    ua_tensor dual;        /* it with its tangents, in the graph's JVP of this number: */
    int dual_in_jvp;
};

enum { UA_MAX_INPUTS = 9, UA_MAX_OUTPUTS = 9 };

struct ua_node {
    const ua_op *op;
    ua_tensor in[UA_MAX_INPUTS], out[UA_MAX_OUTPUTS];
    const void *attributes;   /* the op's own struct */
    ua_activation activation; /* of its epilogue */
    int tangents;
    const char *scope;
    int id;
    int order;   /* nodes run in this order, as far as their inputs allow */
    int segment; /* of a network, for activation checkpointing; 0 is none */
};

typedef struct {
    ua_params *params;
    ua_tensor *param_tensors; /* by index, made on first use */
    int param_count;
    ua_node **nodes;
    int node_count, tensor_count, jvp_count;
    const char *scope; /* "blocks.3.attn": prefixes parameters' names, and locates errors */
    ua_param_group group;
    int segment, segment_count;
    ua_error error;
    ua_arena arena;
} ua_graph;

/* NULL without memory. `params` must outlive the graph. */
ua_graph *ua_graph_create(ua_params *params);
void ua_graph_destroy(ua_graph *g);
ua_status ua_graph_status(const ua_graph *g, ua_error *error);
void ua_graph_fail(ua_graph *g, const char *format, ...) UA_PRINTF(2, 3);

/* Appends to the scope. Returns the one before, which the caller puts back in g->scope. */
const char *ua_enter(ua_graph *g, const char *format, ...) UA_PRINTF(2, 3);

/* The nodes between these two calls may be run again in the backward pass instead of being kept. */
void ua_begin_segment(ua_graph *g);
void ua_end_segment(ua_graph *g);

ua_tensor ua_feed(ua_graph *g, ua_slot slot, ua_dtype type, ua_shape shape);
/* The parameter `name` of the current scope, in g->group. */
ua_tensor ua_parameter(ua_graph *g, const char *name, ua_shape shape, ua_init init);

/* Of rank 0 for NULL. */
ua_shape ua_shape_of(ua_tensor tensor);

/* For ops and transforms. Copies `node`, and its attributes if their size is given, and runs its
 * shape rule. Never NULL: after an error, the result's outputs are NULL. */
const ua_node *ua_graph_add(ua_graph *g, ua_node node, size_t attribute_bytes);
/* A new node like `like`, at its place in the order, with inputs `in` and this many tangents. */
const ua_node *ua_graph_add_like(ua_graph *g, const ua_node *like, const ua_tensor *in,
                                 int tangents);
ua_tensor ua_current(ua_tensor tensor); /* after all replacements */

/* The nodes that `roots` need, or that the graph's outputs need if there are none, in an order in
 * which they can run. The graph owns the list. */
typedef struct {
    ua_node **nodes;
    int count;
} ua_node_order;
ua_node_order ua_graph_order(ua_graph *g, const ua_tensor *roots, int root_count);

/* Zeroed memory that lives as long as the graph. NULL, and the graph fails, if there is none. */
void *ua_graph_alloc(ua_graph *g, int64_t count, size_t item_bytes);

#endif
