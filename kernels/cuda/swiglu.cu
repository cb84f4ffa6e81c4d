/* SwiGLU. Its gradient walks down the columns, so that it can also sum them for the bias. */
#include "kernels/cuda/columns.cuh"

/* y = silu(a) b, and its derivatives in a and in b. */
template <int W> struct gated {
    ua_floats<W> value, by_a, by_b;
};

template <int W> UA_DEVICE gated<W> gate(const ua_swiglu_args &args, int64_t a_at)
{
    const ua_floats<W> a = ua_load<W>(args.x, a_at), b = ua_load<W>(args.x, a_at + args.cols);
    const ua_activated<W> silu = ua_activate(UA_ACT_SILU, a);
    return {silu.value * b, silu.slope * b, silu.value};
}

template <int W>
static __global__ void __launch_bounds__(UA_BLOCK, 4) swiglu_kernel(ua_swiglu_args args)
{
    const int64_t count = args.rows * args.cols;
    for (int64_t at : ua_across_grid<W>(count)) {
        const int64_t a_at = at + at / args.cols * args.cols;
        const gated<W> y = gate<W>(args, a_at);
        ua_store(args.y, at, y.value);
        for (int component = 1; component <= args.tangents; component++) {
            const int64_t da_at = 2 * component * count + a_at;
            ua_store(args.y, component * count + at,
                     ua_load<W>(args.x, da_at) * y.by_a +
                         ua_load<W>(args.x, da_at + args.cols) * y.by_b);
        }
    }
}

template <int W>
static __global__ void __launch_bounds__(UA_BLOCK)
    swiglu_grad_kernel(ua_swiglu_args args, ua_columns c)
{
    const ua_column_walk walk = ua_walk<W>(c);
    ua_floats<W> sum_a = {}, sum_b = {};
    for (int64_t row : walk.rows) {
        const int64_t a_at = 2 * row * args.cols + walk.col;
        const ua_floats<W> dy = ua_load<W>(args.y, row * args.cols + walk.col);
        const gated<W> y = gate<W>(args, a_at);
        const ua_floats<W> da = dy * y.by_a, db = dy * y.by_b;
        ua_store(args.dx, a_at, da);
        ua_store(args.dx, a_at + args.cols, db);
        sum_a = sum_a + da, sum_b = sum_b + db;
    }
    ua_finish_sum(c, c.sums[0], sum_a);
    ua_finish_sum(c, c.sums[1], sum_b);
}

static ua_launch_cost cost_of(const ua_swiglu_args &args)
{
    const int64_t count = (1 + args.tangents) * args.rows * args.cols;
    return ua_cost_of(UA_LAUNCH_POINTWISE,
                      ua_bytes(2 * count, args.x, args.dx) + ua_bytes(count, args.y));
}

void ua_cuda_swiglu(ua_device *device, const ua_swiglu_args *args)
{
    ua_cuda *cuda = ua_cuda_of(device);
    int width = ua_width(UA_WIDE, args->cols, args->x.data, args->y.data);
    ua_launch(cuda, cost_of(*args), width > 1 ? swiglu_kernel<UA_WIDE> : swiglu_kernel<1>,
              ua_grid_of(cuda, args->rows * args->cols / width), *args);
}

void ua_cuda_swiglu_grad(ua_device *device, const ua_swiglu_args *args)
{
    ua_cuda *cuda = ua_cuda_of(device);
    int width = ua_width(UA_WIDE, args->cols, args->x.data, args->y.data, args->dx.data);
    float *sums_of_b = args->sums ? args->sums + args->cols : nullptr;
    ua_sum_columns(
        cuda, cost_of(*args), width > 1 ? swiglu_grad_kernel<UA_WIDE> : swiglu_grad_kernel<1>,
        *args, ua_plan_columns(cuda, 1, args->rows, args->cols, width), {args->sums, sums_of_b});
}
