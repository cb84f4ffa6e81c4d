/* The mock of cuDNN's graph API: its engines and its entry points.
 *
 * Its heuristic ranks first the engines that a careful caller must pass over, and each of those is
 * as bad as its notes say. ua_emulation.refuse can make any call fail, and ua_emulation.without
 * takes these words:
 *
 *     conv_fusion       no engine adds a bias or a residual
 *     conv_heuristic    the heuristic returns an error, and the fallback list remains
 *     convolutions      no engine takes any graph */
#include <algorithm>

#include "tests/emulation/cudnn_graph.h"
#include "tests/emulation/memory.h"
#include "tests/emulation/stream.h"

using namespace emulation;
using namespace emulation::cudnn;

namespace
{

struct context {
    int device;
    cudaStream_t stream;
};

handles<context, bad> contexts("cuDNN handle");

/* An engine's index is its place here. */
enum {
    REFERENCE,
    ATOMIC,
    SHORT_SUMS,
    CONVERTING,
    COMPILED,
    ON_CUBLAS,
    BROKEN,
    GREEDY,
    TENSOR_CORES,
    FMA
};

std::vector<cudnnBackendNumericalNote_t> notes_of(int engine)
{
    switch (engine) {
    case REFERENCE:
        return {CUDNN_NUMERICAL_NOTE_STRICT_NAN_PROP};
    case ATOMIC:
        return {CUDNN_NUMERICAL_NOTE_NONDETERMINISTIC};
    case SHORT_SUMS:
        return {CUDNN_NUMERICAL_NOTE_TENSOR_CORE, CUDNN_NUMERICAL_NOTE_REDUCED_PRECISION_REDUCTION};
    case CONVERTING:
        return {CUDNN_NUMERICAL_NOTE_DOWN_CONVERT_INPUTS};
    case TENSOR_CORES:
        return {CUDNN_NUMERICAL_NOTE_TENSOR_CORE};
    default:
        return {};
    }
}

std::vector<int> behaviour_of(int engine)
{
    if (engine == ON_CUBLAS)
        return {4}; /* CUDNN_BEHAVIOR_NOTE_CUBLASLT_DEPENDENCY, from cuDNN 9.15 on */
    return std::vector<int>(engine == COMPILED, CUDNN_BEHAVIOR_NOTE_RUNTIME_COMPILATION);
}

std::vector<int> ranked_engines(const graph &g, cudnnBackendHeurMode_t mode)
{
    const bool fused = g.operands.size() > 3;
    if (!g.has_engines || lacks("convolutions") || (fused && lacks("conv_fusion")))
        return {};
    if (mode == CUDNN_HEUR_MODE_FALLBACK)
        return {ATOMIC, REFERENCE, FMA};
    return {ATOMIC, SHORT_SUMS, CONVERTING, COMPILED,    ON_CUBLAS,
            BROKEN, GREEDY,     REFERENCE,  TENSOR_CORES};
}

int64_t workspace_of(const graph &g, int engine)
{
    return engine == GREEDY      ? int64_t(1) << 40
           : engine == REFERENCE ? 0
                                 : 1024 + 4 * g.problem.weight_count();
}

graph graph_at(const void *handle)
{
    return read_graph(finalised(handle, CUDNN_BACKEND_OPERATIONGRAPH_DESCRIPTOR));
}

const context &context_of(const void *handle)
{
    REQUIRE(contexts[handle].device == current_device, bad, "the handle is of another device");
    return contexts[handle];
}

void check_before_finalising(const descriptor &d)
{
    d.require_complete();
    switch (d.type) {
    case CUDNN_BACKEND_TENSOR_DESCRIPTOR:
        return void(read_tensor(d));
    case CUDNN_BACKEND_CONVOLUTION_DESCRIPTOR:
        return check_window(d);
    case CUDNN_BACKEND_OPERATION_CONVOLUTION_FORWARD_DESCRIPTOR:
    case CUDNN_BACKEND_OPERATION_CONVOLUTION_BACKWARD_DATA_DESCRIPTOR:
    case CUDNN_BACKEND_OPERATION_CONVOLUTION_BACKWARD_FILTER_DESCRIPTOR:
        return void(read_convolution(d));
    case CUDNN_BACKEND_OPERATIONGRAPH_DESCRIPTOR:
        context_of(d.one<void *>(CUDNN_ATTR_OPERATIONGRAPH_HANDLE));
        return void(read_graph(d));
    case CUDNN_BACKEND_ENGINEHEUR_DESCRIPTOR:
        if (lacks("conv_heuristic") &&
            d.one<int>(CUDNN_ATTR_ENGINEHEUR_MODE) != CUDNN_HEUR_MODE_FALLBACK)
            throw CUDNN_STATUS_INTERNAL_ERROR;
        return;
    case CUDNN_BACKEND_EXECUTION_PLAN_DESCRIPTOR:
        require_no_capture(); /* it loads kernels */
        context_of(d.one<void *>(CUDNN_ATTR_EXECUTION_PLAN_HANDLE));
        if (d.linked(CUDNN_ATTR_EXECUTION_PLAN_ENGINE_CONFIG).engine == BROKEN)
            throw unsupported;
        return;
    case CUDNN_BACKEND_VARIANT_PACK_DESCRIPTOR:
        return REQUIRE(d.list<int64_t>(CUDNN_ATTR_VARIANT_PACK_UNIQUE_IDS).size() ==
                           d.list<void *>(CUDNN_ATTR_VARIANT_PACK_DATA_POINTERS).size(),
                       bad, "there are not as many pointers as ids");
    case CUDNN_BACKEND_ENGINE_DESCRIPTOR:
    case CUDNN_BACKEND_ENGINECFG_DESCRIPTOR:
        return REQUIRE(false, unsupported, "only a heuristic's engines are emulated");
    default:
        return;
    }
}

/* The arguments of cudnnBackendGetAttribute. */
struct query {
    cudnnBackendAttributeType_t type;
    int64_t capacity, *count;
    void *values;

    /* Returns how many of the values that exist are to be written. */
    size_t expect(cudnnBackendAttributeType_t its_type, size_t existing) const
    {
        REQUIRE(type == its_type, bad, "the attribute has type %d, not %d", its_type, type);
        REQUIRE(capacity >= 0 && (values || capacity == 0), bad, "there is no place for values");
        if (count)
            *count = capacity > 0 ? ua_imin(capacity, int64_t(existing)) : int64_t(existing);
        return std::min(size_t(capacity), existing);
    }

    template <class T> void give(cudnnBackendAttributeType_t its_type, std::vector<T> items) const
    {
        std::copy_n(items.begin(), expect(its_type, items.size()), static_cast<T *>(values));
    }

    /* The caller must have created these descriptors, and left them empty. */
    void fill(cudnnBackendDescriptorType_t kind, const void *graph, std::vector<int> engines) const
    {
        const size_t written = expect(CUDNN_TYPE_BACKEND_DESCRIPTOR, engines.size());
        for (size_t i = 0; i < written; i++) {
            descriptor &d = descriptors[static_cast<void **>(values)[i]];
            REQUIRE(d.type == kind && !d.finalised, bad, "result %zu needs a new descriptor", i);
            d = {kind, true, {}, graph, engines[i]};
        }
    }
};

void answer(const descriptor &d, attribute name, const query &q)
{
    REQUIRE(d.finalised, CUDNN_STATUS_NOT_INITIALIZED, "the descriptor is not finalised");
    const bool is_engine = d.type == CUDNN_BACKEND_ENGINE_DESCRIPTOR;
    if (name == CUDNN_ATTR_ENGINEHEUR_RESULTS && d.type == CUDNN_BACKEND_ENGINEHEUR_DESCRIPTOR) {
        const void *graph = d.one<void *>(CUDNN_ATTR_ENGINEHEUR_OPERATION_GRAPH);
        const auto mode = d.one<cudnnBackendHeurMode_t>(CUDNN_ATTR_ENGINEHEUR_MODE);
        q.fill(CUDNN_BACKEND_ENGINECFG_DESCRIPTOR, graph, ranked_engines(graph_at(graph), mode));
    } else if (name == CUDNN_ATTR_ENGINECFG_ENGINE &&
               d.type == CUDNN_BACKEND_ENGINECFG_DESCRIPTOR) {
        q.fill(CUDNN_BACKEND_ENGINE_DESCRIPTOR, d.graph, {d.engine});
    } else if (name == CUDNN_ATTR_ENGINE_GLOBAL_INDEX && is_engine) {
        q.give<int64_t>(CUDNN_TYPE_INT64, {d.engine});
    } else if (name == CUDNN_ATTR_ENGINE_NUMERICAL_NOTE && is_engine) {
        q.give(CUDNN_TYPE_NUMERICAL_NOTE, notes_of(d.engine));
    } else if (name == CUDNN_ATTR_ENGINE_BEHAVIOR_NOTE && is_engine) {
        q.give(CUDNN_TYPE_BEHAVIOR_NOTE, behaviour_of(d.engine));
    } else {
        REQUIRE(name == CUDNN_ATTR_EXECUTION_PLAN_WORKSPACE_SIZE &&
                    d.type == CUDNN_BACKEND_EXECUTION_PLAN_DESCRIPTOR,
                bad, "attribute %d of descriptor type %d is wrong or not emulated", name, d.type);
        const descriptor &config = d.linked(CUDNN_ATTR_EXECUTION_PLAN_ENGINE_CONFIG);
        q.give<int64_t>(CUDNN_TYPE_INT64, {workspace_of(graph_at(config.graph), config.engine)});
    }
}

const char *const operand_names[] = {"cuDNN's x", "cuDNN's w", "cuDNN's y", "cuDNN's bias",
                                     "cuDNN's residual"};

size_t bytes_of(const tensor &t)
{
    return size_t(t.count()) * (t.type == CUDNN_DATA_FLOAT ? 4 : 2);
}

/* In the order of the graph's operands. */
std::vector<elements> read_pointers(const graph &g, const descriptor &pack)
{
    const auto ids = pack.list<int64_t>(CUDNN_ATTR_VARIANT_PACK_UNIQUE_IDS);
    const auto pointers = pack.list<void *>(CUDNN_ATTR_VARIANT_PACK_DATA_POINTERS);
    REQUIRE(ids.size() == g.operands.size(), bad, "the graph has %zu operands, and the pack %zu",
            g.operands.size(), ids.size());
    std::vector<elements> data;
    for (const tensor &t : g.operands) {
        const size_t at = size_t(std::find(ids.begin(), ids.end(), t.id) - ids.begin());
        REQUIRE(at < ids.size() && pointers[at] && is_aligned(pointers[at], size_t(t.alignment)),
                bad, "%s is absent, NULL or not aligned to %ld bytes", operand_names[data.size()],
                t.alignment);
        data.push_back({pointers[at], t.type == CUDNN_DATA_BFLOAT16});
    }
    for (size_t i = 0, written = size_t(g.problem.pass); i < data.size(); i++)
        REQUIRE(i == written || !overlap(data[i].data, bytes_of(g.operands[i]), data[written].data,
                                         bytes_of(g.operands[written])),
                bad, "%s overlaps the output", operand_names[i]);
    return data;
}

void compute(const graph &g, int engine, const std::vector<elements> &data)
{
    static unsigned runs;
    const elements &out = data[size_t(g.problem.pass)];
    const std::vector<float> sums =
        convolve(g.problem, data.data(), engine == TENSOR_CORES && !out.bf16);
    const float error = engine == ATOMIC ? float(runs++ % 64) * 0x1p-8F
                        : engine == SHORT_SUMS || engine == CONVERTING ? 0x1p-4F
                                                                       : 0;
    for (int64_t i = 0; i < int64_t(sums.size()); i++) {
        const float residual = data.size() > 4 ? data[4][i] : 0;
        const float bias = data.size() > 3 ? data[3][i % g.problem.out_channels] : 0;
        out.set(i, sums[size_t(i)] * (1 + error) + residual + bias);
    }
}

void execute(cudaStream_t stream, const descriptor &config, const descriptor &pack)
{
    const graph g = graph_at(config.graph);
    const int engine = config.engine;
    const std::vector<elements> data = read_pointers(g, pack);
    const size_t needed = size_t(workspace_of(g, engine));
    void *workspace = pack.one<void *>(CUDNN_ATTR_VARIANT_PACK_WORKSPACE);
    REQUIRE(needed == 0 || (workspace && is_aligned(workspace, 16)), bad,
            "the workspace is NULL or not aligned to 16 bytes");
    REQUIRE(engine != COMPILED, CUDNN_STATUS_INTERNAL_ERROR, "there is no NVRTC to compile with");
    REQUIRE(engine != ON_CUBLAS, CUDNN_STATUS_EXECUTION_FAILED, "cuBLASLt's kernel faulted");
    require_local_stream(stream);
    enqueue(stream, [=] {
        for (size_t i = 0; i < data.size(); i++)
            check_device_buffer(operand_names[i], data[i].data, bytes_of(g.operands[i]));
        if (needed > 0) {
            check_device_buffer("cuDNN's workspace", workspace, needed);
            poison(workspace, needed);
        }
        compute(g, engine, data);
    });
    ua_emulation_count.library_calls++;
    ua_emulation_count.reference_convolutions += engine == REFERENCE;
}

template <class Body> cudnnStatus_t call(Body body, const char *name = __builtin_FUNCTION())
{
    return library_call(CUDNN_STATUS_EXECUTION_FAILED, name, body);
}

} // namespace

size_t cudnnGetVersion()
{
    return CUDNN_VERSION;
}

size_t cudnnGetCudartVersion()
{
    return CUDART_VERSION;
}

const char *cudnnGetErrorString(cudnnStatus_t status)
{
    return status == CUDNN_STATUS_SUCCESS           ? "CUDNN_STATUS_SUCCESS"
           : status == CUDNN_STATUS_NOT_INITIALIZED ? "CUDNN_STATUS_NOT_INITIALIZED"
           : status == CUDNN_STATUS_INTERNAL_ERROR  ? "CUDNN_STATUS_INTERNAL_ERROR"
           : status == bad                          ? "CUDNN_STATUS_BAD_PARAM"
           : status == unsupported                  ? "CUDNN_STATUS_NOT_SUPPORTED"
                                                    : "CUDNN_STATUS_EXECUTION_FAILED";
}

cudnnStatus_t cudnnCreate(cudnnHandle_t *handle)
{
    return call([&] {
        require_working_device();
        require_no_capture();
        contexts.create(handle).device = current_device;
    });
}

cudnnStatus_t cudnnDestroy(cudnnHandle_t handle)
{
    return call([&] { contexts.destroy(handle); });
}

cudnnStatus_t cudnnSetStream(cudnnHandle_t handle, cudaStream_t stream)
{
    return call([&] {
        require_local_stream(stream);
        contexts[handle].stream = stream;
    });
}

cudnnStatus_t cudnnBackendCreateDescriptor(cudnnBackendDescriptorType_t type,
                                           cudnnBackendDescriptor_t *handle)
{
    return call([&] { descriptors.create(handle).type = type; });
}

cudnnStatus_t cudnnBackendDestroyDescriptor(cudnnBackendDescriptor_t handle)
{
    return call([&] { descriptors.destroy(handle); });
}

cudnnStatus_t cudnnBackendSetAttribute(cudnnBackendDescriptor_t handle, attribute name,
                                       cudnnBackendAttributeType_t type, int64_t count,
                                       const void *values)
{
    return call([&] { descriptors[handle].set(name, type, count, values); });
}

cudnnStatus_t cudnnBackendFinalize(cudnnBackendDescriptor_t handle)
{
    return call([&] {
        descriptor &d = descriptors[handle];
        REQUIRE(!d.finalised, bad, "the descriptor is already finalised");
        check_before_finalising(d);
        d.finalised = true;
    });
}

cudnnStatus_t cudnnBackendGetAttribute(cudnnBackendDescriptor_t handle, attribute name,
                                       cudnnBackendAttributeType_t type, int64_t capacity,
                                       int64_t *count, void *values)
{
    return call([&] { answer(descriptors[handle], name, {type, capacity, count, values}); });
}

cudnnStatus_t cudnnBackendExecute(cudnnHandle_t handle, cudnnBackendDescriptor_t plan,
                                  cudnnBackendDescriptor_t pack)
{
    return call([&] {
        execute(context_of(handle).stream,
                finalised(plan, CUDNN_BACKEND_EXECUTION_PLAN_DESCRIPTOR)
                    .linked(CUDNN_ATTR_EXECUTION_PLAN_ENGINE_CONFIG),
                finalised(pack, CUDNN_BACKEND_VARIANT_PACK_DESCRIPTOR));
    });
}
