/* Noise, probes and dropout. core/philox.h says which bits each element takes; a wide thread's
 * elements all come from one block. */
#include "kernels/cuda/kernel.cuh"

/* Selected, not indexed: an index that varies would put the block in local memory. */
UA_DEVICE uint32_t word_of(ua_random_block block, unsigned i)
{
    return i & 2 ? (i & 1 ? block.word[3] : block.word[2])
                 : (i & 1 ? block.word[1] : block.word[0]);
}

/* Element i of the block's four, by Box and Muller's transform. */
UA_DEVICE float normal_of(ua_random_block block, unsigned i)
{
    float sine, cosine;
    sincospif(2 * ua_uniform_from(word_of(block, i | 1)), &sine, &cosine);
    return sqrtf(-2 * logf(ua_uniform_from(word_of(block, i & 2)))) * (i & 1 ? sine : cosine);
}

template <int W>
UA_DEVICE ua_floats<W> draw(const ua_random_args &args, ua_draw_key key, int64_t element)
{
    const ua_random_block block =
        ua_draw_block(key, args.purpose, uint32_t(args.signs ? element / 128 : element / 4));
    const unsigned first = unsigned(element) / W * W; /* tells the compiler of its low bits */
    if (args.signs)
        return ua_each<W>([&](int i) {
            return word_of(block, first / 32) >> (first % 32 + i) & 1 ? -1.0F : 1.0F;
        });
    return ua_each<W>([&](int i) { return normal_of(block, first % 4 + i); });
}

template <int W>
static __global__ void __launch_bounds__(UA_BLOCK) random_kernel(ua_random_args args)
{
    const int64_t count = args.batch * args.size;
    for (int64_t at : ua_across_grid<W>(count)) {
        const ua_floats<W> mean = ua_load_optional<W>(args.mean, at);
        ua_floats<W> variance = ua_load_optional<W>(args.variance, at);
        const ua_floats<W> sd =
            ua_each<W>([&](int i) { return args.variance ? sqrtf(variance[i]) : 1.0F; });
        ua_draw_key key = *args.key;
        key.sample += uint32_t(at / args.size);
        for (int64_t stream = 0; stream < args.streams; stream++, key.stream++)
            ua_store(args.out, stream * count + at, mean + sd * draw<W>(args, key, at % args.size));
    }
}

void ua_cuda_random(ua_device *device, const ua_random_args *args)
{
    ua_cuda *cuda = ua_cuda_of(device);
    int width = ua_width(UA_WIDE_F32, args->size, args->mean, args->variance, args->out);
    const int64_t count = args->batch * args->size;
    const int64_t bytes =
        ua_bytes(count, args->mean, args->variance) + ua_bytes(args->streams * count, args->out);
    ua_launch(cuda, ua_cost_of(UA_LAUNCH_METHOD, bytes),
              width > 1 ? random_kernel<UA_WIDE_F32> : random_kernel<1>,
              ua_grid_of(cuda, count / width), *args);
}

template <int W>
static __global__ void __launch_bounds__(UA_BLOCK) dropout_kernel(ua_dropout_args args)
{
    const int64_t count = args.batch * args.size;
    const float boost = 65536.0F / float(65536 - args.threshold);
    for (int64_t at : ua_across_grid<W>(count)) {
        ua_draw_key key = *args.key;
        key.sample += uint32_t(at / args.size);
        key.stream = args.layer;
        const int64_t element = at % args.size;
        const ua_random_block block = ua_draw_block(key, UA_DRAW_DROPOUT, uint32_t(element / 8));
        auto is_kept = [&](int i) {
            unsigned half = unsigned(element) / W * W % 8 + i;
            return (word_of(block, half / 2) >> half % 2 * 16 & 0xffff) >= args.threshold;
        };
        for (int component = 0; component <= args.tangents; component++) {
            ua_floats<W> x = ua_load<W>(args.x, component * count + at);
            ua_store(args.y, component * count + at,
                     ua_each<W>([&](int i) { return is_kept(i) ? boost * x[i] : 0.0F; }));
        }
    }
}

void ua_cuda_dropout(ua_device *device, const ua_dropout_args *args)
{
    ua_cuda *cuda = ua_cuda_of(device);
    int width = ua_width(UA_WIDE, args->size, args->x.data, args->y.data);
    const int64_t bytes =
        ua_bytes((1 + args->tangents) * args->batch * args->size, args->x, args->y);
    ua_launch(cuda, ua_cost_of(UA_LAUNCH_POINTWISE, bytes),
              width > 1 ? dropout_kernel<UA_WIDE> : dropout_kernel<1>,
              ua_grid_of(cuda, args->batch * args->size / width), *args);
}
