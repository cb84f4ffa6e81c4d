/* cuBLASLt's double, from cublasLt.h and the manual's tables for cublasLtMatmul: column-major,
 * unbatched GEMMs of f32 and bf16. Where the real library has a choice, it takes the one that
 * demands most of its caller. */
#include <cublasLt.h>

#include "tests/emulation/gemm.h"
#include "tests/emulation/memory.h"
#include "tests/emulation/stream.h"

using namespace emulation;

namespace
{

constexpr cublasStatus_t invalid = CUBLAS_STATUS_INVALID_VALUE;
constexpr cublasStatus_t unsupported = CUBLAS_STATUS_NOT_SUPPORTED;

struct context {
    int device;
};

struct layout {
    cudaDataType type;
    int64_t rows, cols, ld;

    int64_t span() const
    {
        return (cols - 1) * ld + rows;
    }

    size_t element_bytes() const
    {
        return type == CUDA_R_16BF ? 2 : 4;
    }

    size_t bytes() const
    {
        return size_t(span()) * element_bytes();
    }

    elements at(const void *data) const
    {
        return {const_cast<void *>(data), type == CUDA_R_16BF};
    }
};

struct operation {
    cublasComputeType_t compute;
    cudaDataType scale_type;
    int32_t transpose_a = CUBLAS_OP_N, transpose_b = CUBLAS_OP_N, bias_type = -1;
    uint32_t epilogue = CUBLASLT_EPILOGUE_DEFAULT;
    void *bias = nullptr, *aux = nullptr;
    int64_t aux_ld = 0;

    bool has(cublasLtEpilogue_t part) const
    {
        return (epilogue & part) == part;
    }

    bool has_aux() const
    {
        return has(CUBLASLT_EPILOGUE_GELU_AUX) || has(CUBLASLT_EPILOGUE_DGELU);
    }

    bool has_bias() const
    {
        return has(CUBLASLT_EPILOGUE_BIAS) || has(CUBLASLT_EPILOGUE_BGRADB);
    }
};

struct preference {
    uint64_t workspace_bytes = 0;
    uint32_t reductions = CUBLASLT_REDUCTION_SCHEME_MASK;
    uint32_t alignment[4] = {256, 256, 256, 256};
};

/* What a cublasLtMatmulAlgo_t holds here: what the algorithm needs. */
struct algorithm {
    uint64_t seal, workspace_bytes;
    uint32_t alignment[6]; /* of A, B, C, D, the bias and the auxiliary matrix */
};
constexpr uint64_t algorithm_seal = 0x6c7420616c676f21;
static_assert(sizeof(algorithm) <= sizeof(cublasLtMatmulAlgo_t));

/* D [m, n] = epilogue(alpha op(A) [m, k] op(B) [k, n] + beta C) */
struct problem {
    operation how;
    layout a, b, c, d;
    int64_t m, n, k;

    layout aux() const
    {
        return {d.type, m, n, how.aux_ld};
    }

    layout bias() const
    {
        return {d.type, how.has(CUBLASLT_EPILOGUE_BGRADB) ? n : m, 1, 0};
    }
};

struct operands {
    float alpha, beta;
    const void *a, *b, *c;
    void *d, *workspace;
    size_t workspace_bytes;
};

handles<context, CUBLAS_STATUS_NOT_INITIALIZED> contexts("cuBLASLt handle");
handles<operation, invalid> operations("matmul descriptor");
handles<layout, invalid> layouts("matrix layout");
handles<preference, invalid> preferences("matmul preference");

template <class Body> cublasStatus_t call(Body body, const char *name = __builtin_FUNCTION())
{
    return library_call(CUBLAS_STATUS_EXECUTION_FAILED, name, body);
}

template <class Attribute> void assign(Attribute &attribute, const void *value, size_t bytes)
{
    REQUIRE(value && bytes == sizeof attribute, invalid,
            "the attribute has %zu bytes; expected %zu", bytes, sizeof attribute);
    memcpy(&attribute, value, bytes);
}

void require_types(const problem &p)
{
    bool f32 = p.a.type == CUDA_R_32F, bf16 = p.a.type == CUDA_R_16BF;
    bool plain =
        p.how.compute == CUBLAS_COMPUTE_32F || p.how.compute == CUBLAS_COMPUTE_32F_PEDANTIC;
    REQUIRE(
        p.how.scale_type == CUDA_R_32F && p.b.type == p.a.type && p.d.type == p.c.type &&
            ((plain && (f32 || bf16)) || (f32 && p.how.compute == CUBLAS_COMPUTE_32F_FAST_TF32)) &&
            (p.d.type == CUDA_R_32F || p.d.type == p.a.type),
        unsupported,
        "no kernel has compute type %d, scale type %d and the types A %d, B %d, C %d, D %d",
        p.how.compute, p.how.scale_type, p.a.type, p.b.type, p.c.type, p.d.type);
}

void require_layout(char name, const layout &matrix)
{
    REQUIRE(matrix.rows >= 1 && matrix.cols >= 1 &&
                ua_imax(matrix.ld, ua_imax(matrix.rows, matrix.cols)) <= INT32_MAX,
            unsupported, "%c is %ld x %ld; expected sizes from 1 to 2^31 - 1", name, matrix.rows,
            matrix.cols);
    REQUIRE(matrix.ld >= matrix.rows || (name == 'C' && matrix.ld == 0), invalid,
            "%c has %ld rows, but a leading dimension of %ld", name, matrix.rows, matrix.ld);
}

problem read_problem(cublasLtHandle_t handle, cublasLtMatmulDesc_t how, cublasLtMatrixLayout_t a,
                     cublasLtMatrixLayout_t b, cublasLtMatrixLayout_t c, cublasLtMatrixLayout_t d)
{
    REQUIRE(contexts[handle].device == current_device, invalid, "the handle is of another device");
    problem p = {operations[how], layouts[a], layouts[b], layouts[c ? c : d], layouts[d], 0, 0, 0};
    require_layout('A', p.a);
    require_layout('B', p.b);
    require_layout('C', p.c);
    require_layout('D', p.d);
    require_types(p);
    p.m = p.how.transpose_a ? p.a.cols : p.a.rows;
    p.k = p.how.transpose_a ? p.a.rows : p.a.cols;
    p.n = p.how.transpose_b ? p.b.rows : p.b.cols;
    int64_t b_rows = p.how.transpose_b ? p.b.cols : p.b.rows;
    REQUIRE(b_rows == p.k && p.c.rows == p.m && p.c.cols == p.n && p.d.rows == p.m &&
                p.d.cols == p.n,
            invalid, "op(A) is %ld x %ld, op(B) %ld x %ld, C %ld x %ld and D %ld x %ld", p.m, p.k,
            b_rows, p.n, p.c.rows, p.c.cols, p.d.rows, p.d.cols);
    REQUIRE(!p.how.has_aux() || (p.how.aux_ld >= p.m && p.how.aux_ld % 8 == 0), invalid,
            "the auxiliary leading dimension is %ld; expected a multiple of 8, at least %ld",
            p.how.aux_ld, p.m);
    return p;
}

/* Why no kernel has this epilogue, or NULL. A caller may well ask, and then do without. */
const char *epilogue_obstacle(const problem &p)
{
    switch (p.how.epilogue) {
    case CUBLASLT_EPILOGUE_DEFAULT:
        return nullptr;
    case CUBLASLT_EPILOGUE_BIAS:
    case CUBLASLT_EPILOGUE_GELU:
    case CUBLASLT_EPILOGUE_GELU_BIAS:
    case CUBLASLT_EPILOGUE_GELU_AUX:
    case CUBLASLT_EPILOGUE_GELU_AUX_BIAS:
    case CUBLASLT_EPILOGUE_DGELU:
    case CUBLASLT_EPILOGUE_BGRADB:
        if (p.how.has_bias() && p.how.bias_type != -1 && p.how.bias_type != p.d.type)
            return "the bias must have the type of D";
        if (p.how.has(CUBLASLT_EPILOGUE_BGRADB) && (!p.how.transpose_b || p.k == 1))
            return "the bias gradient needs B transposed and, in older releases, k > 1";
        return lacks("epilogues") ? "this machine has no fused epilogues" : nullptr;
    default:
        return "this epilogue is not emulated";
    }
}

/* The widest access, of up to 16 bytes, that a promised alignment or an address allows. */
uint32_t access_bytes(uintptr_t address)
{
    return 1U << __builtin_ctzl(address | 16);
}

algorithm choose_algorithm(const problem &p, const preference &wishes)
{
    algorithm chosen = {algorithm_seal, std::min<uint64_t>(wishes.workspace_bytes, 4096), {}};
    const layout *matrices[4] = {&p.a, &p.b, &p.c, &p.d};
    for (int i = 0; i < 4; i++) {
        const size_t element = matrices[i]->element_bytes();
        REQUIRE(wishes.alignment[i] >= element, unsupported,
                "no kernel takes elements of %zu bytes in a %c that is aligned to %u", element,
                "ABCD"[i], wishes.alignment[i]);
        chosen.alignment[i] = access_bytes(wishes.alignment[i] | size_t(matrices[i]->ld) * element);
    }
    /* cublasLt.h says that the bias's address is looked at, but kernels are known to fault. */
    chosen.alignment[4] = 16;
    chosen.alignment[5] = access_bytes(uintptr_t(p.how.aux));
    return chosen;
}

/* The manual warns that the heuristic loads kernels. It gives no size for them. */
void require_memory_for_kernels()
{
    size_t available = 0, total = 0;
    REQUIRE(cudaMemGetInfo(&available, &total) != cudaSuccess || available >= 1 << 20,
            CUBLAS_STATUS_ALLOC_FAILED, "%zu bytes are free: too few to load a kernel", available);
}

void require_operands(const problem &p, const operands &with, const algorithm &chosen)
{
    const struct {
        const char *name;
        const void *data;
        layout shape;
        bool used;
    } buffers[6] = {{"A", with.a, p.a, true},
                    {"B", with.b, p.b, true},
                    {"C", with.c, p.c, with.beta != 0},
                    {"D", with.d, p.d, true},
                    {"the bias", p.how.bias, p.bias(), p.how.has_bias()},
                    {"the auxiliary matrix", p.how.aux, p.aux(), p.how.has_aux()}};
    for (int i = 0; i < 6; i++) {
        auto [name, data, shape, used] = buffers[i];
        if (!used)
            continue;
        size_t alignment = std::max<size_t>(chosen.alignment[i], shape.element_bytes());
        REQUIRE(data, invalid, "%s is NULL", name);
        REQUIRE(is_aligned(data, alignment), unsupported,
                "%s is at %p, but the algorithm needs it aligned to %zu bytes", name, data,
                alignment);
        bool in_place = data == with.d && (i == 3 || (i == 2 && p.c.ld == p.d.ld));
        REQUIRE(in_place || !overlap(data, shape.bytes(), with.d, p.d.bytes()), invalid,
                "%s overlaps D", name);
    }
    REQUIRE(with.workspace_bytes >= chosen.workspace_bytes, invalid,
            "the workspace has %zu bytes, but the algorithm needs %lu", with.workspace_bytes,
            chosen.workspace_bytes);
    REQUIRE(is_aligned(with.workspace, 256), invalid, "the workspace is not aligned to 256 bytes");
}

void check_buffers(const problem &p, const operands &with)
{
    check_device_buffer("cublasLtMatmul's A", with.a, p.a.bytes());
    check_device_buffer("cublasLtMatmul's B", with.b, p.b.bytes());
    check_device_buffer("cublasLtMatmul's D", with.d, p.d.bytes());
    if (with.beta != 0)
        check_device_buffer("cublasLtMatmul's C", with.c, p.c.bytes());
    if (p.how.has_bias())
        check_device_buffer("cublasLtMatmul's bias", p.how.bias, p.bias().bytes());
    if (p.how.has_aux())
        check_device_buffer("cublasLtMatmul's auxiliary matrix", p.how.aux, p.aux().bytes());
    if (with.workspace_bytes > 0)
        check_device_buffer("cublasLtMatmul's workspace", with.workspace, with.workspace_bytes);
}

/* cuBLASLt's GELU is the approximation by tanh, of no stated accuracy. Here tanh is as far off as
 * the GPU's own instruction for it may be: 2^-11 of itself. */
float gelu(float x, bool slope)
{
    const float scale = 0.7978845608F, cubic = 0.044715F, kept = 1 - 0x1p-11F;
    float t = std::tanh(scale * (x + cubic * x * x * x));
    return slope ? (1 + kept * (t + x * (1 - t * t) * scale * (1 + 3 * cubic * x * x))) / 2
                 : x * (1 + kept * t) / 2;
}

float apply_epilogue(const problem &p, int64_t i, int64_t j, float value)
{
    if (p.how.has(CUBLASLT_EPILOGUE_BIAS))
        value += p.d.at(p.how.bias)[i];
    if (p.how.has(CUBLASLT_EPILOGUE_GELU_AUX))
        p.d.at(p.how.aux).set(j * p.how.aux_ld + i, value);
    if (p.how.has(CUBLASLT_EPILOGUE_GELU))
        return gelu(value, false);
    if (p.how.has(CUBLASLT_EPILOGUE_DGELU))
        return value * gelu(p.d.at(p.how.aux)[j * p.how.aux_ld + i], true);
    return value;
}

/* Column-major D is row-major D^T [n, m] = op(B)^T op(A)^T. */
void multiply(const problem &p, const operands &with, size_t workspace_used)
{
    check_buffers(p, with);
    if (workspace_used > 0)
        poison(with.workspace, workspace_used);
    bool tf32 = p.how.compute == CUBLAS_COMPUTE_32F_FAST_TF32 || lacks("accuracy");
    std::vector<float> a = widened(p.a.at(with.a), p.a.span(), tf32);
    std::vector<float> b = widened(p.b.at(with.b), p.b.span(), tf32), sums(size_t(p.m * p.n));
    auto transposed_op = [](const std::vector<float> &data, int64_t ld, bool transpose) {
        return matrix_view{data.data(), transpose ? 1 : ld, transpose ? ld : 1};
    };
    matrix_view left = transposed_op(b, p.b.ld, p.how.transpose_b);
    add_gemm(sums.data(), left, transposed_op(a, p.a.ld, p.how.transpose_a), p.n, p.m, p.k);

    for (int64_t j = 0; j < p.n; j++)
        for (int64_t i = 0; i < p.m; i++) {
            float value = with.alpha * sums[size_t(j * p.m + i)];
            if (with.beta != 0)
                value += with.beta * p.c.at(with.c)[j * p.c.ld + i];
            p.d.at(with.d).set(j * p.d.ld + i, apply_epilogue(p, i, j, value));
        }
    if (p.how.has(CUBLASLT_EPILOGUE_BGRADB)) {
        const float one = 1;
        sums.assign(size_t(p.n), 0);
        add_gemm(sums.data(), left, {&one, 0, 0}, p.n, 1, p.k);
        for (int64_t j = 0; j < p.n; j++)
            p.d.at(p.how.bias).set(j, sums[size_t(j)]);
    }
}

} // namespace

cublasStatus_t cublasLtCreate(cublasLtHandle_t *handle)
{
    return library_call(CUBLAS_STATUS_NOT_INITIALIZED, __func__, [&] {
        require_working_device();
        require_no_capture();
        contexts.create(handle).device = current_device;
    });
}

cublasStatus_t cublasLtDestroy(cublasLtHandle_t handle)
{
    return call([&] { contexts.destroy(handle); });
}

size_t cublasLtGetVersion()
{
    return CUBLAS_VERSION;
}

const char *cublasLtGetStatusString(cublasStatus_t status)
{
    return status == CUBLAS_STATUS_SUCCESS           ? "success"
           : status == CUBLAS_STATUS_NOT_INITIALIZED ? "the library was not initialised"
           : status == invalid                       ? "an invalid value"
           : status == unsupported                   ? "not supported"
                                                     : "execution failed";
}

cublasStatus_t cublasLtMatmulDescCreate(cublasLtMatmulDesc_t *handle, cublasComputeType_t compute,
                                        cudaDataType_t scale_type)
{
    return call([&] { operations.create(handle) = {compute, scale_type}; });
}

cublasStatus_t cublasLtMatmulDescDestroy(cublasLtMatmulDesc_t handle)
{
    return call([&] { operations.destroy(handle); });
}

cublasStatus_t cublasLtMatmulDescSetAttribute(cublasLtMatmulDesc_t handle,
                                              cublasLtMatmulDescAttributes_t attribute,
                                              const void *value, size_t bytes)
{
    return call([&] {
        operation &how = operations[handle];
        switch (attribute) {
        case CUBLASLT_MATMUL_DESC_TRANSA:
            return assign(how.transpose_a, value, bytes);
        case CUBLASLT_MATMUL_DESC_TRANSB:
            return assign(how.transpose_b, value, bytes);
        case CUBLASLT_MATMUL_DESC_EPILOGUE:
            return assign(how.epilogue, value, bytes);
        case CUBLASLT_MATMUL_DESC_BIAS_POINTER:
            return assign(how.bias, value, bytes);
        case CUBLASLT_MATMUL_DESC_BIAS_DATA_TYPE:
            return assign(how.bias_type, value, bytes);
        case CUBLASLT_MATMUL_DESC_EPILOGUE_AUX_POINTER:
            return assign(how.aux, value, bytes);
        case CUBLASLT_MATMUL_DESC_EPILOGUE_AUX_LD:
            return assign(how.aux_ld, value, bytes);
        default:
            REQUIRE(false, invalid, "attribute %d is not emulated", attribute);
        }
    });
}

cublasStatus_t cublasLtMatrixLayoutCreate(cublasLtMatrixLayout_t *handle, cudaDataType type,
                                          uint64_t rows, uint64_t cols, int64_t ld)
{
    return call([&] { layouts.create(handle) = {type, int64_t(rows), int64_t(cols), ld}; });
}

cublasStatus_t cublasLtMatrixLayoutDestroy(cublasLtMatrixLayout_t handle)
{
    return call([&] { layouts.destroy(handle); });
}

cublasStatus_t cublasLtMatmulPreferenceCreate(cublasLtMatmulPreference_t *handle)
{
    return call([&] { preferences.create(handle); });
}

cublasStatus_t cublasLtMatmulPreferenceDestroy(cublasLtMatmulPreference_t handle)
{
    return call([&] { preferences.destroy(handle); });
}

cublasStatus_t cublasLtMatmulPreferenceSetAttribute(cublasLtMatmulPreference_t handle,
                                                    cublasLtMatmulPreferenceAttributes_t attribute,
                                                    const void *value, size_t bytes)
{
    return call([&] {
        preference &wishes = preferences[handle];
        if (attribute == CUBLASLT_MATMUL_PREF_MAX_WORKSPACE_BYTES)
            return assign(wishes.workspace_bytes, value, bytes);
        if (attribute == CUBLASLT_MATMUL_PREF_REDUCTION_SCHEME_MASK)
            return assign(wishes.reductions, value, bytes);
        int matrix = attribute - CUBLASLT_MATMUL_PREF_MIN_ALIGNMENT_A_BYTES;
        REQUIRE(matrix >= 0 && matrix < 4, invalid, "attribute %d is not emulated", attribute);
        assign(wishes.alignment[matrix], value, bytes);
    });
}

cublasStatus_t cublasLtMatmulAlgoGetHeuristic(cublasLtHandle_t handle, cublasLtMatmulDesc_t how,
                                              cublasLtMatrixLayout_t a, cublasLtMatrixLayout_t b,
                                              cublasLtMatrixLayout_t c, cublasLtMatrixLayout_t d,
                                              cublasLtMatmulPreference_t wishes, int wanted,
                                              cublasLtMatmulHeuristicResult_t results[], int *found)
{
    return call([&] {
        REQUIRE(wanted > 0 && results && found, invalid, "the array of results is empty or NULL");
        *found = 0;
        problem p = read_problem(handle, how, a, b, c, d);
        if (epilogue_obstacle(p))
            throw unsupported;
        require_memory_for_kernels();
        algorithm chosen = choose_algorithm(p, preferences[wishes]);
        results[0] = {{}, chosen.workspace_bytes, CUBLAS_STATUS_SUCCESS, 1, {}};
        memcpy(&results[0].algo, &chosen, sizeof chosen);
        *found = 1;
    });
}

cublasStatus_t cublasLtMatmul(cublasLtHandle_t handle, cublasLtMatmulDesc_t how, const void *alpha,
                              const void *a, cublasLtMatrixLayout_t a_layout, const void *b,
                              cublasLtMatrixLayout_t b_layout, const void *beta, const void *c,
                              cublasLtMatrixLayout_t c_layout, void *d,
                              cublasLtMatrixLayout_t d_layout, const cublasLtMatmulAlgo_t *algo,
                              void *workspace, size_t workspace_bytes, cudaStream_t stream)
{
    return call([&] {
        problem p = read_problem(handle, how, a_layout, b_layout, c_layout, d_layout);
        REQUIRE(!epilogue_obstacle(p), unsupported, "%s", epilogue_obstacle(p));
        operands with = {host_scalar(alpha, invalid),
                         host_scalar(beta, invalid),
                         a,
                         b,
                         c,
                         d,
                         workspace,
                         workspace_bytes};
        algorithm chosen = choose_algorithm(p, {});
        if (algo)
            memcpy(&chosen, algo, sizeof chosen);
        REQUIRE(chosen.seal == algorithm_seal, invalid, "the algorithm is not the heuristic's");
        require_operands(p, with, chosen);
        require_local_stream(stream);
        enqueue(stream, [=] { multiply(p, with, chosen.workspace_bytes); });
        ua_emulation_count.library_calls++;
    });
}
