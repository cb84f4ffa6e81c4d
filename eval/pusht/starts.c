/* RandomState is the Mersenne Twister (Matsumoto and Nishimura, 1998), and its stream is frozen. */
#include "eval/pusht/starts.h"

enum { WORDS = 624, MIDDLE = 397 };

typedef struct {
    uint32_t words[WORDS];
    int next;
} twister;

static uint32_t draw_word(twister *t)
{
    const int i = t->next;
    t->next = (i + 1) % WORDS;
    const uint32_t joined = (t->words[i] & 0x80000000U) | (t->words[t->next] & 0x7FFFFFFFU);
    uint32_t word = t->words[(i + MIDDLE) % WORDS] ^ joined >> 1 ^ (joined & 1 ? 0x9908B0DFU : 0);
    t->words[i] = word;
    word ^= word >> 11;
    word ^= word << 7 & 0x9D2C5680U;
    word ^= word << 15 & 0xEFC60000U;
    return word ^ word >> 18;
}

/* From low to high - 1: as many low bits as that needs, drawn until they fit. */
static double draw_integer(twister *t, uint32_t low, uint32_t high)
{
    const uint32_t mask = UINT32_MAX >> __builtin_clz(high - low - 1);
    uint32_t offset;
    do
        offset = draw_word(t) & mask;
    while (offset >= high - low);
    return low + offset;
}

/* From -1 to 1, on 53 bits. */
static double draw_signed(twister *t)
{
    const uint64_t high = draw_word(t) >> 5, low = draw_word(t) >> 6;
    return 2 * ldexp((double)(high << 26 | low), -53) - 1;
}

/* Marsaglia's polar method. NumPy gives the second of the pair first. */
static double draw_normal(twister *t)
{
    for (;;) {
        const double first = draw_signed(t), second = draw_signed(t);
        const double square = first * first + second * second;
        if (square < 1 && square > 0)
            return sqrt(-2 * log(square) / square) * second;
    }
}

ua_pusht_start ua_pusht_start_of_seed(uint32_t seed)
{
    twister t = {{seed}, 0};
    for (uint32_t i = 1; i < WORDS; i++)
        t.words[i] = 1812433253U * (t.words[i - 1] ^ t.words[i - 1] >> 30) + i;
    ua_pusht_start start;
    for (int i = 0; i < 4; i++)
        start.values[i] = i < 2 ? draw_integer(&t, 50, 450) : draw_integer(&t, 100, 400);
    start.values[4] = draw_normal(&t) * 2 * M_PI - M_PI;
    return start;
}

ua_pusht_start ua_pusht_start_of_state(const float *state)
{
    const ua_pose block = ua_pose_at((double)state[2], (double)state[3], (double)state[4]);
    const ua_xy centre = ua_pose_to_world(block, (ua_xy){0, UA_PUSHT_CENTRE_Y});
    return (ua_pusht_start){{(double)state[0], (double)state[1], centre.x,
                             centre.y - UA_PUSHT_CENTRE_Y, (double)state[4]}};
}
