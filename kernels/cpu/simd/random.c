/* Noise, probes and dropout masks. Philox runs on BLOCKS counters at once. */
#include "kernels/cpu/simd/simd.h"

enum { BLOCKS = 64 };

/* Consecutive blocks of consecutive rows; a row is one stream of one sample. */
typedef struct {
    int64_t row[BLOCKS];
    uint32_t block[BLOCKS], sample[BLOCKS], stream[BLOCKS];
    uint32_t word[4][BLOCKS];
} draws;

/* Blocks `first` onwards, when each row takes `row_blocks` and each stream `batch` rows. */
static void draw_blocks(draws *d, ua_draw_key key, ua_purpose purpose, int64_t batch,
                        int64_t row_blocks, int64_t first)
{
    int64_t row = first / row_blocks, block = first % row_blocks;
    int64_t stream = row / batch, sample = row % batch;
    for (int i = 0; i < BLOCKS; i++) {
        d->row[i] = row;
        d->block[i] = (uint32_t)block;
        d->sample[i] = key.sample + (uint32_t)sample;
        d->stream[i] = key.stream + (uint32_t)stream;
        if (++block < row_blocks)
            continue;
        block = 0;
        row++;
        if (++sample == batch) {
            sample = 0;
            stream++;
        }
    }
    for (int i = 0; i < BLOCKS; i++) {
        ua_draw_key own = {key.seed, key.step, d->sample[i], d->stream[i], 0};
        ua_random_block bits = ua_draw_block(own, purpose, d->block[i]);
        d->word[0][i] = bits.word[0];
        d->word[1][i] = bits.word[1];
        d->word[2][i] = bits.word[2];
        d->word[3][i] = bits.word[3];
    }
}

static void to_normals(const draws *d, float normal[4][BLOCKS])
{
    for (int w = 0; w < 4; w++)
        for (int i = 0; i < BLOCKS; i++)
            normal[w][i] = ua_uniform_from(d->word[w][i]);
    for (int w = 0; w < 4; w += 2)
        for (int i = 0; i < BLOCKS; i += WIDTH) {
            vec radius = square_root(-2.0F * logarithm(load(normal[w] + i, WIDTH)));
            cos_and_sin wave = turn((float)(2 * M_PI) * load(normal[w + 1] + i, WIDTH));
            store(normal[w] + i, radius * wave.cos, WIDTH);
            store(normal[w + 1] + i, radius * wave.sin, WIDTH);
        }
}

static void draw_rows(const void *job, ua_range rows, int thread)
{
    (void)thread;
    const ua_random_args args = *(const ua_random_args *)args_of(job);
    const bool signs = args.signs;
    const int64_t size = args.size, each = signs ? 128 : 4, row_blocks = ua_ceil_div(size, each);
    for (int64_t first = rows.begin * row_blocks; first < rows.end * row_blocks; first += BLOCKS) {
        draws d;
        float normal[4][BLOCKS];
        draw_blocks(&d, *args.key, args.purpose, args.batch, row_blocks, first);
        if (!signs)
            to_normals(&d, normal);
        for (int i = 0; i < BLOCKS && d.row[i] < rows.end; i++) {
            float *out = args.out + d.row[i] * size + d.block[i] * each;
            int64_t count = ua_imin(size - d.block[i] * each, each);
            for (int j = 0; !signs && j < count; j++)
                out[j] = normal[j][i];
            for (int j = 0; signs && j < count; j += WIDTH) {
                uvec bits = (d.word[j / 32][i] >> (j % 32)) >> (uvec)lane_numbers();
                store(out + j, (vec)((uvec)splat(1) | bits << 31), count - j);
            }
        }
    }
    for (int64_t row = rows.begin; (args.mean || args.variance) && row < rows.end; row++)
        for (int64_t i = 0, at = row % args.batch * size; i < size; i += WIDTH) {
            vec value = load(args.out + row * size + i, size - i);
            if (args.variance)
                value *= square_root(load(args.variance + at + i, size - i));
            if (args.mean)
                value += load(args.mean + at + i, size - i);
            store(args.out + row * size + i, value, size - i);
        }
}

void ISA(ua_cpu_random)(ua_device *device, const ua_random_args *args)
{
    ua_cpu_run(device, args->streams * args->batch, 4 * args->size, draw_rows, args);
}

static void drop_chunks(const void *job, ua_range chunks, int thread)
{
    (void)thread;
    const ua_dropout_args args = *(const ua_dropout_args *)args_of(job);
    const int64_t row_chunks = ua_ceil_div(args.size, 8 * BLOCKS);
    const vec kept = splat(65536.0F / (float)(65536 - args.threshold));
    ua_draw_key key = *args.key;
    key.stream = args.layer;
    for (int64_t chunk = chunks.begin; chunk < chunks.end; chunk++) {
        const int64_t row = chunk / row_chunks, start = chunk % row_chunks * 8 * BLOCKS;
        const int64_t count = ua_imin(args.size - start, 8 * BLOCKS);
        uint32_t words[4 * BLOCKS];
        key.sample = args.key->sample + (uint32_t)row;
        for (uint32_t i = 0; i < BLOCKS; i++) {
            ua_random_block bits = ua_draw_block(key, UA_DRAW_DROPOUT, (uint32_t)(start / 8) + i);
            words[4 * i] = bits.word[0];
            words[4 * i + 1] = bits.word[1];
            words[4 * i + 2] = bits.word[2];
            words[4 * i + 3] = bits.word[3];
        }
        for (int64_t i = 0; i < count; i += WIDTH) {
            /* Little-endian halves, widened as bf16 would be. */
            uvec halves = (uvec)load_bf16((const ua_bf16 *)words + i, WIDTH) >> 16;
            ivec keep = (ivec)halves >= (int32_t)args.threshold;
            for (int component = 0; component <= args.tangents; component++) {
                int64_t at = (component * args.batch + row) * args.size + start + i;
                put(args.y, at, choose(keep, kept * get(args.x, at, count - i), splat(0)),
                    count - i);
            }
        }
    }
}

void ISA(ua_cpu_dropout)(ua_device *device, const ua_dropout_args *args)
{
    ua_cpu_run(device, args->batch * ua_ceil_div(args->size, 8 * BLOCKS), 16 * BLOCKS, drop_chunks,
               args);
}
