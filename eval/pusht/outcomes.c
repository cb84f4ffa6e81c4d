#include "eval/pusht/outcomes.h"

#include <math.h>

#include "core/statistics.h"
#include "core/text.h"

/* What the paper's thresholds exclude. Their own values hold for its model alone. */
static const double paper_fractions[] = {0.033, 0.049, 0.086, 0.153, 0.26, 0.508, 0.826};

ua_status ua_thresholds_parse(const char *text, double most, ua_thresholds *thresholds,
                              ua_error *error)
{
    thresholds->count = 0;
    for (const char *at = text, *end = text + strlen(text); *text && at <= end; at++) {
        char word[UA_FILENAME_MAX];
        double value;
        at += strspn(at, " ");
        snprintf(word, sizeof word, "%.*s", (int)strcspn(at, ","), at);
        at += strcspn(at, ",");
        if (thresholds->count == UA_MAX_THRESHOLDS || !ua_parse_real(word, &value) || value < 0)
            return ua_fail(error, UA_ERROR_USAGE,
                           "--thresholds: expected up to %d numbers of at least 0, such as "
                           "0.02,0.01, got \"%.40s\"",
                           UA_MAX_THRESHOLDS, word);
        if (value > most)
            return ua_fail(error, UA_ERROR_USAGE,
                           "--thresholds: %.40s is above --abort, where episodes end", word);
        thresholds->values[thresholds->count++] = value;
    }
    return UA_OK;
}

/* An episode is the same with or without an abort until its first chunk above the threshold, so one
 * rollout gives the table's every row. */
static ua_survivors survivors_of(const ua_rollout *r, double threshold, double *rewards)
{
    ua_survivors s = {.threshold = threshold};
    int64_t successes = 0;
    for (const ua_played_episode *e = r->episodes; e < r->episodes + r->options.episodes; e++)
        if (e->peak <= threshold) {
            rewards[s.included++] = e->reward;
            successes += e->success;
        }
    s.excluded = (double)(r->options.episodes - s.included) / (double)r->options.episodes;
    s.success = ua_proportion_estimate(successes, s.included);
    s.reward = ua_mean_estimate(rewards, s.included);
    return s;
}

static ua_thresholds thresholds_by_fraction(const ua_rollout *r, double *peaks)
{
    const int64_t count = r->options.episodes;
    for (int64_t i = 0; i < count; i++)
        peaks[i] = r->episodes[i].peak;
    qsort(peaks, (size_t)count, sizeof *peaks, ua_by_value);
    ua_thresholds thresholds = {0};
    double last = fmin(peaks[count - 1], r->options.abort);
    for (int i = 0; i < UA_COUNT(paper_fractions); i++) {
        const int64_t kept = count - lround(paper_fractions[i] * (double)count);
        if (kept > 0 && peaks[kept - 1] < last)
            thresholds.values[thresholds.count++] = last = peaks[kept - 1];
    }
    return thresholds;
}

/* One value of each episode that was played out, by how it ended. */
typedef struct {
    int64_t count[2]; /* failures, then successes */
    double *values[2];
} by_ending;

/* Sorts them. */
static ua_estimate auroc_of(const ua_rollout *r, bool of_peak, by_ending *split)
{
    split->count[0] = split->count[1] = 0;
    for (const ua_played_episode *e = r->episodes; e < r->episodes + r->options.episodes; e++)
        if (!e->aborted)
            split->values[e->success][split->count[e->success]++] = of_peak ? e->peak : e->mean;
    return ua_auroc(split->values[1], split->count[1], split->values[0], split->count[0]);
}

static void trace_roc(const by_ending *sorted, ua_outcomes *o)
{
    int64_t taken[2] = {0};
    if (sorted->count[0] == 0 || sorted->count[1] == 0)
        return;
    for (double cut = -(double)INFINITY; cut < (double)INFINITY; o->points++) {
        o->cuts[o->points] = cut;
        cut = (double)INFINITY;
        for (int k = 0; k < 2; k++) {
            while (taken[k] < sorted->count[k] && sorted->values[k][taken[k]] <= o->cuts[o->points])
                taken[k]++;
            if (taken[k] < sorted->count[k])
                cut = fmin(cut, sorted->values[k][taken[k]]);
        }
        o->false_rates[o->points] = (double)taken[0] / (double)sorted->count[0];
        o->true_rates[o->points] = (double)taken[1] / (double)sorted->count[1];
    }
}

/* `work` is a buffer of 5 values per episode. */
static void correlate(const ua_rollout *r, double *work, ua_outcomes *o)
{
    double *means = work, *rewards = work + r->options.episodes;
    int64_t count = 0;
    for (const ua_played_episode *e = r->episodes; e < r->episodes + r->options.episodes; e++)
        if (!e->aborted) {
            means[count] = e->mean;
            rewards[count++] = e->reward;
        }
    o->pearson = ua_pearson(means, rewards, count);
    o->spearman = ua_spearman(means, rewards, count, rewards + count);
}

ua_status ua_outcomes_of(ua_rollout *r, const ua_thresholds *thresholds, ua_outcomes *o,
                         ua_error *error)
{
    const int64_t count = r->options.episodes;
    *o = (ua_outcomes){.cuts = UA_NEW(&r->arena, double, count + 1),
                       .false_rates = UA_NEW(&r->arena, double, count + 1),
                       .true_rates = UA_NEW(&r->arena, double, count + 1)};
    double *work = UA_NEW(&r->arena, double, 5 * count);
    if (r->arena.failed)
        return ua_fail_memory(error, "the report");
    const ua_thresholds chosen =
        thresholds->count > 0 ? *thresholds : thresholds_by_fraction(r, work);
    o->table[o->rows++] = survivors_of(r, r->options.abort, work);
    for (int i = 0; i < chosen.count; i++)
        o->table[o->rows++] = survivors_of(r, chosen.values[i], work);
    correlate(r, work, o);
    by_ending split = {.values = {work, work + count}};
    o->peak_auroc = auroc_of(r, true, &split);
    o->auroc = auroc_of(r, false, &split);
    trace_roc(&split, o);
    return UA_OK;
}
