#include "kernels/cpu/simd/simd.h"

/* y = silu(a) b, and its derivatives in a and in b. */
typedef struct {
    vec value, by_a, by_b;
} gated;

INLINE gated gate(ua_array x, int64_t a_at, int64_t cols, int64_t left)
{
    const ua_with_slope silu = ua_activate(UA_ACT_SILU, get(x, a_at, left));
    const vec b = get(x, a_at + cols, left);
    return (gated){silu.value * b, silu.slope * b, silu.value};
}

static void gate_rows(const void *job, ua_range rows, int thread)
{
    (void)thread;
    const ua_swiglu_args args = *(const ua_swiglu_args *)args_of(job);
    const int64_t cols = args.cols;
    for (int64_t row = rows.begin; row < rows.end; row++)
        for (int64_t i = 0; i < cols; i += WIDTH) {
            const gated y = gate(args.x, 2 * row * cols + i, cols, cols - i);
            put(args.y, row * cols + i, y.value, cols - i);
            for (int component = 1; component <= args.tangents; component++) {
                const int64_t start = (component * args.rows + row) * cols;
                const vec da = get(args.x, 2 * start + i, cols - i);
                const vec db = get(args.x, 2 * start + cols + i, cols - i);
                put(args.y, start + i, da * y.by_a + db * y.by_b, cols - i);
            }
        }
}

void ISA(ua_cpu_swiglu)(ua_device *device, const ua_swiglu_args *args)
{
    ua_cpu_run(device, args->rows, 2 * args->cols * (1 + args->tangents), gate_rows, args);
}

static void differentiate_rows(const void *job, ua_range rows, int thread)
{
    (void)thread;
    const ua_swiglu_args args = *(const ua_swiglu_args *)args_of(job);
    const int64_t cols = args.cols;
    for (int64_t row = rows.begin; row < rows.end; row++)
        for (int64_t i = 0; i < cols; i += WIDTH) {
            const int64_t a_at = 2 * row * cols + i;
            const gated y = gate(args.x, a_at, cols, cols - i);
            const vec dy = get(args.y, row * cols + i, cols - i);
            put(args.dx, a_at, dy * y.by_a, cols - i);
            put(args.dx, a_at + cols, dy * y.by_b, cols - i);
        }
}

void ISA(ua_cpu_swiglu_grad)(ua_device *device, const ua_swiglu_args *args)
{
    ua_cpu_run(device, args->rows, 3 * args->cols, differentiate_rows, args);
}
