/* GEMMs. An epilogue is fused if cuBLASLt can do all of it; otherwise it is one pass of the
 * pointwise kernel. A fused GEMM that cuBLASLt refuses becomes a bare one, and a bare one ours.
 *
 * cuBLASLt could also sum the bias's gradient (BGRADB). That saves 5% of the bytes, but has been
 * seen to pick far slower kernels (NVIDIA/CUDALibrarySamples#90), so it waits for a measurement. */
#include "kernels/cuda/cublas.cuh"
#include "kernels/cuda/device.cuh"

constexpr int64_t LAYOUT_BF16 = 1; /* the weights in their own order: it serves both passes */

static ua_cublas_problem bare_gemm(const ua_cuda *cuda, const ua_matmul_args &args, int alignment)
{
    ua_cublas_problem problem = {};
    problem.m = (1 + args.tangents) * args.m;
    problem.n = args.n;
    problem.k = args.k;
    problem.inputs = args.a.type;
    problem.output = args.a.type == UA_F32 ? UA_F32 : args.c.type; /* it has no f32 to bf16 */
    problem.alignment = alignment;
    problem.a_transposed = args.a_transposed;
    problem.b_transposed = args.b_transposed;
    problem.tf32 = cuda->device.tf32 && !args.strict && args.a.type == UA_F32;
    return problem;
}

/* cuBLASLt's GELU has no tangents, comes after the residual, and may use the GPU's 11-bit tanh. */
static bool suits_gelu(const ua_cuda *cuda, const ua_matmul_args &args)
{
    const ua_epilogue &e = args.epilogue;
    return cuda->capability / 10 == 9 && e.activation == UA_ACT_GELU_TANH && e.bias &&
           !e.slope_at.data && !e.residual.data && args.c.type == UA_BF16;
}

/* Adds the whole epilogue to the problem, and returns whether cuBLASLt can do exactly that. It
 * cannot add a bias when there are tangents, which would get the bias too. */
static bool add_epilogue(const ua_cuda *cuda, ua_cublas_problem *problem,
                         const ua_matmul_args &args)
{
    const ua_epilogue &e = args.epilogue;
    const bool primal_only = args.tangents == 0, gelu = suits_gelu(cuda, args);
    const bool takes_vector = primal_only && problem->alignment == UA_CUBLAS_ALIGNMENT;
    const bool whole_residual = e.residual_stacked || (primal_only && e.residual_rows == args.m);
    if (e.bias)
        problem->epilogue = gelu ? UA_CUBLAS_BIAS_GELU : UA_CUBLAS_BIAS;
    problem->residual = e.residual.data != nullptr;
    return problem->output == args.c.type && !e.pre.data && !e.gate &&
           (e.activation == UA_ACT_NONE || gelu) && (!e.bias || takes_vector) &&
           (!problem->residual || (whole_residual && e.residual.type == args.c.type));
}

struct gemm_choice {
    ua_cublas_problem problem;
    bool fused;
    int64_t scratch_bytes; /* if fused, for the bias in bf16; else for z, where c cannot hold it */
};

static gemm_choice choose_gemm(ua_cuda *cuda, const ua_matmul_args &args, int alignment)
{
    ua_cublas_problem bare = bare_gemm(cuda, args, alignment), fused = bare;
    if (add_epilogue(cuda, &fused, args) && ua_cublas_plan(cuda, fused))
        return {fused, true, args.epilogue.bias && fused.output == UA_BF16 ? fused.n * 2 : 0};
    return {bare, false, bare.output == args.c.type ? 0 : bare.m * bare.n * 4};
}

static gemm_choice plan_gemm(ua_cuda *cuda, const ua_matmul_args &args, int alignment)
{
    const gemm_choice chosen = choose_gemm(cuda, args, alignment);
    ua_cublas_plan(cuda, chosen.problem);
    if (!cuda->capturing)
        ua_cuda_reserve(cuda, chosen.scratch_bytes);
    return chosen;
}

static void round_to_bf16(ua_device *device, const float *from, void *to, int64_t count)
{
    ua_gather_args cast = {1, {count}, {1}, {const_cast<float *>(from), UA_F32}, {to, UA_BF16}};
    ua_cuda_gather_as(device, UA_LAUNCH_WEIGHT_CAST, cast);
}

ua_packing ua_cuda_matmul_plan(ua_device *device, const ua_matmul_args *args)
{
    plan_gemm(ua_cuda_of(device), *args, UA_CUBLAS_ALIGNMENT);
    if (args->b_role == UA_NOT_WEIGHTS || args->a.type == UA_F32)
        return {};
    return {args->n * args->k * ua_dtype_bytes(UA_BF16), LAYOUT_BF16};
}

void ua_cuda_matmul_pack(ua_device *device, const ua_matmul_args *args, const float *weights,
                         void *packed)
{
    round_to_bf16(device, weights, packed, args->n * args->k);
}

void ua_cuda_matmul(ua_device *device, const ua_matmul_args *args)
{
    ua_cuda *cuda = ua_cuda_of(device);
    const ua_epilogue &e = args->epilogue;
    int alignment = UA_CUBLAS_ALIGNMENT;
    while (
        !ua_aligned(alignment, args->a.data, args->b.data, args->c.data, e.bias, e.residual.data))
        alignment /= 2;
    auto [problem, fused, scratch_bytes] = plan_gemm(cuda, *args, alignment);
    if (ua_cuda_postponed(cuda, scratch_bytes <= cuda->scratch_bytes))
        return;

    const void *vector = e.bias;
    ua_array z = args->c;
    if (scratch_bytes > 0 && fused) {
        round_to_bf16(device, e.bias, cuda->scratch, args->n);
        vector = cuda->scratch;
    } else if (scratch_bytes > 0) {
        z = {cuda->scratch, UA_F32};
    }
    const ua_cublas_operands operands = {args->a.data, args->b.data, vector, e.residual.data,
                                         z.data};
    if (!ua_cublas_run(cuda, problem, operands)) {
        if (fused) /* the refusal is kept, so this call chooses the bare GEMM */
            return ua_cuda_matmul(device, args);
        ua_cuda_plain_gemm(cuda, problem, operands);
    }
    if (!fused)
        ua_cuda_finish(device, {args->m, args->n, args->tangents, z, args->c, 1, 0, e});
    if (args->a_sums)
        ua_cuda_reduce_as(device, UA_LAUNCH_BIAS_GRAD,
                          {1, args->k, args->m, args->a, {}, args->a_sums});
}
