/* Each entry follows the host code of its namesake in kernels/cuda/. */
#include "benchmarks/bench/cost_model.h"

#include <stdlib.h>
#include <sys/mman.h>

const char *const ua_tally_names[UA_TALLY_KINDS] = {
    "products", "epilogue passes", "bias gradients", "attention", "layer norms",  "pointwise",
    "sums",     "layout",          "method",         "optimiser", "weight casts", "copies",
};

typedef struct {
    ua_device device;
    ua_gpu_sheet gpu;
    bool tf32;
    ua_tally tally;
    int64_t mapped_bytes; /* of the one pool that it holds at a time */
} counter;

static counter *counter_of(ua_device *device)
{
    return (counter *)device;
}

static void launch_products(ua_device *device, ua_tally_kind kind, int64_t bytes, double flops,
                            ua_arithmetic_unit unit)
{
    counter *c = counter_of(device);
    ua_cost_add(&c->tally.of[kind], ua_launch_cost(&c->gpu, (double)bytes, flops, unit));
}

static void launch(ua_device *device, ua_tally_kind kind, int64_t bytes)
{
    launch_products(device, kind, bytes, 0, UA_UNIT_F32);
}

/* The bytes of `count` elements, or none if the buffer is absent. */
static int64_t of(ua_array array, int64_t count)
{
    return array.data ? count * ua_dtype_bytes(array.type) : 0;
}

static int64_t words(const void *buffer, int64_t count)
{
    return buffer ? 4 * count : 0;
}

static int64_t power_of_two_for(int64_t count, int64_t most)
{
    int64_t power = 1;
    while (power < count && power < most)
        power *= 2;
    return power;
}

/* ua_plan_columns. */
static int64_t slices_for(int multiprocessors, int64_t outer, int64_t rows, int64_t cols)
{
    const int64_t width = cols % 8 == 0 ? 8 : 1;
    const int64_t across = power_of_two_for(cols / width, width > 1 ? 16 : 32);
    const int64_t down = power_of_two_for(rows, 256 / across);
    const int64_t tiles = ua_ceil_div(cols / width, across);
    const int64_t most =
        ua_imin(16 * (int64_t)multiprocessors / (outer * tiles), rows / (4 * down));
    return ua_ceil_div(rows, ua_ceil_div(rows, ua_imax(most, 1)));
}

/* `sums` sums down the columns of [outer, rows, cols], from `bytes` of operands. */
static void sum_columns(ua_device *device, ua_tally_kind kind, const ua_reduce_args *size,
                        int64_t bytes, int sums)
{
    const int64_t result = 4 * size->outer * size->inner;
    const int64_t slices =
        slices_for(counter_of(device)->gpu.multiprocessors, size->outer, size->count, size->inner);
    launch(device, kind, bytes + sums * slices * result);
    for (int i = 0; slices > 1 && i < sums; i++)
        launch(device, kind, (slices + 1) * result);
}

static void reduce(ua_device *device, const ua_reduce_args *a)
{
    const int64_t count = a->outer * a->count * a->inner;
    sum_columns(device, UA_TALLY_SUMS, a, of(a->x, count) + of(a->times, count), 1);
}

static int64_t epilogue_bytes(const ua_epilogue *e, int64_t rows, int64_t cols, int lanes)
{
    return words(e->bias, cols) + of(e->pre, lanes * rows * cols) + of(e->slope_at, rows * cols) +
           words(e->gate, rows / ua_imax(e->gate_rows, 1) * cols) +
           of(e->residual, (e->residual_stacked ? lanes : 1) * e->residual_rows * cols);
}

static int64_t pointwise_bytes(const ua_pointwise_args *a)
{
    const int64_t count = (1 + a->tangents) * a->rows * a->cols;
    return of(a->x, count) + of(a->y, count) +
           epilogue_bytes(&a->epilogue, a->rows, a->cols, 1 + a->tangents);
}

static void pointwise(ua_device *device, const ua_pointwise_args *a)
{
    launch(device, UA_TALLY_POINTWISE, pointwise_bytes(a));
}

static ua_packing matmul_plan(ua_device *device, const ua_matmul_args *a)
{
    (void)device;
    const bool casts = a->b_role != UA_NOT_WEIGHTS && a->a.type == UA_BF16;
    return (ua_packing){casts ? a->n * a->k * ua_dtype_bytes(UA_BF16) : 0, casts};
}

static void matmul_pack(ua_device *device, const ua_matmul_args *a, const float *weights,
                        void *packed)
{
    launch(device, UA_TALLY_WEIGHT_CASTS,
           words(weights, a->n * a->k) + of((ua_array){packed, UA_BF16}, a->n * a->k));
}

/* Whether the pass after a product would only add to z where it lies. */
static bool only_adds(const ua_matmul_args *a, ua_array z)
{
    const ua_epilogue *e = &a->epilogue;
    return z.type == a->c.type && !e->pre.data && e->activation == UA_ACT_NONE && !e->gate;
}

/* add_epilogue. */
static bool library_takes_epilogue(int capability, const ua_matmul_args *a, ua_array z)
{
    const ua_epilogue *e = &a->epilogue;
    const bool gelu = capability / 10 == 9 && e->activation == UA_ACT_GELU_TANH && e->bias &&
                      !e->slope_at.data && !e->residual.data && z.type == UA_BF16 && !e->pre.data &&
                      !e->gate;
    const bool whole_residual = e->residual_stacked || (!a->tangents && e->residual_rows == a->m);
    return (only_adds(a, z) || gelu) && (!e->bias || !a->tangents) &&
           (!e->residual.data || (whole_residual && e->residual.type == z.type));
}

static void matmul(ua_device *device, const ua_matmul_args *a)
{
    const counter *c = counter_of(device);
    const ua_epilogue *e = &a->epilogue;
    const int lanes = 1 + a->tangents;
    const bool bf16 = a->a.type == UA_BF16;
    const ua_array z = {a->c.data, bf16 ? a->c.type : UA_F32};
    const bool fused = library_takes_epilogue(c->gpu.capability, a, z);
    const bool summed =
        fused && !e->bias && c->gpu.capability / 10 == 8 && a->k > 1 && bf16 && z.type == UA_F32;
    if (fused && e->bias && z.type == UA_BF16)
        launch(device, UA_TALLY_WEIGHT_CASTS, words(e->bias, a->n) + of(z, a->n));
    launch_products(device, UA_TALLY_PRODUCTS,
                    of(a->a, lanes * a->m * a->k) + of(a->b, a->k * a->n) +
                        of(z, lanes * a->m * a->n) + (summed ? words(a->a_sums, a->m) : 0) +
                        (fused ? epilogue_bytes(e, a->m, a->n, lanes) : 0),
                    2 * (double)(lanes * a->m * a->n) * (double)a->k,
                    bf16                    ? UA_UNIT_BF16
                    : c->tf32 && !a->strict ? UA_UNIT_TF32
                                            : UA_UNIT_F32);
    if (!fused) {
        const int tangents = only_adds(a, z) && !e->residual_stacked ? 0 : a->tangents;
        launch(device, UA_TALLY_EPILOGUES,
               pointwise_bytes(&(ua_pointwise_args){a->m, a->n, tangents, z, a->c, 1, 0, *e}));
    }
    if (a->a_sums && !summed)
        sum_columns(device, UA_TALLY_BIAS_GRADIENTS,
                    &(ua_reduce_args){.outer = 1, .count = a->k, .inner = a->m},
                    of(a->a, a->k * a->m), 1);
}

static ua_packing conv_plan(ua_device *device, const ua_conv_args *a)
{
    (void)a;
    ua_device_fail(device, UA_ERROR_INPUT,
                   "the launches of a convolution are cuDNN's choice, and cannot be counted: "
                   "expected a network without any");
    return (ua_packing){0};
}

static void attention_plan(ua_device *device, const ua_attention_args *a)
{
    (void)device, (void)a;
}

/* One launch: it moves `arrays` times [batch, tokens, heads, head_size], and does `products` of the
 * size of q k^T. Strict f32 takes three TF32 products for each, which count as time alone. */
static void attend(ua_device *device, const ua_attention_args *a, int arrays, int products)
{
    const int64_t count = a->batch * a->tokens * a->heads * a->head_size;
    const bool bf16 = a->qkv.type == UA_BF16;
    const double flops = 2 * (double)(products * count) * (double)a->tokens;
    const int64_t bytes = of(a->qkv, arrays * count) + words(a->log_sums, count / a->head_size);
    ua_cost cost = ua_launch_cost(&counter_of(device)->gpu, (double)bytes,
                                  bf16 || counter_of(device)->tf32 ? flops : 3 * flops,
                                  bf16 ? UA_UNIT_BF16 : UA_UNIT_TF32);
    cost.flops = flops;
    ua_cost_add(&counter_of(device)->tally.of[UA_TALLY_ATTENTION], cost);
}

static void attention(ua_device *device, const ua_attention_args *a)
{
    attend(device, a, 4 * (1 + a->tangents), a->tangents > 0 ? 6 * a->tangents : 2);
}

static void attention_grad(ua_device *device, const ua_attention_args *a)
{
    attend(device, a, 2, 0); /* <d_out, out> */
    attend(device, a, 5, 3); /* dq */
    attend(device, a, 6, 4); /* dk and dv */
}

static int64_t modulation_count(const ua_layer_norm_args *a)
{
    return a->rows / ua_imax(a->group_rows, 1) * a->cols;
}

static int64_t layer_norm_bytes(const ua_layer_norm_args *a)
{
    const int64_t count = (1 + a->tangents) * a->rows * a->cols;
    return of(a->x, count) + of(a->y, count) + 2 * words(a->scale, modulation_count(a)) +
           words(a->stats, 2 * a->rows);
}

static void layer_norm(ua_device *device, const ua_layer_norm_args *a)
{
    launch(device, UA_TALLY_NORMS, layer_norm_bytes(a));
}

static void residual_norm(ua_device *device, const ua_residual_norm_args *a)
{
    const int64_t rows = a->norm.rows, cols = a->norm.cols;
    const int64_t count = (1 + a->norm.tangents) * rows * cols;
    launch(device, UA_TALLY_NORMS,
           layer_norm_bytes(&a->norm) + of(a->branch, count) + words(a->residual, count) +
               words(a->bias, cols) + words(a->gate, rows / a->gate_rows * cols));
}

static void layer_norm_grad(ua_device *device, const ua_layer_norm_args *a)
{
    const int64_t count = a->rows * a->cols;
    const int64_t read = of(a->x, count) + of(a->dy, count) + words(a->stats, 2 * a->rows);
    if (a->d_scale)
        sum_columns(device, UA_TALLY_NORMS,
                    &(ua_reduce_args){
                        .outer = a->rows / a->group_rows, .count = a->group_rows, .inner = a->cols},
                    read, 2);
    launch(device, UA_TALLY_NORMS,
           read + words(a->scale, modulation_count(a)) + of(a->dx_plus, count) + of(a->dx, count));
}

static void sinusoids(ua_device *device, const ua_sinusoids_args *a)
{
    const int64_t rows = (1 + a->tangents) * a->rows;
    launch(device, UA_TALLY_LAYOUT,
           words(a->x, rows) + of(a->y, 2 * rows * a->frequencies) + words(a->dx, rows));
}

static void embed(ua_device *device, const ua_embed_args *a)
{
    launch(device, UA_TALLY_LAYOUT, words(a->y, a->rows * (2 * a->cols + 1)));
}

static void embed_grad(ua_device *device, const ua_embed_args *a)
{
    launch(device, UA_TALLY_LAYOUT,
           words(a->y, a->rows * (a->cols + 1)) + words(a->table, a->entries * a->cols));
}

static void gather(ua_device *device, const ua_gather_args *a)
{
    int64_t read = 1, written = 1;
    for (int axis = 0; axis < a->rank; axis++) {
        read *= a->stride[axis] > 0 ? a->dim[axis] : 1;
        written *= a->dim[axis];
    }
    launch(device, UA_TALLY_LAYOUT, of(a->x, read) + of(a->y, written));
}

static void join(ua_device *device, const ua_join_args *a)
{
    int64_t bytes = 0;
    for (int i = 0; i < a->count; i++)
        if (a->piece[i].data || !a->split)
            bytes += of(a->piece[i], a->rows * a->width[i]) + of(a->whole, a->rows * a->width[i]);
    launch(device, UA_TALLY_LAYOUT, bytes);
}

static void draw(ua_device *device, const ua_random_args *a)
{
    const int64_t count = a->batch * a->size;
    launch(device, UA_TALLY_METHOD,
           words(a->mean, count) + words(a->variance, count) + words(a->out, a->lanes * count));
}

static void path(ua_device *device, const ua_path_args *a)
{
    launch(device, UA_TALLY_METHOD, 4 * words(a->x0, a->batch * a->size));
}

static void posterior(ua_device *device, const ua_posterior_args *a)
{
    launch(device, UA_TALLY_METHOD, 2 * words(a->products, a->batch * a->count));
}

static void loss(ua_device *device, const ua_loss_args *a)
{
    const int64_t count = a->batch * a->size;
    launch(device, UA_TALLY_METHOD,
           3 * words(a->u, count) + 2 * words(a->log_sigma, count) + words(a->u_hat, count));
}

static void sum_squares(ua_device *device, const ua_sum_squares_args *a)
{
    launch(device, UA_TALLY_OPTIMISER, words(a->x, a->count));
    launch(device, UA_TALLY_OPTIMISER, words(a->sum, 1)); /* adds the blocks' sums */
}

static void adamw(ua_device *device, const ua_adamw_args *a)
{
    launch(device, UA_TALLY_OPTIMISER, 7 * words(a->grad, a->count) + 2 * words(a->ema, a->count));
}

static void guide(ua_device *device, const ua_guide_args *a)
{
    const int64_t count = a->batch * a->size, branches = a->branches * count;
    launch(device, UA_TALLY_METHOD,
           words(a->u, (1 + a->tangents) * (branches + count)) + words(a->log_sigma, branches) +
               words(a->sigma, count) + words(a->d_log_sigma, branches));
}

static void mix(ua_device *device, const ua_mix_args *a)
{
    int64_t bytes = words(a->out, a->lanes * a->size);
    for (int i = 0; i < a->count; i++)
        bytes += words(a->term[i].x, (a->term[i].shared ? 1 : a->lanes) * a->size);
    launch(device, UA_TALLY_METHOD, bytes);
}

static void moment(ua_device *device, const ua_moment_args *a)
{
    const int64_t count = a->lanes * a->size;
    launch(device, UA_TALLY_METHOD,
           words(a->a, count) + words(a->b, count) + 2 * words(a->sum, a->size));
}

static void variance(ua_device *device, const ua_variance_args *a)
{
    launch(device, UA_TALLY_METHOD, 5 * words(a->variance, a->batch * a->size));
}

static void score(ua_device *device, const ua_score_args *a)
{
    launch(device, UA_TALLY_METHOD,
           words(a->variance, a->batch * a->size) + words(a->mask, a->batch * a->size));
}

/* The entries that it lacks come only with convolutions. */
static const ua_kernels kernels = {
    .matmul_plan = matmul_plan,
    .matmul_pack = matmul_pack,
    .matmul = matmul,
    .conv_plan = conv_plan,
    .attention_plan = attention_plan,
    .attention = attention,
    .attention_grad = attention_grad,
    .pointwise = pointwise,
    .layer_norm = layer_norm,
    .layer_norm_grad = layer_norm_grad,
    .sinusoids = sinusoids,
    .sinusoids_grad = sinusoids,
    .embed = embed,
    .embed_grad = embed_grad,
    .gather = gather,
    .join = join,
    .reduce = reduce,
    .random = draw,
    .path = path,
    .posterior = posterior,
    .loss = loss,
    .sum_squares = sum_squares,
    .adamw = adamw,
    .guide = guide,
    .mix = mix,
    .moment = moment,
    .variance = variance,
    .score = score,
    .residual_norm = residual_norm,
};

static void destroy(ua_device *device)
{
    free(device);
}

static void *allocate(ua_device *device, int64_t bytes)
{
    counter *c = counter_of(device);
    void *data = c->mapped_bytes > 0 ? MAP_FAILED
                                     : mmap(NULL, (size_t)bytes, PROT_NONE,
                                            MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (data == MAP_FAILED)
        return NULL;
    c->mapped_bytes = bytes;
    return data;
}

static void release(ua_device *device, void *data)
{
    munmap(data, (size_t)counter_of(device)->mapped_bytes);
    counter_of(device)->mapped_bytes = 0;
}

static int64_t free_bytes(ua_device *device)
{
    (void)device;
    return (int64_t)1 << 40;
}

static void upload(ua_device *device, void *to, const void *from, int64_t bytes)
{
    (void)device, (void)to, (void)from, (void)bytes;
}

static void download(ua_device *device, void *to, const void *from, int64_t bytes)
{
    (void)to, (void)from, (void)bytes;
    ua_device_fail(device, UA_ERROR_DEVICE, "a device that only counts has no values to read");
}

static void copy(ua_device *device, void *to, const void *from, int64_t bytes)
{
    (void)to, (void)from;
    launch(device, UA_TALLY_COPIES, 2 * bytes);
}

static void zero(ua_device *device, void *to, int64_t bytes)
{
    (void)to;
    launch(device, UA_TALLY_COPIES, bytes);
}

static void replay(ua_device *device, ua_recording **recording, ua_step *step, void *context)
{
    (void)device, (void)recording;
    step(context);
}

static void nothing_to_do(ua_device *device)
{
    (void)device;
}

static void nothing_to_forget(ua_device *device, ua_recording *recording)
{
    (void)device, (void)recording;
}

static void nothing_to_name(ua_device *device, const char *name)
{
    (void)device, (void)name;
}

static const ua_runtime runtime = {
    .destroy = destroy,
    .allocate = allocate,
    .release = release,
    .free_bytes = free_bytes,
    .upload = upload,
    .download = download,
    .copy = copy,
    .zero = zero,
    .wait = nothing_to_do,
    .replay = replay,
    .forget = nothing_to_forget,
    .range_begin = nothing_to_name,
    .range_end = nothing_to_do,
};

ua_status ua_tally_device_create(const ua_gpu_sheet *gpu, bool tf32, ua_device **device,
                                 ua_error *error)
{
    counter *c = calloc(1, sizeof *c);
    if (!c)
        return ua_fail_memory(error, "the counts");
    *c = (counter){.device = {.kind = UA_DEVICE_CUDA,
                              .description = "a GPU on paper",
                              .runtime = &runtime,
                              .kernels = &kernels},
                   .gpu = *gpu,
                   .tf32 = tf32};
    *device = &c->device;
    return UA_OK;
}

ua_tally ua_tally_take(ua_device *device)
{
    const ua_tally tally = counter_of(device)->tally;
    counter_of(device)->tally = (ua_tally){0};
    return tally;
}

ua_cost ua_tally_total(const ua_tally *tally)
{
    ua_cost total = {0};
    for (int kind = 0; kind < UA_TALLY_KINDS; kind++)
        ua_cost_add(&total, tally->of[kind]);
    return total;
}
