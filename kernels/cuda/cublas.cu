/* cuBLASLt is column-major, and sees each row-major matrix as its transpose. So it is asked for
 * d^T = b^T a^T: its A is our b, its B our a, and its bias runs along our columns. */
#include "kernels/cuda/cublas.cuh"

#include <cublasLt.h>

#include <initializer_list>

#include "kernels/cuda/library.cuh"

struct gemm_plan {
    ua_cublas_problem problem;
    gemm_plan *next = nullptr;
    cublasLtMatmulDesc_t operation = nullptr;
    cublasLtMatrixLayout_t a = nullptr, b = nullptr, d = nullptr;
    cublasLtMatmulAlgo_t algorithm = {};
    bool refused = false, has_run = false;
};

struct ua_cublas {
    ua_library library;
    UA_IMPORT(cublasLtCreate);
    UA_IMPORT(cublasLtDestroy);
    UA_IMPORT(cublasLtGetStatusString);
    UA_IMPORT(cublasLtMatmul);
    UA_IMPORT(cublasLtMatmulAlgoGetHeuristic);
    UA_IMPORT(cublasLtMatmulDescCreate);
    UA_IMPORT(cublasLtMatmulDescDestroy);
    UA_IMPORT(cublasLtMatmulDescSetAttribute);
    UA_IMPORT(cublasLtMatmulPreferenceCreate);
    UA_IMPORT(cublasLtMatmulPreferenceDestroy);
    UA_IMPORT(cublasLtMatmulPreferenceSetAttribute);
    UA_IMPORT(cublasLtMatrixLayoutCreate);
    UA_IMPORT(cublasLtMatrixLayoutDestroy);
    cublasLtHandle_t handle = nullptr;
    cublasLtMatmulPreference_t preference = nullptr;
    gemm_plan *plans = nullptr;
    bool started = false;
    const char *refuser = nullptr; /* the last call that failed, and its status */
    cublasStatus_t refusal = CUBLAS_STATUS_SUCCESS;
};

/* No status fails the device: the caller steps down. A fault of the GPU shows in the next wait. */
static bool check(ua_cuda *cuda, cublasStatus_t status, const char *what)
{
    if (status != CUBLAS_STATUS_SUCCESS) {
        cuda->cublas->refuser = what;
        cuda->cublas->refusal = status;
    }
    return status == CUBLAS_STATUS_SUCCESS;
}
#define CUBLAS(cuda, function, ...) check(cuda, (cuda)->cublas->function(__VA_ARGS__), #function)

/* T must be the type that cublasLt.h gives the attribute. */
template <class T>
static bool set(ua_cuda *cuda, gemm_plan *plan, cublasLtMatmulDescAttributes_t name, T value)
{
    return CUBLAS(cuda, cublasLtMatmulDescSetAttribute, plan->operation, name, &value,
                  sizeof value);
}

template <class T>
static bool prefer(ua_cuda *cuda, cublasLtMatmulPreferenceAttributes_t name, T value)
{
    return CUBLAS(cuda, cublasLtMatmulPreferenceSetAttribute, cuda->cublas->preference, name,
                  &value, sizeof value);
}

void ua_cublas_create(ua_cuda *cuda)
{
    if (!ua_cuda_ready(cuda))
        return;
    ua_library library = ua_library_open(UA_LIBRARY_CUBLAS, &cuda->device.error);
    if (!library.handle || !(cuda->cublas = ua_cuda_new<ua_cublas>(cuda, library)) ||
        !ua_cuda_ready(cuda))
        return;
    cuda->cublas->started =
        CUBLAS(cuda, cublasLtCreate, &cuda->cublas->handle) &&
        CUBLAS(cuda, cublasLtMatmulPreferenceCreate, &cuda->cublas->preference) &&
        prefer<uint64_t>(cuda, CUBLASLT_MATMUL_PREF_MAX_WORKSPACE_BYTES, UA_CUDA_WORKSPACE) &&
        /* A sum that is split along k keeps its parts in f32. */
        prefer<uint32_t>(cuda, CUBLASLT_MATMUL_PREF_REDUCTION_SCHEME_MASK,
                         CUBLASLT_REDUCTION_SCHEME_COMPUTE_TYPE);
}

void ua_cublas_destroy(ua_cuda *cuda)
{
    ua_cublas *cublas = cuda->cublas;
    if (!cublas)
        return;
    while (gemm_plan *plan = cublas->plans) {
        for (cublasLtMatrixLayout_t layout : {plan->a, plan->b, plan->d})
            if (layout)
                CUBLAS(cuda, cublasLtMatrixLayoutDestroy, layout);
        if (plan->operation)
            CUBLAS(cuda, cublasLtMatmulDescDestroy, plan->operation);
        cublas->plans = plan->next;
        delete plan;
    }
    if (cublas->preference)
        CUBLAS(cuda, cublasLtMatmulPreferenceDestroy, cublas->preference);
    if (cublas->handle)
        CUBLAS(cuda, cublasLtDestroy, cublas->handle);
    delete cublas;
}

/* A dense row-major [rows, cols], or [cols, rows] if `transposed`. */
static bool describe_matrix(ua_cuda *cuda, cublasLtMatrixLayout_t *layout, ua_dtype type,
                            int64_t rows, int64_t cols, bool transposed)
{
    int64_t fast = transposed ? rows : cols, slow = transposed ? cols : rows;
    return CUBLAS(cuda, cublasLtMatrixLayoutCreate, layout,
                  type == UA_BF16 ? CUDA_R_16BF : CUDA_R_32F, fast, slow, fast);
}

/* The heuristic reads no more of the vector's address than its alignment. */
static bool describe_epilogue(ua_cuda *cuda, gemm_plan *plan)
{
    constexpr uint32_t names[] = {CUBLASLT_EPILOGUE_DEFAULT, CUBLASLT_EPILOGUE_BIAS,
                                  CUBLASLT_EPILOGUE_GELU_BIAS};
    const void *aligned_alike = static_cast<char *>(cuda->workspace) + UA_CUBLAS_ALIGNMENT;
    return set(cuda, plan, CUBLASLT_MATMUL_DESC_EPILOGUE, names[plan->problem.epilogue]) &&
           set(cuda, plan, CUBLASLT_MATMUL_DESC_BIAS_POINTER, aligned_alike);
}

static bool describe(ua_cuda *cuda, gemm_plan *plan)
{
    const ua_cublas_problem &p = plan->problem;
    return CUBLAS(cuda, cublasLtMatmulDescCreate, &plan->operation,
                  p.tf32 ? CUBLAS_COMPUTE_32F_FAST_TF32 : CUBLAS_COMPUTE_32F, CUDA_R_32F) &&
           set<int32_t>(cuda, plan, CUBLASLT_MATMUL_DESC_TRANSA,
                        p.b_transposed ? CUBLAS_OP_T : CUBLAS_OP_N) &&
           set<int32_t>(cuda, plan, CUBLASLT_MATMUL_DESC_TRANSB,
                        p.a_transposed ? CUBLAS_OP_T : CUBLAS_OP_N) &&
           (p.epilogue == UA_CUBLAS_PLAIN || describe_epilogue(cuda, plan)) &&
           describe_matrix(cuda, &plan->a, p.inputs, p.m, p.k, p.a_transposed) &&
           describe_matrix(cuda, &plan->b, p.inputs, p.k, p.n, p.b_transposed) &&
           describe_matrix(cuda, &plan->d, p.output, p.m, p.n, false);
}

/* No kernel takes a matrix that is said to be less aligned than its own elements. */
static bool promise_alignment(ua_cuda *cuda, const ua_cublas_problem &p)
{
    const auto inputs = uint32_t(ua_imax(p.alignment, ua_dtype_bytes(p.inputs)));
    const auto output = uint32_t(ua_imax(p.alignment, ua_dtype_bytes(p.output)));
    return prefer(cuda, CUBLASLT_MATMUL_PREF_MIN_ALIGNMENT_A_BYTES, inputs) &&
           prefer(cuda, CUBLASLT_MATMUL_PREF_MIN_ALIGNMENT_B_BYTES, inputs) &&
           prefer(cuda, CUBLASLT_MATMUL_PREF_MIN_ALIGNMENT_C_BYTES, output) &&
           prefer(cuda, CUBLASLT_MATMUL_PREF_MIN_ALIGNMENT_D_BYTES, output);
}

/* The heuristic's first choice. Timing several would make a run's bits depend on the timings. */
static bool choose_algorithm(ua_cuda *cuda, gemm_plan *plan)
{
    cublasLtMatmulHeuristicResult_t best = {};
    int found = 0;
    const bool chosen =
        promise_alignment(cuda, plan->problem) &&
        CUBLAS(cuda, cublasLtMatmulAlgoGetHeuristic, cuda->cublas->handle, plan->operation, plan->b,
               plan->a, plan->d, plan->d, cuda->cublas->preference, 1, &best, &found) &&
        check(cuda, found > 0 ? best.state : CUBLAS_STATUS_NOT_SUPPORTED, "its heuristic");
    plan->algorithm = best.algo;
    return chosen;
}

#define REFUSED "cuBLASLt refused [%s x %s] times [%s x %s] in %s (%s: %s), so such GEMMs "

static void refuse(ua_cuda *cuda, gemm_plan *plan)
{
    const ua_cublas_problem &p = plan->problem;
    const ua_cublas *cublas = cuda->cublas;
    plan->refused = true;
    ua_cuda_slow_path(cuda,
                      p.epilogue != UA_CUBLAS_PLAIN || p.residual
                          ? REFUSED "run their epilogues as a separate pass"
                          : REFUSED "run on a plain kernel, which is many times slower",
                      ua_count_text(p.m).text, ua_count_text(p.k).text, ua_count_text(p.k).text,
                      ua_count_text(p.n).text, ua_dtype_name(p.inputs), cublas->refuser,
                      cublas->cublasLtGetStatusString(cublas->refusal));
}

/* NULL if the device has failed, or the plan is new and must wait for the warm-up. */
static gemm_plan *plan_for(ua_cuda *cuda, const ua_cublas_problem &problem)
{
    if (!ua_cuda_ready(cuda))
        return nullptr;
    gemm_plan *plan = ua_find_plan(cuda->cublas->plans, problem);
    if (plan || ua_cuda_postponed(cuda, false))
        return plan;
    if (!(plan = ua_cuda_new<gemm_plan>(cuda, problem, cuda->cublas->plans)))
        return nullptr;
    cuda->cublas->plans = plan;
    if (!cuda->cublas->started || !describe(cuda, plan) || !choose_algorithm(cuda, plan))
        refuse(cuda, plan);
    return plan;
}

bool ua_cublas_plan(ua_cuda *cuda, const ua_cublas_problem &problem)
{
    gemm_plan *plan = plan_for(cuda, problem);
    return plan && !plan->refused;
}

static bool multiply(ua_cuda *cuda, gemm_plan *plan, ua_cublas_operands operands)
{
    const ua_cublas_problem &p = plan->problem;
    const float alpha = 1, beta = p.residual ? 1 : 0;
    return (p.epilogue == UA_CUBLAS_PLAIN ||
            set(cuda, plan, CUBLASLT_MATMUL_DESC_BIAS_POINTER, operands.vector)) &&
           CUBLAS(cuda, cublasLtMatmul, cuda->cublas->handle, plan->operation, &alpha, operands.b,
                  plan->b, operands.a, plan->a, &beta, p.residual ? operands.residual : operands.d,
                  plan->d, operands.d, plan->d, &plan->algorithm, cuda->workspace,
                  UA_CUDA_WORKSPACE, cuda->stream);
}

bool ua_cublas_run(ua_cuda *cuda, const ua_cublas_problem &problem, ua_cublas_operands operands)
{
    gemm_plan *plan = plan_for(cuda, problem);
    if (!plan || plan->refused)
        return !plan;
    if (ua_cuda_postponed(cuda, plan->has_run) || (plan->has_run = multiply(cuda, plan, operands)))
        return true;
    refuse(cuda, plan);
    return ua_cuda_postponed(cuda, false); /* the failed call may have spoilt a capture */
}
