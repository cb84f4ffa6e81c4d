/* A function of x and of parameters, built with some of its derivatives. */
#ifndef UA_TESTS_AUTODIFF_EXPERIMENT_H
#define UA_TESTS_AUTODIFF_EXPERIMENT_H

#include "tests/autodiff/rig.h"

enum { X_SEED = 1, COTANGENT_SEED, DIRECTIONS_SEED };

typedef struct {
    const char *name;
    ua_tensor (*build)(rig *r, ua_tensor x, const int *n);
    int64_t x[UA_MAX_RANK]; /* its shape */
    int n[9];               /* what `build` says they are */
} graph_case;

/* The rig's first feed is x. Its results are y and then, as far as they are asked for: J^T w, the
 * gradient of each parameter that y depends on, and J v. */
typedef struct {
    const graph_case *of;
    bool to_input, to_weights;
    ua_checkpointing checkpointing;
    int tangents;
    bool along_weights; /* the parameters have tangents too, but for convolutions' weights */
    bool jvp_first;     /* the VJP is then taken of a graph that carries tangents */
} experiment;

static inline experiment all_derivatives(const graph_case *c)
{
    return (experiment){c, true, true, .tangents = 3};
}

static inline void want_gradients(rig *r, const experiment *e, ua_tensor x, ua_tensor y)
{
    ua_tensor w = feed(r, COTANGENT_SEED, y->shape), wrt[MAX_PORTS], gradients[MAX_PORTS];
    int count = 0;
    require(r->g->param_count < MAX_PORTS, "too many parameters");
    if (e->to_input)
        wrt[count++] = x;
    for (int i = 0; e->to_weights && i < r->g->param_count; i++)
        wrt[count++] = r->g->param_tensors[i];
    ua_vjp(r->g, (ua_vjp_request){1, &y, &w, count, wrt, e->checkpointing}, gradients);
    for (int i = 0; i < count; i++)
        if (gradients[i])
            want(r, gradients[i]);
}

static inline bool is_conv_weights(const ua_graph *g, int param)
{
    for (int n = 0; n < g->node_count; n++)
        if (strcmp(g->nodes[n]->op->name, "conv") == 0 &&
            g->nodes[n]->in[UA_IN_WEIGHTS]->param == param)
            return true;
    return false;
}

/* Parameter i's directions have the seed DIRECTIONS_SEED + 1 + i. */
static inline ua_tensor tangents_of(rig *r, const experiment *e, ua_tensor x, ua_tensor y)
{
    ua_tensor wrt[MAX_PORTS], directions[MAX_PORTS];
    int count = 0;
    for (int i = -1; i < (e->along_weights ? r->g->param_count : 0); i++)
        if (i < 0 || !is_conv_weights(r->g, i)) {
            wrt[count] = i < 0 ? x : r->g->param_tensors[i];
            directions[count] = feed(r, DIRECTIONS_SEED + 1 + (uint64_t)i,
                                     ua_shape_batched(e->tangents, wrt[count]->shape));
            count++;
        }
    return ua_jvp_of(r->g, (ua_jvp_request){y, count, wrt, directions});
}

static inline void build_experiment(rig *r, const void *context)
{
    const experiment *e = context;
    ua_shape shape = {0};
    for (; shape.rank < UA_MAX_RANK && e->of->x[shape.rank] > 0; shape.rank++)
        shape.dim[shape.rank] = e->of->x[shape.rank];
    ua_tensor x = feed(r, X_SEED, shape), y = e->of->build(r, x, e->of->n);
    want(r, y);
    ua_tensor tangents = e->jvp_first ? tangents_of(r, e, x, y) : NULL;
    if (y && (e->to_input || e->to_weights))
        want_gradients(r, e, x, y);
    if (e->tangents > 0)
        want(r, tangents ? tangents : tangents_of(r, e, x, y));
}

/* Returns the largest relative error. */
static inline double require_same_results(const rig *got, const rig *expected, double tolerance,
                                          const char *what)
{
    assert_int_equal(got->results, expected->results);
    double worst = 0;
    for (int i = 0; i < got->results; i++) {
        const port *p = &expected->result[i];
        double error = relative_error(got->result[i].values, p->values, p->count);
        require(error <= tolerance, "%s: result %d is off by %g", what, i, error);
        worst = error > worst ? error : worst;
    }
    return worst;
}

static inline bool is_activation(const rig *r, ua_array array, ua_tensor tensor)
{
    return array.data && tensor->slot.region == &r->engine->pool.region[UA_FOR_ACTIVATIONS];
}

static inline int64_t bytes_of(ua_tensor tensor)
{
    return (1 + tensor->tangents) * ua_count(tensor) * ua_dtype_bytes(tensor->type);
}

/* Replays the program on a map of which tensor each byte holds: whatever a call reads or writes
 * must be whole once it is done. Returns the bytes written. */
static inline int64_t require_sound_plan(const rig *r)
{
    int16_t *holder = scratch(r->program->activation_bytes, sizeof *holder);
    int64_t written = 0;
    for (const ua_call *c = r->program->calls; c < r->program->calls + r->program->count; c++) {
        for (int i = 0; i < UA_MAX_OUTPUTS; i++) {
            ua_tensor out = c->node->out[i];
            if (!is_activation(r, c->out[i], out))
                continue;
            require(out->slot.offset + bytes_of(out) <= r->program->activation_bytes,
                    "tensor %d ends outside the plan", out->id);
            for (int64_t at = 0; at < bytes_of(out); at++)
                holder[out->slot.offset + at] = (int16_t)(out->id + 1);
            written += bytes_of(out);
        }
        for (int i = 0; i < UA_MAX_INPUTS + UA_MAX_OUTPUTS; i++) {
            const int o = i - UA_MAX_INPUTS;
            ua_tensor t = o < 0 ? c->node->in[i] : c->node->out[o];
            if (is_activation(r, o < 0 ? c->in[i] : c->out[o], t))
                for (int64_t at = 0, end = bytes_of(t); at < end; at++)
                    require(holder[t->slot.offset + at] == t->id + 1,
                            "%s of %s: tensor %d is not there", c->node->op->name, c->node->scope,
                            t->id);
        }
    }
    return written;
}

/* As run_once, and checks the memory plan. */
static inline const rig *run_experiment(rig_options options, experiment e)
{
    rig *r = rig_create(options, build_experiment, &e);
    require_sound_plan(r);
    rig_run(r);
    rig_destroy(r);
    return r;
}

#endif
