#include "kernels/cpu/onednn_primitive.h"

#include <stdlib.h>

#define DNNL_TRY(call)                                                                             \
    do {                                                                                           \
        dnnl_status_t tried = (call);                                                              \
        if (tried != dnnl_success)                                                                 \
            return tried;                                                                          \
    } while (0)

/* Version 3 made descriptors opaque, and creates a primitive's in one call. */
#if DNNL_VERSION_MAJOR >= 3
typedef dnnl_memory_desc_t layout;
typedef const_dnnl_memory_desc_t const_layout;
#define create_layout dnnl_memory_desc_create_with_tag
#define destroy_layout dnnl_memory_desc_destroy
#else
typedef dnnl_memory_desc_t *layout;
typedef const dnnl_memory_desc_t *const_layout;
#define destroy_layout free

static dnnl_status_t create_layout(layout *made, int rank, const dnnl_dims_t dims,
                                   dnnl_data_type_t type, dnnl_format_tag_t tag)
{
    *made = malloc(sizeof **made);
    return *made ? dnnl_memory_desc_init_by_tag(*made, rank, dims, type, tag) : dnnl_out_of_memory;
}
#endif

/* What is needed only while a primitive is made. */
typedef struct {
    dnnl_engine_t engine;
    layout input, weights, output, bias, plain_weights;
    dnnl_primitive_attr_t attributes;
    dnnl_primitive_desc_t compute, reorder;
} workshop;

static dnnl_data_type_t type_of(int64_t type)
{
    return type == UA_BF16 ? dnnl_bf16 : dnnl_f32;
}

static dnnl_status_t describe_matmul(workshop *w, const ua_dnnl_problem *p)
{
    const dnnl_dims_t a = {p->m, p->k}, b = {p->k, p->n}, c = {p->m, p->n}, bias = {1, p->n};
    const dnnl_format_tag_t b_order = p->b_transposed ? dnnl_ba : dnnl_ab;
    const dnnl_data_type_t read = type_of(p->read_type);
    DNNL_TRY(create_layout(&w->input, 2, a, read, p->a_transposed ? dnnl_ba : dnnl_ab));
    DNNL_TRY(create_layout(&w->weights, 2, b, read, p->packed ? dnnl_format_tag_any : b_order));
    DNNL_TRY(create_layout(&w->plain_weights, 2, b, dnnl_f32, b_order));
    DNNL_TRY(create_layout(&w->output, 2, c, type_of(p->written_type), dnnl_ab));
    if (p->bias)
        DNNL_TRY(create_layout(&w->bias, 2, bias, dnnl_f32, dnnl_ab));
#if DNNL_VERSION_MAJOR >= 3
    return dnnl_matmul_primitive_desc_create(&w->compute, w->engine, w->input, w->weights, w->bias,
                                             w->output, w->attributes);
#else
    dnnl_matmul_desc_t matmul;
    DNNL_TRY(dnnl_matmul_desc_init(&matmul, w->input, w->weights, w->bias, w->output));
    return dnnl_primitive_desc_create(&w->compute, &matmul, w->attributes, w->engine, NULL);
#endif
}

static dnnl_status_t describe_conv_pass(workshop *w, const ua_dnnl_problem *p)
{
    const dnnl_alg_kind_t direct = dnnl_convolution_direct;
    const dnnl_dims_t strides = {p->stride, p->stride}, before = {p->pad[0], p->pad[1]};
    dnnl_dims_t after = {0};
    for (int i = 0; i < 2; i++)
        after[i] = (p->out[i + 1] - 1) * p->stride + p->kernel[i] - p->in[i + 1] - p->pad[i];
#if DNNL_VERSION_MAJOR >= 3
    if (p->pass == UA_CONV_FORWARD)
        return dnnl_convolution_forward_primitive_desc_create(
            &w->compute, w->engine, dnnl_forward_inference, direct, w->input, w->weights, w->bias,
            w->output, strides, NULL, before, after, w->attributes);
    /* No forward pass is given as a hint. The CPU's convolutions read none, and none exists with
     * these types where a bf16 pass writes f32. */
    if (p->pass == UA_CONV_INPUT_GRAD)
        return dnnl_convolution_backward_data_primitive_desc_create(
            &w->compute, w->engine, direct, w->input, w->weights, w->output, strides, NULL, before,
            after, NULL, w->attributes);
    return dnnl_convolution_backward_weights_primitive_desc_create(
        &w->compute, w->engine, direct, w->input, w->weights, NULL, w->output, strides, NULL,
        before, after, NULL, w->attributes);
#else
    dnnl_convolution_desc_t conv;
    if (p->pass == UA_CONV_FORWARD)
        DNNL_TRY(dnnl_convolution_forward_desc_init(&conv, dnnl_forward_inference, direct, w->input,
                                                    w->weights, w->bias, w->output, strides, before,
                                                    after));
    else if (p->pass == UA_CONV_INPUT_GRAD)
        DNNL_TRY(dnnl_convolution_backward_data_desc_init(&conv, direct, w->input, w->weights,
                                                          w->output, strides, before, after));
    else
        DNNL_TRY(dnnl_convolution_backward_weights_desc_init(
            &conv, direct, w->input, w->weights, NULL, w->output, strides, before, after));
    return dnnl_primitive_desc_create(&w->compute, &conv, w->attributes, w->engine, NULL);
#endif
}

static dnnl_status_t describe_conv(workshop *w, const ua_dnnl_problem *p)
{
    const dnnl_dims_t x = {p->batch, p->in[0], p->in[1], p->in[2]};
    const dnnl_dims_t y = {p->batch, p->out[0], p->out[1], p->out[2]}, bias = {p->out[0]};
    const dnnl_dims_t weights = {p->out[0], p->in[0], p->kernel[0], p->kernel[1]};
    dnnl_data_type_t types[3]; /* of what each pass writes: y, x, the weights */
    for (int pass = 0; pass < 3; pass++)
        types[pass] = type_of(pass == p->pass ? p->written_type : p->read_type);
    DNNL_TRY(create_layout(&w->output, 4, y, types[UA_CONV_FORWARD], dnnl_nhwc));
    DNNL_TRY(create_layout(&w->input, 4, x, types[UA_CONV_INPUT_GRAD], dnnl_nhwc));
    DNNL_TRY(
        create_layout(&w->weights, 4, weights, types[UA_CONV_WEIGHTS_GRAD], dnnl_format_tag_any));
    DNNL_TRY(create_layout(&w->plain_weights, 4, weights, dnnl_f32, dnnl_oihw));
    if (p->bias)
        DNNL_TRY(create_layout(&w->bias, 1, bias, dnnl_f32, dnnl_a));
    return describe_conv_pass(w, p);
}

static dnnl_status_t bind_arguments(const workshop *w, const ua_dnnl_problem *p,
                                    ua_dnnl_primitive *primitive)
{
    static const int names[3][UA_DNNL_ROLES] = {
        {DNNL_ARG_SRC, DNNL_ARG_WEIGHTS, DNNL_ARG_DST, DNNL_ARG_BIAS, DNNL_ARG_SCRATCHPAD},
        {DNNL_ARG_DIFF_SRC, DNNL_ARG_WEIGHTS, DNNL_ARG_DIFF_DST, 0, DNNL_ARG_SCRATCHPAD},
        {DNNL_ARG_SRC, DNNL_ARG_DIFF_WEIGHTS, DNNL_ARG_DIFF_DST, 0, DNNL_ARG_SCRATCHPAD},
    };
    for (int role = 0; role < UA_DNNL_ROLES; role++) {
        dnnl_exec_arg_t *argument = &primitive->arguments[role];
        argument->arg = names[p->pass][role];
        const_layout chosen =
            dnnl_primitive_desc_query_md(w->compute, dnnl_query_exec_arg_md, argument->arg);
        int64_t bytes = chosen && argument->arg ? (int64_t)dnnl_memory_desc_get_size(chosen) : 0;
        if (bytes > 0)
            DNNL_TRY(dnnl_memory_create(&argument->memory, chosen, w->engine, DNNL_MEMORY_NONE));
        if (role == UA_DNNL_WEIGHTS)
            primitive->weights_bytes = bytes;
        if (role == UA_DNNL_SCRATCH)
            primitive->scratch_bytes = bytes;
    }
    return dnnl_success;
}

static const_layout weights_layout(const ua_dnnl_primitive *primitive)
{
    const_layout chosen = NULL;
    dnnl_status_t status =
        dnnl_memory_get_memory_desc(primitive->arguments[UA_DNNL_WEIGHTS].memory, &chosen);
    return status == dnnl_success ? chosen : NULL;
}

static dnnl_status_t build(workshop *w, const ua_dnnl_problem *p, ua_dnnl_primitive *primitive)
{
    DNNL_TRY(dnnl_primitive_attr_create(&w->attributes));
    DNNL_TRY(dnnl_primitive_attr_set_scratchpad_mode(w->attributes, dnnl_scratchpad_mode_user));
    dnnl_status_t status = p->convolution ? describe_conv(w, p) : describe_matmul(w, p);
    if (status == dnnl_unimplemented || status == dnnl_invalid_arguments)
        return dnnl_success; /* such as bf16 before AVX-512, or padding that it does not take */
    DNNL_TRY(status);
    const char *name;
    DNNL_TRY(dnnl_primitive_desc_query(w->compute, dnnl_query_impl_info_str, 0, (void *)&name));
    if (strstr(name, "ref"))
        return dnnl_success;

    DNNL_TRY(bind_arguments(w, p, primitive));
    if (p->packed) {
        const_layout plain = w->plain_weights, packed = weights_layout(primitive);
        bool to_plain = p->pass == UA_CONV_WEIGHTS_GRAD;
        DNNL_TRY(dnnl_reorder_primitive_desc_create(&w->reorder, to_plain ? packed : plain,
                                                    w->engine, to_plain ? plain : packed, w->engine,
                                                    NULL));
        DNNL_TRY(dnnl_primitive_create(&primitive->reorder, w->reorder));
        DNNL_TRY(dnnl_memory_create(&primitive->plain_weights, plain, w->engine, DNNL_MEMORY_NONE));
    }
    return dnnl_primitive_create(&primitive->compute, w->compute);
}

dnnl_status_t ua_dnnl_create(dnnl_engine_t engine, const ua_dnnl_problem *problem,
                             ua_dnnl_primitive *primitive)
{
    workshop w = {.engine = engine};
    dnnl_status_t status = build(&w, problem, primitive);
    layout layouts[] = {w.input, w.weights, w.output, w.bias, w.plain_weights};
    for (int i = 0; i < UA_COUNT(layouts); i++)
        destroy_layout(layouts[i]);
    dnnl_primitive_attr_destroy(w.attributes);
    dnnl_primitive_desc_destroy(w.compute);
    dnnl_primitive_desc_destroy(w.reorder);
    return status;
}

void ua_dnnl_destroy(ua_dnnl_primitive *primitive)
{
    dnnl_primitive_destroy(primitive->compute);
    dnnl_primitive_destroy(primitive->reorder);
    dnnl_memory_destroy(primitive->plain_weights);
    for (int role = 0; role < UA_DNNL_ROLES; role++)
        dnnl_memory_destroy(primitive->arguments[role].memory);
}

bool ua_dnnl_same_layout(const ua_dnnl_primitive *a, const ua_dnnl_primitive *b)
{
    return a->reorder && b->reorder && dnnl_memory_desc_equal(weights_layout(a), weights_layout(b));
}

static dnnl_status_t execute(dnnl_primitive_t primitive, dnnl_stream_t stream, int count,
                             const dnnl_exec_arg_t *arguments, void *const *data)
{
    dnnl_exec_arg_t present[UA_DNNL_ROLES];
    int used = 0;
    for (int i = 0; i < count; i++)
        if (arguments[i].memory) {
            DNNL_TRY(dnnl_memory_set_data_handle(arguments[i].memory, data[i]));
            present[used++] = arguments[i];
        }
    DNNL_TRY(dnnl_primitive_execute(primitive, stream, used, present));
    return dnnl_stream_wait(stream);
}

dnnl_status_t ua_dnnl_run(const ua_dnnl_primitive *primitive, dnnl_stream_t stream,
                          void *const data[UA_DNNL_ROLES])
{
    return execute(primitive->compute, stream, UA_DNNL_ROLES, primitive->arguments, data);
}

dnnl_status_t ua_dnnl_reorder(const ua_dnnl_primitive *primitive, dnnl_stream_t stream, void *plain,
                              void *packed, bool to_plain)
{
    dnnl_exec_arg_t arguments[2] = {
        {to_plain ? DNNL_ARG_TO : DNNL_ARG_FROM, primitive->plain_weights},
        {to_plain ? DNNL_ARG_FROM : DNNL_ARG_TO, primitive->arguments[UA_DNNL_WEIGHTS].memory}};
    return execute(primitive->reorder, stream, 2, arguments, (void *[]){plain, packed});
}
