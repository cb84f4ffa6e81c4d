/* GEMMs and convolutions on oneDNN. It adds the bias where it can; the rest of an epilogue is a
 * pass of our own. Problems that oneDNN is not chosen for go to our own kernels. */
#include <dnnl_debug.h>
#include <omp.h>
#include <stdio.h>
#include <stdlib.h>

#include "core/arena.h"
#include "core/fork.h"
#include "kernels/cpu/cpu.h"
#include "kernels/cpu/onednn_primitive.h"

#ifdef __x86_64__
#include <cpuid.h>
#endif

enum { FIRST_LAYOUT = 1000 }; /* above our own kernels' */

typedef struct {
    ua_dnnl_problem problem;
    ua_dnnl_primitive primitive;
    int64_t layout;
} plan;

struct ua_onednn {
    bool takes[2];  /* f32, bf16 */
    bool takes_all; /* or else only the convolutions that do not suit Winograd's method */
    dnnl_engine_t engine;
    dnnl_stream_t stream;
    plan *plans;
    int count;
    char *scratch; /* a weights' gradient in oneDNN's layout, then the primitive's scratchpad */
    int64_t scratch_bytes;
    ua_arena arena;
};

static bool check(ua_cpu *cpu, dnnl_status_t status, const char *what)
{
    if (status != dnnl_success)
        ua_device_fail(&cpu->device,
                       status == dnnl_out_of_memory ? UA_ERROR_MEMORY : UA_ERROR_DEVICE,
                       "oneDNN could not %s: %s", what, dnnl_status2str(status));
    return status == dnnl_success;
}

/* A call of oneDNN's that may start OpenMP's threads. */
typedef struct {
    enum { CREATE, REORDER, RUN } kind;
    plan *plan;
    void *data[UA_DNNL_ROLES]; /* of REORDER: the plain weights, then the packed */
    const ua_cpu *cpu;
    dnnl_status_t status;
} call;

/* oneDNN takes its thread count from OpenMP's setting, which belongs to our caller. */
static void make_call(void *context)
{
    UA_FORKS_WAIT; /* oneDNN has one cache for the process, behind a lock */
    call *c = context;
    const struct ua_onednn *dnn = c->cpu->onednn;
    plan *p = c->plan;
    const int callers_threads = omp_get_max_threads();
    omp_set_num_threads(c->cpu->threads);
    if (c->kind == CREATE)
        c->status = ua_dnnl_create(dnn->engine, &p->problem, &p->primitive);
    else if (c->kind == REORDER)
        c->status = ua_dnnl_reorder(&p->primitive, dnn->stream, c->data[0], c->data[1],
                                    p->problem.pass == UA_CONV_WEIGHTS_GRAD);
    else
        c->status = ua_dnnl_run(&p->primitive, dnn->stream, c->data);
    omp_set_num_threads(callers_threads);
}

static bool call_onednn(ua_cpu *cpu, call c, const char *what)
{
    c.cpu = cpu;
    const bool made = ua_thread_pool_lead_openmp(cpu->device.thread_pool, make_call, &c);
    return check(cpu, made ? c.status : dnnl_out_of_memory, what);
}

static int64_t scratchpad_offset(const plan *p)
{
    return p->problem.pass == UA_CONV_WEIGHTS_GRAD ? ua_round_up(p->primitive.weights_bytes, 4096)
                                                   : 0;
}

static bool reserve_scratch(ua_cpu *cpu, int64_t bytes)
{
    struct ua_onednn *dnn = cpu->onednn;
    if (bytes <= dnn->scratch_bytes)
        return true;
    free(dnn->scratch);
    dnn->scratch = cpu->device.runtime->allocate(&cpu->device, bytes);
    dnn->scratch_bytes = dnn->scratch ? bytes : 0;
    return check(cpu, dnn->scratch ? dnnl_success : dnnl_out_of_memory, "get its scratchpad");
}

static plan *add_plan(ua_cpu *cpu, const ua_dnnl_problem *problem)
{
    struct ua_onednn *dnn = cpu->onednn;
    plan *plans = ua_arena_grow(&dnn->arena, dnn->plans, dnn->count, sizeof *plans);
    if (!check(cpu, plans ? dnnl_success : dnnl_out_of_memory, "keep a plan"))
        return NULL;
    dnn->plans = plans;
    ua_thread_pool_share_openmp(cpu->device.thread_pool);
    plan *p = &plans[dnn->count++];
    *p = (plan){.problem = *problem, .layout = FIRST_LAYOUT + dnn->count};
    if (!call_onednn(cpu, (call){CREATE, .plan = p}, "plan a GEMM or convolution") ||
        !reserve_scratch(cpu, scratchpad_offset(p) + p->primitive.scratch_bytes))
        return NULL;
    for (const plan *other = plans; other < p; other++)
        if (ua_dnnl_same_layout(&other->primitive, &p->primitive) &&
            other->problem.b_transposed == problem->b_transposed)
            p->layout = other->layout;
    return p;
}

/* NULL if the problem is not oneDNN's to solve. */
static const plan *find_plan(ua_cpu *cpu, const ua_dnnl_problem *problem)
{
    struct ua_onednn *dnn = cpu->onednn;
    if (!dnn->takes[problem->read_type] || cpu->device.error.status != UA_OK)
        return NULL;
    plan *found = NULL;
    for (int i = 0; i < dnn->count && !found; i++)
        if (memcmp(&dnn->plans[i].problem, problem, sizeof *problem) == 0)
            found = &dnn->plans[i];
    if (!found)
        found = add_plan(cpu, problem);
    return found && found->primitive.compute ? found : NULL;
}

static void reorder(ua_cpu *cpu, const plan *p, const float *plain, void *packed)
{
    call_onednn(cpu, (call){REORDER, (plan *)p, .data = {(void *)plain, packed}},
                "reorder weights");
}

static void run(ua_cpu *cpu, const plan *p, void *input, void *weights, void *output,
                const float *bias)
{
    char *scratchpad = cpu->onednn->scratch ? cpu->onednn->scratch + scratchpad_offset(p) : NULL;
    call_onednn(cpu,
                (call){RUN, (plan *)p, .data = {input, weights, output, (void *)bias, scratchpad}},
                "run a GEMM or convolution");
}

static bool needs_a_pass(const ua_epilogue *e)
{
    return e->pre.data || e->activation != UA_ACT_NONE || e->gate || e->residual.data;
}

/* oneDNN would add the bias to the tangents too. And if our epilogue pass runs anyway, it adds the
 * bias for free. */
static bool takes_bias(const ua_epilogue *e, int tangents)
{
    return e->bias && tangents == 0 && !needs_a_pass(e);
}

static void finish(ua_cpu *cpu, const plan *p, ua_pointwise_args rest)
{
    ua_epilogue *e = &rest.epilogue;
    if (p->problem.bias)
        e->bias = NULL;
    rest.x = rest.y;
    rest.scale = 1;
    if (needs_a_pass(e)) {
        cpu->own.pointwise(&cpu->device, &rest);
    } else if (e->bias) {
        rest.tangents = 0; /* a bias leaves them as they are */
        cpu->own.pointwise(&cpu->device, &rest);
    }
}

static const plan *matmul_plan_of(ua_cpu *cpu, const ua_matmul_args *args)
{
    ua_dnnl_problem problem = {
        .m = args->m * (1 + args->tangents),
        .n = args->n,
        .k = args->k,
        .a_transposed = args->a_transposed,
        .b_transposed = args->b_transposed,
        .read_type = args->a.type,
        .written_type = args->c.type,
        .packed = args->b_role != UA_NOT_WEIGHTS,
        .bias = takes_bias(&args->epilogue, args->tangents),
    };
    return cpu->onednn->takes_all ? find_plan(cpu, &problem) : NULL;
}

static ua_packing matmul_plan(ua_device *device, const ua_matmul_args *args)
{
    ua_cpu *cpu = ua_cpu_of(device);
    const plan *p = matmul_plan_of(cpu, args);
    if (!p)
        return cpu->own.matmul_plan(device, args);
    return (ua_packing){p->problem.packed ? p->primitive.weights_bytes : 0, p->layout};
}

static void matmul_pack(ua_device *device, const ua_matmul_args *args, const float *weights,
                        void *packed)
{
    ua_cpu *cpu = ua_cpu_of(device);
    const plan *p = matmul_plan_of(cpu, args);
    if (p)
        reorder(cpu, p, weights, packed);
    else
        cpu->own.matmul_pack(device, args, weights, packed);
}

static void matmul(ua_device *device, const ua_matmul_args *args)
{
    ua_cpu *cpu = ua_cpu_of(device);
    const plan *p = matmul_plan_of(cpu, args);
    if (!p) {
        cpu->own.matmul(device, args);
        return;
    }
    run(cpu, p, args->a.data, args->b.data, args->c.data, args->epilogue.bias);
    finish(cpu, p,
           (ua_pointwise_args){args->m, args->n, args->tangents, .y = args->c,
                               .epilogue = args->epilogue});
    if (args->a_sums)
        cpu->own.reduce(device, &(ua_reduce_args){1, args->k, args->m, args->a, .y = args->a_sums});
}

static const plan *conv_plan_of(ua_cpu *cpu, const ua_conv_args *args)
{
    const ua_conv_geometry *g = &args->geometry;
    const ua_dtype written[] = {args->y.type, args->x.type, UA_F32};
    ua_dnnl_problem problem = {
        .convolution = true,
        .pass = args->pass,
        .batch = g->batch * (1 + args->tangents),
        .in = {g->in_channels, g->in_height, g->in_width},
        .out = {g->out_channels, g->out_height, g->out_width},
        .kernel = {g->kernel_height, g->kernel_width},
        .stride = g->stride,
        .pad = {g->pad_top, g->pad_left},
        .read_type = args->pass == UA_CONV_INPUT_GRAD ? args->y.type : args->x.type,
        .written_type = written[args->pass],
        .packed = true,
        .bias = args->pass == UA_CONV_FORWARD && takes_bias(&args->epilogue, args->tangents),
    };
    /* In bf16 oneDNN pairs an odd last channel with the next pixel's, so a NaN there would leak. */
    const int64_t read_channels =
        args->pass == UA_CONV_INPUT_GRAD ? g->out_channels : g->in_channels;
    if (problem.read_type == UA_BF16 && read_channels % 2 != 0)
        return NULL;
    return cpu->onednn->takes_all || !ua_suits_winograd(args) ? find_plan(cpu, &problem) : NULL;
}

static ua_packing conv_plan(ua_device *device, const ua_conv_args *args)
{
    ua_cpu *cpu = ua_cpu_of(device);
    const plan *p = conv_plan_of(cpu, args);
    if (!p)
        return cpu->own.conv_plan(device, args);
    return (ua_packing){args->pass == UA_CONV_WEIGHTS_GRAD ? 0 : p->primitive.weights_bytes,
                        p->layout};
}

static void conv_pack(ua_device *device, const ua_conv_args *args, const float *weights,
                      void *packed)
{
    ua_cpu *cpu = ua_cpu_of(device);
    const plan *p = conv_plan_of(cpu, args);
    if (p)
        reorder(cpu, p, weights, packed);
    else
        cpu->own.conv_pack(device, args, weights, packed);
}

static void conv(ua_device *device, const ua_conv_args *args)
{
    ua_cpu *cpu = ua_cpu_of(device);
    const plan *p = conv_plan_of(cpu, args);
    if (!p) {
        cpu->own.conv(device, args);
    } else if (args->pass == UA_CONV_WEIGHTS_GRAD) {
        run(cpu, p, args->x.data, cpu->onednn->scratch, args->y.data, NULL);
        reorder(cpu, p, args->w, cpu->onednn->scratch);
    } else {
        bool forward = args->pass == UA_CONV_FORWARD;
        const int64_t *image = forward ? p->problem.out : p->problem.in;
        run(cpu, p, args->x.data, args->w, args->y.data, args->epilogue.bias);
        finish(cpu, p,
               (ua_pointwise_args){args->geometry.batch * image[1] * image[2], image[0],
                                   args->tangents, .y = forward ? args->y : args->x,
                                   .epilogue = args->epilogue});
    }
}

static bool has_amx(void)
{
#ifdef __x86_64__
    unsigned a, b, c, d;
    return __get_cpuid_count(7, 0, &a, &b, &c, &d) && d >> 22 & 1; /* AMX-BF16 */
#else
    return false;
#endif
}

/* By default oneDNN takes only what has instructions that our kernels do not use: all of bf16 with
 * AMX, and some convolutions with AVX-512's. The choice is not timed, so that a resumed run makes
 * the same one. */
void ua_onednn_attach(ua_cpu *cpu, ua_cpu_gemm choice)
{
    if (choice >= UA_GEMM_OWN || (choice == UA_GEMM_FASTEST && !cpu->has_bf16_dot))
        return;
    struct ua_onednn *dnn = cpu->onednn = calloc(1, sizeof *dnn);
    if (!check(cpu, dnn ? dnnl_success : dnnl_out_of_memory, "start"))
        return;
    dnn->takes[UA_F32] = choice == UA_GEMM_ONEDNN;
    dnn->takes[UA_BF16] = true;
    dnn->takes_all = choice == UA_GEMM_ONEDNN || has_amx();
    if (check(cpu, dnnl_engine_create(&dnn->engine, dnnl_cpu, 0), "start"))
        check(cpu, dnnl_stream_create(&dnn->stream, dnn->engine, dnnl_stream_default_flags),
              "start");
    cpu->table.matmul_plan = matmul_plan;
    cpu->table.matmul_pack = matmul_pack;
    cpu->table.matmul = matmul;
    cpu->table.conv_plan = conv_plan;
    cpu->table.conv_pack = conv_pack;
    cpu->table.conv = conv;
}

void ua_onednn_detach(ua_cpu *cpu)
{
    struct ua_onednn *dnn = cpu->onednn;
    if (!dnn)
        return;
    for (int i = 0; i < dnn->count; i++)
        ua_dnnl_destroy(&dnn->plans[i].primitive);
    if (dnn->stream)
        dnnl_stream_destroy(dnn->stream);
    if (dnn->engine)
        dnnl_engine_destroy(dnn->engine);
    ua_arena_release(&dnn->arena);
    free(dnn->scratch);
    free(dnn);
}

void ua_onednn_describe(char *text, size_t size)
{
    const dnnl_version_t *version = dnnl_version();
    snprintf(text, size, "oneDNN %d.%d.%d", version->major, version->minor, version->patch);
}
