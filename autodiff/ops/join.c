/* Concatenation and splitting, each the other's VJP. */
#include "autodiff/op.h"
#include "autodiff/ops/ops.h"

#define ALL_PIECES (UA_BIT(UA_MAX_PIECES) - 1)

typedef struct {
    ua_shape whole;
    int axis, count;
    int64_t size[UA_MAX_PIECES]; /* along the axis */
} cuts;

static const ua_op concat_op, split_op;

static ua_shape piece_shape(const cuts *c, int piece)
{
    ua_shape shape = c->whole;
    shape.dim[c->axis] = c->size[piece];
    return shape;
}

static void concat_shape(ua_graph *g, const ua_node *node, ua_shape *out)
{
    const cuts *c = node->attributes;
    for (int i = 0; i < c->count; i++)
        ua_expect(g, node, !node->in[i] || ua_shape_equal(node->in[i]->shape, piece_shape(c, i)),
                  "shapes that differ only along axis %d", c->axis);
    out[0] = c->whole;
}

static void split_shape(ua_graph *g, const ua_node *node, ua_shape *out)
{
    const cuts *c = node->attributes;
    int64_t total = 0;
    for (int i = 0; i < c->count; total += c->size[i++])
        out[i] = piece_shape(c, i);
    ua_expect(g, node, total == c->whole.dim[c->axis], "an axis %d that %d pieces divide", c->axis,
              c->count);
}

static void value(const ua_call *call)
{
    const cuts *c = call->node->attributes;
    const bool split = call->node->op == &split_op;
    ua_join_args args = {1 + call->node->tangents, c->count, split,
                         .whole = split ? call->in[0] : call->out[0]};
    int64_t inner = 1;
    for (int axis = 0; axis < c->whole.rank; axis++)
        if (axis != c->axis)
            *(axis < c->axis ? &args.rows : &inner) *= c->whole.dim[axis];
    for (int i = 0; i < c->count; i++) {
        args.piece[i] = split ? call->out[i] : call->in[i];
        args.width[i] = c->size[i] * inner;
    }
    call->device->kernels->join(call->device, &args);
}

static void concat_vjp(ua_graph *g, ua_backward *pass)
{
    ua_node split = {&split_op, {pass->d_out[0]}, .attributes = pass->node->attributes};
    memcpy(pass->d_in, ua_graph_add(g, split, 0)->out, UA_MAX_PIECES * sizeof(ua_tensor));
}

static void split_vjp(ua_graph *g, ua_backward *pass)
{
    ua_node concat = {&concat_op, .attributes = pass->node->attributes};
    memcpy(concat.in, pass->d_out, UA_MAX_PIECES * sizeof(ua_tensor));
    pass->d_in[0] = ua_graph_add(g, concat, 0)->out[0];
}

static const ua_op concat_op = {
    .name = "concat",
    .shape = concat_shape,
    .value = value,
    .vjp = concat_vjp,
    .jvp = ua_jvp_stacked,
    .stacked_inputs = ALL_PIECES,
    .stacked_outputs = UA_BIT(0),
    .any_outputs = UA_BIT(0),
};

static const ua_op split_op = {
    .name = "split",
    .shape = split_shape,
    .value = value,
    .vjp = split_vjp,
    .jvp = ua_jvp_stacked,
    .required = UA_BIT(0),
    .stacked_inputs = UA_BIT(0),
    .stacked_outputs = ALL_PIECES,
    .optional_outputs = ALL_PIECES,
};

static bool start_cuts(ua_graph *g, cuts *c, ua_tensor like, int axis, int count)
{
    *c = (cuts){ua_shape_of(like), axis < 0 ? axis + ua_shape_of(like).rank : axis, count, {0}};
    if (c->axis < 0 || c->axis >= c->whole.rank || count < 1 || count > UA_MAX_PIECES)
        ua_graph_fail(g, "cannot have %d pieces along axis %d of %s", count, axis,
                      ua_shape_text(c->whole).text);
    return g->error.status == UA_OK;
}

ua_tensor ua_concat(ua_graph *g, const ua_tensor *pieces, int count, int axis)
{
    cuts c;
    if (!start_cuts(g, &c, count > 0 ? pieces[0] : NULL, axis, count))
        return NULL;
    ua_node node = {&concat_op, .attributes = &c};
    c.whole.dim[c.axis] = 0;
    for (int i = 0; i < count; i++) {
        if (!pieces[i])
            ua_graph_fail(g, "concat: piece %d is missing", i);
        node.in[i] = pieces[i];
        c.size[i] = ua_shape_of(pieces[i]).dim[c.axis];
        c.whole.dim[c.axis] += c.size[i];
    }
    return ua_graph_add(g, node, sizeof c)->out[0];
}

void ua_split(ua_graph *g, ua_tensor x, int axis, int count, ua_tensor *pieces)
{
    cuts c;
    const ua_node *node = NULL;
    if (start_cuts(g, &c, x, axis, count)) {
        for (int i = 0; i < count; i++)
            c.size[i] = c.whole.dim[c.axis] / count;
        node = ua_graph_add(g, (ua_node){&split_op, {x}, .attributes = &c}, sizeof c);
    }
    for (int i = 0; i < count; i++)
        pieces[i] = node ? node->out[i] : NULL;
}

/* A split in three, whose other pieces nothing reads. An empty piece is left out. */
ua_tensor ua_slice(ua_graph *g, ua_tensor x, int axis, int64_t first, int64_t count)
{
    cuts c;
    if (!start_cuts(g, &c, x, axis, 1))
        return NULL;
    const int64_t sizes[] = {first, count, c.whole.dim[c.axis] - first - count};
    if (first < 0 || count < 1 || sizes[2] < 0)
        ua_graph_fail(g, "cannot take %lld from place %lld along axis %d of %s", (long long)count,
                      (long long)first, axis, ua_shape_text(c.whole).text);
    c.count = 0;
    for (int i = 0; i < UA_COUNT(sizes); i++)
        if (sizes[i] > 0)
            c.size[c.count++] = sizes[i];
    return ua_graph_add(g, (ua_node){&split_op, {x}, .attributes = &c}, sizeof c)->out[first > 0];
}

bool ua_cuts_columns_in_two(const ua_node *node)
{
    const cuts *c = node->attributes;
    return node->op == &split_op && c->count == 2 && c->axis == c->whole.rank - 1;
}
