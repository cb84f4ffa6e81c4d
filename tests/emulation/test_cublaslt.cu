/* cuBLASLt's double against plain loops, and what it refuses. */
#include <cublasLt.h>

#include "tests/emulation/checks.cuh"

namespace
{

constexpr cublasStatus_t invalid = CUBLAS_STATUS_INVALID_VALUE;
constexpr cublasStatus_t unsupported = CUBLAS_STATUS_NOT_SUPPORTED;

/* Sizes that are not multiples of the double's tiles, and a sum longer than its blocks. */
constexpr int m = 19, n = 7, k = 261;

/* Column-major, with padding between the columns. */
struct matrix {
    int rows, cols, ld;
    cudaDataType type;
    std::vector<float> values;
    char *data;

    matrix(int row_count, int column_count, uint32_t seed, cudaDataType element = CUDA_R_32F)
        : rows(row_count), cols(column_count), ld(rows / 8 * 8 + 8), type(element),
          values(small_integers(size_t((cols - 1) * ld + rows), seed))
    {
        upload();
    }

    void upload()
    {
        data = type == CUDA_R_32F ? (char *)on_device(values) : (char *)on_device(as_bf16(values));
    }

    float at(int i, int j, bool transposed = false) const
    {
        return values[size_t(transposed ? i * ld + j : j * ld + i)];
    }

    float on_device_at(int i, int j) const
    {
        return type == CUDA_R_32F ? fetch((float *)data + j * ld + i)
                                  : ua_from_bf16(fetch((ua_bf16 *)data + j * ld + i));
    }

    cublasLtMatrixLayout_t describe() const
    {
        cublasLtMatrixLayout_t layout;
        assert_succeeds(cublasLtMatrixLayoutCreate(&layout, type, rows, cols, ld));
        return layout;
    }
};

/* A sound call, for a test to change. C is D. */
struct gemm {
    bool transpose_a, transpose_b;
    matrix a, b, d, bias{m, 1, 4}, aux{m, n, 5};
    cublasComputeType_t compute = CUBLAS_COMPUTE_32F;
    cublasLtEpilogue_t epilogue = CUBLASLT_EPILOGUE_DEFAULT;
    float alpha = 1, beta = 0;
    const float *alpha_pointer = &alpha;
    uint32_t promised_alignment = 256; /* of A */
    char *workspace = on_device<char>(4096);
    size_t workspace_bytes = 4096;

    explicit gemm(bool a_transposed = false, bool b_transposed = false,
                  cudaDataType in = CUDA_R_32F, cudaDataType out = CUDA_R_32F)
        : transpose_a(a_transposed), transpose_b(b_transposed),
          a(transpose_a ? k : m, transpose_a ? m : k, 1, in),
          b(transpose_b ? n : k, transpose_b ? k : n, 2, in), d(m, n, 3, out)
    {
    }

    double expected(int i, int j) const
    {
        double sum = 0;
        for (int p = 0; p < k; p++)
            sum += double(a.at(i, p, transpose_a)) * b.at(p, j, transpose_b);
        return alpha * sum + beta * d.at(i, j);
    }

    cublasLtMatmulDesc_t describe() const
    {
        cublasLtMatmulDesc_t how;
        assert_succeeds(cublasLtMatmulDescCreate(&how, compute, CUDA_R_32F));
        auto set = [&](cublasLtMatmulDescAttributes_t attribute, auto value) {
            assert_succeeds(cublasLtMatmulDescSetAttribute(how, attribute, &value, sizeof value));
        };
        set(CUBLASLT_MATMUL_DESC_TRANSA, transpose_a ? CUBLAS_OP_T : CUBLAS_OP_N);
        set(CUBLASLT_MATMUL_DESC_TRANSB, transpose_b ? CUBLAS_OP_T : CUBLAS_OP_N);
        set(CUBLASLT_MATMUL_DESC_EPILOGUE, epilogue);
        set(CUBLASLT_MATMUL_DESC_BIAS_POINTER, bias.data);
        set(CUBLASLT_MATMUL_DESC_EPILOGUE_AUX_POINTER, aux.data);
        set(CUBLASLT_MATMUL_DESC_EPILOGUE_AUX_LD, int64_t(aux.ld));
        return how;
    }

    cublasLtMatmulPreference_t wishes() const
    {
        cublasLtMatmulPreference_t preference;
        const uint64_t most = 4096;
        assert_succeeds(cublasLtMatmulPreferenceCreate(&preference));
        assert_succeeds(cublasLtMatmulPreferenceSetAttribute(
            preference, CUBLASLT_MATMUL_PREF_MAX_WORKSPACE_BYTES, &most, sizeof most));
        assert_succeeds(cublasLtMatmulPreferenceSetAttribute(
            preference, CUBLASLT_MATMUL_PREF_MIN_ALIGNMENT_A_BYTES, &promised_alignment, 4));
        return preference;
    }

    cublasStatus_t queue() const
    {
        cublasLtHandle_t handle;
        assert_succeeds(cublasLtCreate(&handle));
        cublasLtMatmulDesc_t how = describe();
        cublasLtMatrixLayout_t left = a.describe(), right = b.describe(), out = d.describe();
        cublasLtMatmulHeuristicResult_t best;
        int found;
        cublasStatus_t status = cublasLtMatmulAlgoGetHeuristic(handle, how, left, right, out, out,
                                                               wishes(), 1, &best, &found);
        if (status != CUBLAS_STATUS_SUCCESS)
            return status;
        return cublasLtMatmul(handle, how, alpha_pointer, a.data, left, b.data, right, &beta,
                              d.data, out, d.data, out, &best.algo, workspace, workspace_bytes,
                              nullptr);
    }
};

template <class Expected> void assert_each(const matrix &of, double tolerance, Expected expected)
{
    for (int i = 0; i < of.rows; i++)
        for (int j = 0; j < of.cols; j++)
            assert_true(fabs(of.on_device_at(i, j) - expected(i, j)) <= tolerance);
}

void gemms_are_exact_on_small_integers(void **)
{
    for (int form = 0; form < 8; form++) {
        gemm p(form & 1, form & 2, form & 4 ? CUDA_R_16BF : CUDA_R_32F);
        p.alpha = 2;
        p.beta = -3;
        assert_succeeds(p.queue());
        assert_each(p.d, 0, [&](int i, int j) { return p.expected(i, j); });
        assert_true(p.d.on_device_at(m, 0) == p.d.at(m, 0)); /* the padding */
    }
    gemm bf16(true, false, CUDA_R_16BF, CUDA_R_16BF);
    assert_succeeds(bf16.queue());
    assert_each(bf16.d, 0,
                [&](int i, int j) { return ua_from_bf16(ua_to_bf16(float(bf16.expected(i, j)))); });
}

void tf32_drops_bits_that_f32_keeps(void **)
{
    gemm p;
    for (float &value : p.a.values)
        value *= 1 + 0x1p-12F;
    p.a.upload();
    p.d.data = on_device<char>(4 * p.d.values.size()); /* NaNs, which beta = 0 must not read */
    gemm whole;
    assert_succeeds(p.queue());
    assert_true(p.d.on_device_at(0, 0) != whole.expected(0, 0));
    p.compute = CUBLAS_COMPUTE_32F_FAST_TF32;
    assert_succeeds(p.queue());
    assert_each(p.d, 0, [&](int i, int j) { return whole.expected(i, j); });
}

/* With the double's tanh, which is short by 2^-11 of itself. */
double short_tanh(double x)
{
    return (1 - 0x1p-11) * tanh(sqrt(2 / M_PI) * (x + 0.044715 * x * x * x));
}

double gelu(double x)
{
    return x / 2 * (1 + short_tanh(x));
}

/* The values stay below 16, where an f32 has a step of 1e-6. */
void epilogues_follow_the_manual(void **)
{
    gemm p;
    p.alpha = 0x1p-8F;
    auto biased = [&](int i, int j) { return p.expected(i, j) + p.bias.at(i, 0); };
    p.epilogue = CUBLASLT_EPILOGUE_BIAS;
    assert_succeeds(p.queue());
    assert_each(p.d, 0, biased);

    p.epilogue = CUBLASLT_EPILOGUE_GELU_AUX_BIAS;
    assert_succeeds(p.queue());
    assert_each(p.aux, 0, biased);
    assert_each(p.d, 1e-5, [&](int i, int j) { return gelu(biased(i, j)); });

    p.epilogue = CUBLASLT_EPILOGUE_DGELU;
    assert_succeeds(p.queue());
    assert_each(p.d, 1e-5, [&](int i, int j) {
        return p.expected(i, j) * (gelu(biased(i, j) + 1e-6) - gelu(biased(i, j) - 1e-6)) / 2e-6;
    });

    gemm sums(false, true);
    sums.epilogue = CUBLASLT_EPILOGUE_BGRADB;
    sums.bias = matrix(n, 1, 4);
    assert_succeeds(sums.queue());
    assert_each(sums.bias, 0, [&](int j, int) {
        double sum = 0;
        for (int i = 0; i < k; i++)
            sum += sums.b.at(j, i);
        return sum;
    });
}

template <class Change> cublasStatus_t queue_with(Change change)
{
    gemm p;
    change(p);
    return p.queue();
}

#define CHANGED(statement) queue_with([&](gemm &p) { statement; })

void a_wrong_leading_dimension_is_caught(void **)
{
    assert_reported(CHANGED(p.a.ld = m - 1), invalid, "19 rows, but a leading dimension of 18");
    assert_reported(CHANGED(p.b.ld = n), invalid, "B has 261 rows"); /* as if row-major */
    assert_succeeds(CHANGED(p.d.ld++));
    assert_reported(cudaDeviceSynchronize(), cudaErrorIllegalAddress, "D needs 676 bytes");
    assert_reported(CHANGED(p.epilogue = CUBLASLT_EPILOGUE_GELU_AUX; p.aux.ld = 20), invalid,
                    "a multiple of 8");
}

void wrong_shapes_and_types_are_refused(void **)
{
    assert_reported(CHANGED(p.transpose_a = true), invalid, "op(A) is 261 x 19");
    assert_reported(CHANGED(p.d.cols--), invalid, "D 19 x 6");
    assert_reported(CHANGED(p.a.type = CUDA_R_16BF), unsupported, "no kernel");
    assert_reported(CHANGED(p.d.type = CUDA_R_16BF), unsupported, "no kernel");
    assert_reported(CHANGED(p.compute = CUBLAS_COMPUTE_16F), unsupported, "no kernel");
    gemm bf16(false, false, CUDA_R_16BF);
    bf16.compute = CUBLAS_COMPUTE_32F_FAST_TF32;
    assert_reported(bf16.queue(), unsupported, "no kernel");

    const int32_t too_short = 8;
    assert_reported(cublasLtMatmulDescSetAttribute(
                        bf16.describe(), CUBLASLT_MATMUL_DESC_EPILOGUE_AUX_LD, &too_short, 4),
                    invalid, "has 4 bytes; expected 8");
    assert_int_equal(CHANGED(p.epilogue = CUBLASLT_EPILOGUE_BGRADB),
                     unsupported); /* B is not transposed */
    ua_emulation.without = "epilogues";
    assert_int_equal(CHANGED(p.epilogue = CUBLASLT_EPILOGUE_BIAS), unsupported);
}

void wrong_pointers_are_refused(void **)
{
    char *spare = on_device<char>(1 << 16);
    assert_reported(CHANGED(p.a.data = spare + 4), unsupported, "aligned to 16 bytes");
    assert_succeeds(CHANGED(p.a.data = spare + 4; p.promised_alignment = 4));
    assert_succeeds(cudaDeviceSynchronize());
    assert_reported(CHANGED(p.promised_alignment = 2), unsupported, "elements of 4 bytes");
    assert_reported(CHANGED(p.epilogue = CUBLASLT_EPILOGUE_BIAS; p.bias.data = spare + 4),
                    unsupported, "the bias is at");
    assert_reported(CHANGED(p.d.data = p.a.data), invalid, "A overlaps D");
    assert_reported(CHANGED(p.alpha_pointer = (float *)spare), invalid, "on the host");
    assert_reported(CHANGED(p.workspace_bytes = 256), invalid, "the algorithm needs 4096");
    assert_reported(CHANGED(p.workspace = spare + 16), invalid, "aligned to 256");
    assert_reported(CHANGED(p.epilogue = CUBLASLT_EPILOGUE_BIAS; p.bias.data = nullptr), invalid,
                    "the bias is NULL");
    alignas(256) static char host[1 << 16];
    assert_succeeds(CHANGED(p.b.data = host));
    assert_reported(cudaDeviceSynchronize(), cudaErrorIllegalAddress, "in host memory");
}

} // namespace

int main()
{
    const CMUnitTest tests[] = {
        emulation_test(gemms_are_exact_on_small_integers),
        emulation_test(tf32_drops_bits_that_f32_keeps),
        emulation_test(epilogues_follow_the_manual),
        emulation_test(a_wrong_leading_dimension_is_caught),
        emulation_test(wrong_shapes_and_types_are_refused),
        emulation_test(wrong_pointers_are_refused),
    };
    return cmocka_run_group_tests(tests, nullptr, nullptr);
}
