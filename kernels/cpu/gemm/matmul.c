#include "kernels/cpu/gemm/strassen.h"

enum { SMALLEST_FOR_WINOGRAD = 128 }; /* of m, n and k */
enum { F32, BF16_DOT, WINOGRAD_INNER, MICRO_KERNELS };
static const ua_micro_kernel *const micro_kernels[MICRO_KERNELS] = {
    &ISA(ua_f32_kernel), &ISA(ua_bf16_dot_kernel), &ISA(ua_winograd_inner_kernel),
};

/* Winograd's inner product takes two more passes over each operand, which only a large GEMM
 * repays. */
static int choose_kernel(ua_device *device, const ua_matmul_args *args)
{
    const ua_cpu *cpu = ua_cpu_of(device);
    if (args->a.type == UA_BF16)
        return cpu->has_bf16_dot ? BF16_DOT : F32;
    const bool repays = ua_imin(ua_imin(args->m, args->n), args->k) >= SMALLEST_FOR_WINOGRAD ||
                        cpu->winograd_at_any_size;
    return cpu->has_spare_adders && repays && !args->strict ? WINOGRAD_INNER : F32;
}

/* Frozen weights are packed once. Trained ones would be packed for a single use, which costs more
 * than packing each block on its way into the cache. */
static bool is_packed(const ua_matmul_args *args)
{
    return args->b_role == UA_FROZEN_WEIGHTS;
}

static ua_operand unpacked_b(const ua_matmul_args *args, ua_array b)
{
    return (ua_operand){.storage = args->b_transposed ? UA_TRANSPOSED : UA_ROW_MAJOR,
                        .array = b,
                        .stride = args->b_transposed ? args->k : args->n,
                        .rounded = b.type != args->a.type};
}

static ua_operand packed_b(ua_device *device, const ua_matmul_args *args, void *packed)
{
    return ISA(ua_panels)(device, micro_kernels[choose_kernel(device, args)], args->k,
                          (ua_array){packed, args->a.type});
}

static ua_gemm gemm_of(ua_device *device, const ua_matmul_args *args)
{
    const ua_array b = args->b_role == UA_NOT_WEIGHTS ? args->b : floats(args->b.data);
    return (ua_gemm){
        .kernel = micro_kernels[choose_kernel(device, args)],
        .depth = args->k,
        .a = {.storage = args->a_transposed ? UA_TRANSPOSED : UA_ROW_MAJOR,
              .array = args->a,
              .stride = args->a_transposed ? args->m : args->k},
        .b = is_packed(args) ? packed_b(device, args, args->b.data) : unpacked_b(args, b),
        .out = {.rows = args->m,
                .cols = args->n,
                .tangents = args->tangents,
                .y = args->c,
                .scale = 1,
                .epilogue = args->epilogue},
        .a_sums = args->a_sums,
    };
}

static bool takes_strassen(ua_device *device, const ua_matmul_args *args, const ua_gemm *gemm)
{
    const ua_cpu *cpu = ua_cpu_of(device);
    return cpu->uses_strassen && !args->strict && gemm->kernel == micro_kernels[F32] &&
           ISA(ua_suits_strassen)(cpu, gemm);
}

ua_packing ISA(ua_cpu_matmul_plan)(ua_device *device, const ua_matmul_args *args)
{
    const ua_gemm gemm = gemm_of(device, args);
    if (takes_strassen(device, args, &gemm))
        ISA(ua_strassen_plan)(device, &gemm);
    if (!is_packed(args))
        return (ua_packing){0};
    const int choice = choose_kernel(device, args);
    return (ua_packing){
        ua_panels_bytes(micro_kernels[choice], packed_b(device, args, NULL), args->n),
        4 * choice + 2 * (int)args->a.type + args->b_transposed};
}

typedef struct {
    const ua_micro_kernel *kernel;
    ua_operand weights;
} weights_source;

static void read_weights(const void *source, ua_range depth, ua_range cols, float *to)
{
    const weights_source *s = source;
    s->kernel->read_panel(&s->weights, depth, cols, to);
}

void ISA(ua_cpu_matmul_pack)(ua_device *device, const ua_matmul_args *args, const float *weights,
                             void *packed)
{
    const ua_micro_kernel *kernel = micro_kernels[choose_kernel(device, args)];
    const weights_source source = {kernel, unpacked_b(args, floats(weights))};
    const ua_operand panels = packed_b(device, args, packed);
    ISA(ua_pack_panels)(device, kernel, args->k, args->n, read_weights, &source, &panels);
}

void ISA(ua_cpu_matmul)(ua_device *device, const ua_matmul_args *args)
{
    const ua_gemm gemm = gemm_of(device, args);
    if (takes_strassen(device, args, &gemm))
        ISA(ua_strassen)(device, &gemm);
    else
        ISA(ua_gemm_run)(device, &gemm);
}
