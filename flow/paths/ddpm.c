/* A discrete diffusion (Ho et al., 2020). Level k has alpha^2 = the product of 1 - b_i over i <= k,
 * and beta^2 = 1 - alpha^2. Between two levels, log(beta / alpha) is linear in k. */
#include <math.h>

#include "flow/path.h"

const char *const ua_beta_names[] = {"linear", "scaled_linear", "cosine", "sigmoid", NULL};

/* alpha^2 under Nichol and Dhariwal's schedule, up to a constant. */
static double cosine_signal(double share)
{
    const double wave = cos(M_PI_2 * (share + 0.008) / 1.008);
    return wave * wave;
}

static double step_variance(const ua_beta_schedule *b, int64_t level)
{
    const double k = (double)level, levels = (double)b->levels, share = k / (levels - 1);
    if (b->kind == UA_BETAS_COSINE)
        return fmin(1 - cosine_signal((k + 1) / levels) / cosine_signal(k / levels), 0.999);
    if (b->kind == UA_BETAS_SCALED_LINEAR) {
        const double root = sqrt(b->start) + share * (sqrt(b->end) - sqrt(b->start));
        return root * root;
    }
    const double rise = b->kind == UA_BETAS_SIGMOID ? 1 / (1 + exp(6 - 12 * share)) : share;
    return b->start + rise * (b->end - b->start);
}

/* Levels k and k + 1, each as its (beta / alpha)^2. */
typedef struct {
    int64_t k;
    double cleaner, noisier;
} interval;

/* The first interval that reaches this level or this (beta / alpha)^2; else the last. */
static interval find_interval(const ua_beta_schedule *b, double level, double ratio)
{
    interval in = {.k = -2};
    do {
        const double variance = step_variance(b, in.k + 2);
        in = (interval){in.k + 1, in.noisier, (in.noisier + variance) / (1 - variance)};
    } while (in.k < 0 || (in.k < b->levels - 2 && (double)in.k + 1 < level && in.noisier < ratio));
    return in;
}

static ua_path_point at(const ua_beta_schedule *b, double t)
{
    const double last = (double)b->levels - 1, level = (1 - t) * last;
    const interval in = find_interval(b, level, HUGE_VAL);
    const double rise = log(in.noisier / in.cleaner) / 2; /* of log(beta / alpha), in one level */
    const double ratio = sqrt(in.cleaner) * exp(rise * (level - (double)in.k));
    const double alpha = 1 / hypot(1, ratio), beta = ratio * alpha;
    const double turn = last * rise * alpha * beta; /* (alpha, beta) moves on the unit circle */
    return (ua_path_point){alpha, beta, .d_alpha = turn * beta, .d_beta = -turn * alpha};
}

static double time_of(const ua_beta_schedule *b, double signal, double noise)
{
    const double ratio = noise * noise / (signal * signal);
    const interval in = find_interval(b, HUGE_VAL, ratio);
    const double share = log(ratio / in.cleaner) / log(in.noisier / in.cleaner);
    return 1 - ((double)in.k + fmin(fmax(share, 0), 1)) / ((double)b->levels - 1);
}

const ua_path ua_ddpm_path = {at, time_of, .counts_levels = true};
