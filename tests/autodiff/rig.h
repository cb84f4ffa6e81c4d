/* Builds a graph from a function, compiles it on an engine of its own, and runs it. */
#ifndef UA_TESTS_AUTODIFF_RIG_H
#define UA_TESTS_AUTODIFF_RIG_H

#include "autodiff/ops/ops.h"
#include "autodiff/runtime/engine.h"
#include "autodiff/transforms.h"
#include "kernels/conformance/conformance.h"
#include "tests/support/testing.h"

/* Zeroed, it is f32 on one thread, fused, with trainable weights. */
typedef struct {
    ua_dtype precision;
    ua_cpu_gemm products;
    int threads;
    bool frozen, unfused;
    bool on_gpu;        /* for the emulation's tests */
    bool residual_norm; /* the table has that entry, as a GPU's has */
} rig_options;

/* A buffer of the engine, and its copy on the host. */
typedef struct {
    ua_slot slot;
    int64_t count;
    float *values;
} port;

enum { MAX_PORTS = 64, WEIGHTS_SEED = 7 };

typedef struct {
    ua_device *device;
    ua_params params;
    ua_engine *engine; /* NULL while the parameters are being declared */
    ua_graph *g;
    const ua_program *program;
    port feed[MAX_PORTS], result[MAX_PORTS];
    int feeds, results;
} rig;

typedef void rig_builder(rig *r, const void *context);

static inline port *add_port(rig *r, port *ports, int *used, int64_t count)
{
    require(*used < MAX_PORTS, "too many ports");
    port *p = &ports[(*used)++];
    *p = (port){.count = count, .values = scratch(count, sizeof(float))};
    if (r->engine)
        p->slot = ua_engine_buffer(r->engine, count);
    return p;
}

static inline ua_tensor feed_of(rig *r, ua_dtype type, ua_shape shape, const void *values)
{
    port *p = add_port(r, r->feed, &r->feeds, ua_shape_count(shape));
    memcpy(p->values, values, (size_t)p->count * sizeof(float));
    return ua_feed(r->g, p->slot, type, shape);
}

/* Standard normal values. */
static inline ua_tensor feed(rig *r, uint64_t seed, ua_shape shape)
{
    return feed_of(r, UA_F32, shape, random_floats(seed, ua_shape_count(shape), 1));
}

static const ua_draw_key DROPOUT_KEY = {.seed = 11, .step = 5, .sample = 3};

static inline ua_tensor feed_key(rig *r)
{
    return feed_of(r, UA_I32, UA_SHAPE(sizeof DROPOUT_KEY / sizeof(int32_t)), &DROPOUT_KEY);
}

static inline ua_tensor weights(rig *r, const char *name, ua_shape shape, float spread)
{
    return ua_parameter(r->g, name, shape, (ua_init){UA_INIT_NORMAL, spread});
}

static inline float *weights_values(const rig *r, int param)
{
    float *values = scratch(ua_shape_count(r->params.items[param].shape), sizeof *values);
    ua_param_initialise(&r->params.items[param], WEIGHTS_SEED, values);
    return values;
}

/* Makes the tensor the rig's next result. */
static inline void want(rig *r, ua_tensor tensor)
{
    ua_output(r->g, tensor,
              add_port(r, r->result, &r->results, ua_imax(ua_count(tensor), 1))->slot);
}

static inline ua_status initialise(void *params, int param, float *values, ua_error *error)
{
    (void)error;
    ua_param_initialise(&((ua_params *)params)->items[param], WEIGHTS_SEED, values);
    return UA_OK;
}

/* Fusion knows a pointwise node by the address of its op, so it passes over a copy without steps.
 */
static inline void hide_from_fusion(ua_graph *g)
{
    for (int n = 0; n < g->node_count; n++)
        if (g->nodes[n]->op->add_steps) {
            ua_op *copy = memcpy(scratch(1, sizeof(ua_op)), g->nodes[n]->op, sizeof(ua_op));
            copy->add_steps = NULL;
            g->nodes[n]->op = copy;
        }
}

/* As a network is, the graph is first built only to declare its parameters. */
static inline ua_status declare(rig *r, rig_builder *build, const void *context, ua_error *error)
{
    r->g = ua_graph_create(&r->params);
    require(r->g, "out of memory");
    build(r, context);
    ua_status status = ua_graph_status(r->g, error);
    ua_graph_destroy(r->g);
    r->g = NULL;
    r->feeds = r->results = 0;
    return status;
}

static inline rig *rig_create(rig_options options, rig_builder *build, const void *context)
{
    ua_error error;
    rig *r = scratch(1, sizeof *r);
    ua_device_options device = {.kind = options.on_gpu ? UA_DEVICE_CUDA : UA_DEVICE_CPU,
                                .threads = options.threads ? options.threads : 1,
                                .products = options.products};
    assert_ok(ua_device_create(&device, &r->device, &error));
    if (options.residual_norm) {
        ua_kernels *kernels = scratch(1, sizeof *kernels);
        *kernels = *r->device->kernels;
        kernels->residual_norm = ua_unfused_residual_norm;
        r->device->kernels = kernels;
    }
    assert_ok(declare(r, build, context, &error));
    assert_ok(ua_engine_create((ua_compute){r->device, options.precision}, &r->params,
                               !options.frozen, &r->engine, &error));
    assert_ok(ua_engine_graph(r->engine, &r->g, &error));
    build(r, context);
    if (options.unfused)
        hide_from_fusion(r->g);
    assert_ok(ua_engine_compile(r->engine, r->g, &r->program, &error));
    assert_ok(ua_engine_start(r->engine, "", initialise, &r->params, &error));
    return r;
}

/* The ports' values outlive this. */
static inline void rig_destroy(rig *r)
{
    ua_engine_destroy(r->engine);
    ua_device_destroy(r->device);
    ua_arena_release(&r->params.arena);
}

/* The activations start as NaN, so that reading one before it is written shows. */
static inline void rig_run(rig *r)
{
    ua_error error;
    const ua_pool *pool = &r->engine->pool;
    if (r->device->host_memory) /* the emulation's fresh memory is NaN already */
        memset(pool->region[UA_FOR_ACTIVATIONS], 0xff, (size_t)pool->bytes[UA_FOR_ACTIVATIONS]);
    for (int i = 0; i < r->feeds; i++)
        ua_engine_upload(r->engine, r->feed[i].slot, r->feed[i].values, r->feed[i].count);
    ua_program_run(r->program);
    for (const port *p = r->result; p < r->result + r->results; p++)
        assert_ok(ua_engine_download(r->engine, p->values, p->slot, p->count, &error));
}

/* Leaves only the ports' values. */
static inline const rig *run_once(rig_options options, rig_builder *build, const void *context)
{
    rig *r = rig_create(options, build, context);
    rig_run(r);
    rig_destroy(r);
    return r;
}

static inline int count_calls(const rig *r, const char *op)
{
    int count = 0;
    for (int n = 0; n < r->program->count; n++)
        count += strcmp(r->program->calls[n].node->op->name, op) == 0;
    return count;
}

#endif
