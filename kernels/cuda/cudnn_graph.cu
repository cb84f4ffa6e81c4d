/* A convolution becomes an operation graph. cuDNN's heuristic ranks engines for it, and so does its
 * list of fallbacks. The first acceptable one that yields a plan is taken. Nothing is timed and
 * free memory is not consulted, so a resumed run makes the same choice. */
#ifdef UA_WITH_CUDNN
#include "kernels/cuda/cudnn_graph.cuh"

#include <initializer_list>

using descriptor = cudnnBackendDescriptor_t;

/* The tensors' unique ids. Those from SUM on are virtual: they are never stored. */
enum : int64_t { X = 1, W, Y, BIAS, RESIDUAL, SUM, SUM_AND_RESIDUAL };

/* cuDNN's reference engine. It takes nearly any shape, and is far slower than the others. */
constexpr int64_t REFERENCE_ENGINE = 0;

namespace
{

struct attribute {
    cudnnBackendAttributeName_t name;
    cudnnBackendAttributeType_t type;
    const void *values;
    int64_t count = 1; /* 0 leaves it unset */
};

attribute link(cudnnBackendAttributeName_t name, const descriptor &to)
{
    return {name, CUDNN_TYPE_BACKEND_DESCRIPTOR, &to, to != nullptr};
}

/* A sequence of calls. After a refusal, the rest do nothing. */
struct calls {
    const ua_cudnn_api &api;
    descriptor *next = nullptr; /* where `keep` puts a descriptor */
    cudnnStatus_t status = CUDNN_STATUS_SUCCESS;

    bool ok() const
    {
        return status == CUDNN_STATUS_SUCCESS;
    }

    descriptor create(cudnnBackendDescriptorType_t type)
    {
        descriptor made = nullptr;
        if (ok())
            status = api.cudnnBackendCreateDescriptor(type, &made);
        return ok() ? made : nullptr;
    }

    descriptor make(cudnnBackendDescriptorType_t type, std::initializer_list<attribute> attributes)
    {
        descriptor made = create(type);
        for (const attribute &a : attributes)
            if (ok() && a.count > 0) /* the values were not const in cuDNN 9.0 */
                status = api.cudnnBackendSetAttribute(made, a.name, a.type, a.count,
                                                      const_cast<void *>(a.values));
        if (ok())
            status = api.cudnnBackendFinalize(made);
        return made;
    }

    descriptor keep(cudnnBackendDescriptorType_t type, std::initializer_list<attribute> attributes)
    {
        return *next++ = make(type, attributes);
    }

    /* Returns the number of values that were written. */
    int64_t get(descriptor of, cudnnBackendAttributeName_t name, cudnnBackendAttributeType_t type,
                void *values, int64_t capacity = 1)
    {
        int64_t count = 0;
        if (ok())
            status = api.cudnnBackendGetAttribute(of, name, type, capacity, &count, values);
        return ok() ? ua_imin(count, capacity) : 0;
    }
};

} // namespace

static void destroy(const ua_cudnn_api &api, descriptor *made)
{
    if (*made)
        api.cudnnBackendDestroyDescriptor(*made);
    *made = nullptr;
}

/* cuDNN lists sizes as N, C, H, W whatever the layout, which the strides give. */
static descriptor add_tensor(calls &c, const ua_conv_problem &p, int64_t id)
{
    const int64_t x[] = {p.batch, p.in_channels, p.in_height, p.in_width};
    const int64_t w[] = {p.out_channels, p.in_channels, p.kernel_height, p.kernel_width};
    const int64_t y[] = {p.batch, p.out_channels, p.out_height, p.out_width};
    const int64_t bias[] = {1, p.out_channels, 1, 1};
    const int64_t *size = id == X ? x : id == W ? w : id == BIAS ? bias : y;
    const int64_t strides[] = {size[2] * size[3] * size[1], 1, size[3] * size[1], size[1]};
    const int64_t alignment = 16;
    const bool is_virtual = id >= SUM;
    const cudnnDataType_t type =
        p.type == UA_BF16 && !is_virtual ? CUDNN_DATA_BFLOAT16 : CUDNN_DATA_FLOAT;
    return c.keep(CUDNN_BACKEND_TENSOR_DESCRIPTOR,
                  {{CUDNN_ATTR_TENSOR_UNIQUE_ID, CUDNN_TYPE_INT64, &id},
                   {CUDNN_ATTR_TENSOR_DATA_TYPE, CUDNN_TYPE_DATA_TYPE, &type},
                   {CUDNN_ATTR_TENSOR_DIMENSIONS, CUDNN_TYPE_INT64, size, 4},
                   {CUDNN_ATTR_TENSOR_STRIDES, CUDNN_TYPE_INT64, strides, 4},
                   {CUDNN_ATTR_TENSOR_BYTE_ALIGNMENT, CUDNN_TYPE_INT64, &alignment},
                   {CUDNN_ATTR_TENSOR_IS_VIRTUAL, CUDNN_TYPE_BOOLEAN, &is_virtual}});
}

static descriptor add_window(calls &c, const ua_conv_problem &p)
{
    const cudnnDataType_t sums = CUDNN_DATA_FLOAT;
    const cudnnConvolutionMode_t mode = CUDNN_CROSS_CORRELATION;
    const int64_t axes = 2, dilations[] = {1, 1}, strides[] = {p.stride, p.stride};
    const int64_t before[] = {p.pad_top, p.pad_left}, after[] = {p.pad_bottom, p.pad_right};
    return c.keep(CUDNN_BACKEND_CONVOLUTION_DESCRIPTOR,
                  {{CUDNN_ATTR_CONVOLUTION_COMP_TYPE, CUDNN_TYPE_DATA_TYPE, &sums},
                   {CUDNN_ATTR_CONVOLUTION_CONV_MODE, CUDNN_TYPE_CONVOLUTION_MODE, &mode},
                   {CUDNN_ATTR_CONVOLUTION_SPATIAL_DIMS, CUDNN_TYPE_INT64, &axes},
                   {CUDNN_ATTR_CONVOLUTION_DILATIONS, CUDNN_TYPE_INT64, dilations, 2},
                   {CUDNN_ATTR_CONVOLUTION_FILTER_STRIDES, CUDNN_TYPE_INT64, strides, 2},
                   {CUDNN_ATTR_CONVOLUTION_PRE_PADDINGS, CUDNN_TYPE_INT64, before, 2},
                   {CUDNN_ATTR_CONVOLUTION_POST_PADDINGS, CUDNN_TYPE_INT64, after, 2}});
}

struct pass_names {
    cudnnBackendDescriptorType_t operation;
    cudnnBackendAttributeName_t alpha, beta, window, x, w, y;
};

#define NAME(suffix) CUDNN_ATTR_OPERATION_CONVOLUTION_##suffix
static const pass_names names_of_pass[] = {
    {CUDNN_BACKEND_OPERATION_CONVOLUTION_FORWARD_DESCRIPTOR, NAME(FORWARD_ALPHA),
     NAME(FORWARD_BETA), NAME(FORWARD_CONV_DESC), NAME(FORWARD_X), NAME(FORWARD_W),
     NAME(FORWARD_Y)},
    {CUDNN_BACKEND_OPERATION_CONVOLUTION_BACKWARD_DATA_DESCRIPTOR, NAME(BWD_DATA_ALPHA),
     NAME(BWD_DATA_BETA), NAME(BWD_DATA_CONV_DESC), NAME(BWD_DATA_DX), NAME(BWD_DATA_W),
     NAME(BWD_DATA_DY)},
    {CUDNN_BACKEND_OPERATION_CONVOLUTION_BACKWARD_FILTER_DESCRIPTOR, NAME(BWD_FILTER_ALPHA),
     NAME(BWD_FILTER_BETA), NAME(BWD_FILTER_CONV_DESC), NAME(BWD_FILTER_X), NAME(BWD_FILTER_DW),
     NAME(BWD_FILTER_DY)},
};

static descriptor add_convolution(calls &c, const ua_conv_problem &p, descriptor y)
{
    const pass_names &names = names_of_pass[p.pass];
    const descriptor x = add_tensor(c, p, X), w = add_tensor(c, p, W), window = add_window(c, p);
    const float alpha = 1, beta = 0;
    return c.keep(names.operation, {link(names.window, window),
                                    link(names.x, x),
                                    link(names.w, w),
                                    link(names.y, y),
                                    {names.alpha, CUDNN_TYPE_FLOAT, &alpha},
                                    {names.beta, CUDNN_TYPE_FLOAT, &beta}});
}

/* Adds the tensor `addend` to *y, which then becomes the tensor `result`. */
static descriptor add_sum(calls &c, const ua_conv_problem &p, descriptor *y, int64_t addend,
                          int64_t result)
{
    const cudnnPointwiseMode_t mode = CUDNN_POINTWISE_ADD;
    const cudnnDataType_t precision = CUDNN_DATA_FLOAT;
    const descriptor plus =
        c.keep(CUDNN_BACKEND_POINTWISE_DESCRIPTOR,
               {{CUDNN_ATTR_POINTWISE_MODE, CUDNN_TYPE_POINTWISE_MODE, &mode},
                {CUDNN_ATTR_POINTWISE_MATH_PREC, CUDNN_TYPE_DATA_TYPE, &precision}});
    const descriptor x = *y, b = add_tensor(c, p, addend);
    *y = add_tensor(c, p, result);
    return c.keep(CUDNN_BACKEND_OPERATION_POINTWISE_DESCRIPTOR,
                  {link(CUDNN_ATTR_OPERATION_POINTWISE_PW_DESCRIPTOR, plus),
                   link(CUDNN_ATTR_OPERATION_POINTWISE_XDESC, x),
                   link(CUDNN_ATTR_OPERATION_POINTWISE_BDESC, b),
                   link(CUDNN_ATTR_OPERATION_POINTWISE_YDESC, *y)});
}

/* The precompiled engines know the residual only before the bias. */
static descriptor add_graph(calls &c, const ua_conv_problem &p)
{
    descriptor y = add_tensor(c, p, p.epilogue == p.BARE ? Y : SUM);
    descriptor operations[3] = {add_convolution(c, p, y)};
    int64_t count = 1;
    if (p.epilogue == p.RESIDUAL_AND_BIAS)
        operations[count++] = add_sum(c, p, &y, RESIDUAL, SUM_AND_RESIDUAL);
    if (p.epilogue != p.BARE)
        operations[count++] = add_sum(c, p, &y, BIAS, Y);
    return c.keep(
        CUDNN_BACKEND_OPERATIONGRAPH_DESCRIPTOR,
        {{CUDNN_ATTR_OPERATIONGRAPH_OPS, CUDNN_TYPE_BACKEND_DESCRIPTOR, operations, count},
         {CUDNN_ATTR_OPERATIONGRAPH_HANDLE, CUDNN_TYPE_HANDLE, &c.api.handle, !!c.api.handle}});
}

/* Descriptions of a GPU came with cuDNN 9.8. */
#if CUDNN_VERSION >= 90800
#define DESCRIBED_GPU(name, api) link(name, (api).described_gpu)
#else
#define DESCRIBED_GPU(name, api) link({}, nullptr)
#endif

/* Atomics would change the bits from run to run, and the other notes cost accuracy. For f32, tensor
 * cores mean TF32, and converted inputs mean f16. */
static bool allows(const ua_conv_problem &p, cudnnBackendNumericalNote_t note)
{
    return note == CUDNN_NUMERICAL_NOTE_STRICT_NAN_PROP ||
           (note == CUDNN_NUMERICAL_NOTE_TENSOR_CORE && (p.type == UA_BF16 || p.tf32));
}

/* Engines that compile with NVRTC, or that call cuBLASLt, cannot be checked without a GPU. Some of
 * the latter also fault on sm_120 before cuBLAS 13.6.1 (pytorch/pytorch#191701). */
static bool allows(cudnnBackendBehaviorNote_t habit)
{
    constexpr int CUBLASLT_DEPENDENCY = 4; /* named from cuDNN 9.15 on; our headers may be older */
    return habit != CUDNN_BEHAVIOR_NOTE_RUNTIME_COMPILATION && int(habit) != CUBLASLT_DEPENDENCY;
}

/* Sets the candidate's engine from its config, and returns whether that engine is acceptable. */
static bool inspect(calls &c, const ua_conv_problem &p, ua_cudnn_choice *candidate)
{
    cudnnBackendNumericalNote_t notes[32];
    cudnnBackendBehaviorNote_t habits[32];
    descriptor engine = c.create(CUDNN_BACKEND_ENGINE_DESCRIPTOR);
    c.get(candidate->config, CUDNN_ATTR_ENGINECFG_ENGINE, CUDNN_TYPE_BACKEND_DESCRIPTOR, &engine);
    c.get(engine, CUDNN_ATTR_ENGINE_GLOBAL_INDEX, CUDNN_TYPE_INT64, &candidate->engine);
    int64_t note_count = c.get(engine, CUDNN_ATTR_ENGINE_NUMERICAL_NOTE, CUDNN_TYPE_NUMERICAL_NOTE,
                               notes, UA_COUNT(notes));
    int64_t habit_count = c.get(engine, CUDNN_ATTR_ENGINE_BEHAVIOR_NOTE, CUDNN_TYPE_BEHAVIOR_NOTE,
                                habits, UA_COUNT(habits));
    destroy(c.api, &engine);

    bool acceptable = c.ok();
    candidate->tensor_cores = false;
    for (int64_t i = 0; i < note_count; i++) {
        acceptable &= allows(p, notes[i]);
        candidate->tensor_cores |= notes[i] == CUDNN_NUMERICAL_NOTE_TENSOR_CORE;
    }
    for (int64_t i = 0; i < habit_count; i++)
        acceptable &= allows(habits[i]);
    for (int i = 0; i < candidate->failures; i++)
        acceptable &= candidate->failed_engines[i] != candidate->engine;
    return acceptable;
}

/* Enough for a copy of each operand in another layout, and for the partial sums of split-K. */
static int64_t workspace_limit(const ua_conv_problem &p)
{
    return (128 << 20) + 8 * (p.x_count() + p.w_count() + p.y_count());
}

/* If the config gives an acceptable plan, the choice takes both. */
static void consider(const ua_cudnn_api &api, const ua_conv_problem &p, descriptor *config,
                     ua_cudnn_choice *choice)
{
    calls c = {api};
    ua_cudnn_choice candidate = *choice;
    candidate.config = *config;
    candidate.plan = nullptr;
    if (inspect(c, p, &candidate) && !(choice->plan && candidate.engine == REFERENCE_ENGINE)) {
        candidate.plan = c.make(
            CUDNN_BACKEND_EXECUTION_PLAN_DESCRIPTOR,
            {link(CUDNN_ATTR_EXECUTION_PLAN_ENGINE_CONFIG, *config),
             {CUDNN_ATTR_EXECUTION_PLAN_HANDLE, CUDNN_TYPE_HANDLE, &api.handle, !!api.handle},
             DESCRIBED_GPU(CUDNN_ATTR_EXECUTION_PLAN_DEVICEPROP, api)});
        c.get(candidate.plan, CUDNN_ATTR_EXECUTION_PLAN_WORKSPACE_SIZE, CUDNN_TYPE_INT64,
              &candidate.workspace_bytes);
    }
    if (!c.ok())
        choice->refusal = c.status;
    if (!c.ok() || !candidate.plan || candidate.workspace_bytes > workspace_limit(p))
        return destroy(api, &candidate.plan);
    destroy(api, &choice->plan);
    destroy(api, &choice->config);
    *choice = candidate;
    *config = nullptr;
}

/* A plan of the reference engine is kept only until another turns up. */
static bool is_settled(const ua_cudnn_choice &choice)
{
    return choice.plan && choice.engine != REFERENCE_ENGINE;
}

static void search(const ua_cudnn_api &api, const ua_conv_problem &p, descriptor graph,
                   cudnnBackendHeurMode_t mode, ua_cudnn_choice *choice)
{
    calls c = {api};
    descriptor heuristic = c.make(CUDNN_BACKEND_ENGINEHEUR_DESCRIPTOR,
                                  {link(CUDNN_ATTR_ENGINEHEUR_OPERATION_GRAPH, graph),
                                   {CUDNN_ATTR_ENGINEHEUR_MODE, CUDNN_TYPE_HEUR_MODE, &mode},
                                   DESCRIBED_GPU(CUDNN_ATTR_ENGINEHEUR_DEVICEPROP, api)});
    descriptor configs[64]; /* cuDNN 9.19 ranks at most 40 */
    for (descriptor &config : configs)
        config = c.create(CUDNN_BACKEND_ENGINECFG_DESCRIPTOR);
    const int64_t count = c.get(heuristic, CUDNN_ATTR_ENGINEHEUR_RESULTS,
                                CUDNN_TYPE_BACKEND_DESCRIPTOR, configs, UA_COUNT(configs));
    if (!c.ok())
        choice->refusal = c.status;
    for (int64_t i = 0; i < count && !is_settled(*choice); i++)
        consider(api, p, &configs[i], choice);
    for (descriptor &config : configs)
        destroy(api, &config);
    destroy(api, &heuristic);
}

void ua_cudnn_choose(const ua_cudnn_api &api, const ua_conv_problem &problem,
                     ua_cudnn_choice *choice)
{
    calls c = {api, choice->graph};
    const descriptor graph = add_graph(c, problem);
    choice->refusal = c.ok() ? CUDNN_STATUS_NOT_SUPPORTED : c.status;
    for (cudnnBackendHeurMode_t mode : {CUDNN_HEUR_MODE_A, CUDNN_HEUR_MODE_FALLBACK})
        if (c.ok() && !is_settled(*choice))
            search(api, problem, graph, mode, choice);
    if (!choice->plan)
        ua_cudnn_release(api, choice);
}

void ua_cudnn_release(const ua_cudnn_api &api, ua_cudnn_choice *choice)
{
    destroy(api, &choice->plan);
    destroy(api, &choice->config);
    for (int i = UA_COUNT(choice->graph); i-- > 0;)
        destroy(api, &choice->graph[i]);
}

cudnnStatus_t ua_cudnn_execute(const ua_cudnn_api &api, const ua_conv_problem &problem,
                               const ua_cudnn_choice &choice, ua_conv_operands operands)
{
    const int64_t ids[] = {X, W, Y, BIAS, RESIDUAL}, count = 3 + problem.epilogue;
    const void *const data[] = {operands.x, operands.w, operands.y, operands.bias,
                                operands.residual};
    calls c = {api};
    descriptor pack =
        c.make(CUDNN_BACKEND_VARIANT_PACK_DESCRIPTOR,
               {{CUDNN_ATTR_VARIANT_PACK_UNIQUE_IDS, CUDNN_TYPE_INT64, ids, count},
                {CUDNN_ATTR_VARIANT_PACK_DATA_POINTERS, CUDNN_TYPE_VOID_PTR, data, count},
                {CUDNN_ATTR_VARIANT_PACK_WORKSPACE, CUDNN_TYPE_VOID_PTR, &operands.workspace}});
    if (c.ok())
        c.status = api.cudnnBackendExecute(api.handle, choice.plan, pack);
    destroy(api, &pack);
    return c.status;
}

ua_conv_name ua_name_of(const ua_conv_problem &p)
{
    static const char *const passes[] = {"forward pass", "input gradient", "weight gradient"};
    static const char *const epilogues[] = {"", " with a bias", " with a bias and a residual"};
    ua_conv_name name;
    snprintf(name.text, sizeof name.text,
             "the %s %s of a %ld x %ld convolution%s from [%ld, %ld, %ld, %ld] to [%ld, %ld, %ld, "
             "%ld]",
             p.tf32 ? "TF32" : ua_dtype_name(p.type), passes[p.pass], p.kernel_height,
             p.kernel_width, epilogues[p.epilogue], p.batch, p.in_height, p.in_width, p.in_channels,
             p.batch, p.out_height, p.out_width, p.out_channels);
    return name;
}

#endif
