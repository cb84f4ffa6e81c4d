#include "core/random.h"

#include <math.h>

float ua_draw_uniform(ua_draw_key key, ua_purpose purpose, int64_t index)
{
    return ua_uniform_from(ua_draw_block(key, purpose, (uint32_t)(index / 4)).word[index % 4]);
}

float ua_draw_normal(ua_draw_key key, ua_purpose purpose, int64_t index)
{
    ua_random_block block = ua_draw_block(key, purpose, (uint32_t)(index / 4));
    const uint32_t *pair = block.word + (index & 2);
    double radius = sqrt(-2 * log((double)ua_uniform_from(pair[0])));
    double angle = 2 * M_PI * (double)ua_uniform_from(pair[1]);
    return (float)(radius * (index & 1 ? sin(angle) : cos(angle)));
}

/* A Feistel network permutes the numbers of 2 * half_bits bits; walking its cycle until the
 * result is below count restricts it to a permutation of those. */
int64_t ua_shuffled(uint64_t seed, uint32_t epoch, int64_t count, int64_t position)
{
    enum { ROUNDS = 8 };
    int half_bits = 2;
    while (((int64_t)1 << (2 * half_bits)) < count)
        half_bits++;
    uint64_t mask = ((uint64_t)1 << half_bits) - 1, value = (uint64_t)position;
    do {
        uint64_t left = value >> half_bits, right = value & mask;
        for (uint32_t round = 0; round < ROUNDS; round++) {
            ua_draw_key key = {.seed = seed, .step = epoch, .stream = round};
            uint64_t mixed = left ^ ua_draw_block(key, UA_DRAW_SHUFFLE, (uint32_t)right).word[0];
            left = right;
            right = mixed & mask;
        }
        value = left << half_bits | right;
    } while (value >= (uint64_t)count);
    return (int64_t)value;
}
