#include "eval/metrics/filtering.h"

#include <math.h>

#include "core/random.h"
#include "eval/estimates.h"
#include "eval/metrics/stopping.h"
#include "eval/order.h"

enum { FILTERED, RANDOM, FILTERS };

typedef struct {
    const ua_context *context;
    const ua_filtering *f;
    ua_eval_result *result;
    int64_t total;           /* samples, compared or not */
    int32_t *rank, *shuffle; /* [total]: a sample's place by score; the samples in random order */
    bool *in_set;            /* [sets, total] until `narrow`, and then [sets, count] */

    /* From here on, only the samples that some metric looks at. */
    int64_t count;
    int32_t *chosen; /* [count], rising: their places among all */
    bool *drawn;     /* [count]: those that are compared if none is filtered out */
    ua_vectors samples;
    ua_subsets subsets;
    int64_t sizes[FILTERS * UA_MAX_FRACTIONS], set_of[FILTERS][UA_MAX_FRACTIONS];
    double *metrics[UA_METRICS]; /* [sets, parts] */
    double *each;                /* [count]: a value for each sample */
    ua_progress progress;
    ua_arena arena;
} job;

/* The first `size` samples of the shuffle that are among the `kept` most certain. Returns the set's
 * number, which is an earlier one's if they are equal. */
static int64_t add_set(job *j, int64_t kept, int64_t size)
{
    const int64_t count = j->total;
    bool *set = j->in_set + j->subsets.sets * count;
    memset(set, 0, (size_t)count);
    for (int64_t i = 0, taken = 0; i < count && taken < size; i++) {
        set[j->shuffle[i]] = j->rank[j->shuffle[i]] < kept;
        taken += set[j->shuffle[i]];
    }
    for (int64_t earlier = 0; earlier < j->subsets.sets; earlier++)
        if (memcmp(j->in_set + earlier * count, set, (size_t)count) == 0)
            return earlier;
    j->sizes[j->subsets.sets] = size;
    return j->subsets.sets++;
}

/* From the highest ratio down, so that each set's moments only add to the last one's. */
static void choose_sets(job *j)
{
    const ua_filtering *f = j->f;
    ua_ranked ratios[UA_MAX_FRACTIONS];
    for (int i = 0; i < f->ratios.count; i++) {
        const double ratio = f->ratios.values[i];
        const int64_t kept = ua_kept_count(j->total, ratio);
        j->result->rows[i] = (ua_filtering_row){
            ratio, kept, .compared = f->compare > 0 ? ua_imin(f->compare, kept) : kept};
        ratios[i] = (ua_ranked){-ratio, i};
    }
    j->result->count = f->ratios.count;
    ua_ranked_sort(ratios, f->ratios.count);
    for (int filter = 0; filter < FILTERS; filter++)
        for (const ua_ranked *ratio = ratios; ratio < ratios + f->ratios.count; ratio++) {
            const ua_filtering_row *row = &j->result->rows[ratio->index];
            j->set_of[filter][ratio->index] =
                add_set(j, filter == FILTERED ? row->kept : j->total, row->compared);
        }
}

static ua_status order_samples(job *j, ua_error *error)
{
    const ua_filtering *f = j->f;
    ua_ranked *by_score = UA_NEW(&j->arena, ua_ranked, j->total);
    j->rank = UA_NEW(&j->arena, int32_t, j->total);
    j->shuffle = UA_NEW(&j->arena, int32_t, j->total);
    j->in_set = UA_NEW(&j->arena, bool, j->total *FILTERS * f->ratios.count);
    if (j->arena.failed)
        return ua_fail_memory(error, "the filters");
    for (int64_t i = 0; i < j->total; i++) {
        by_score[i] = (ua_ranked){f->scores ? (double)f->scores[i] : 0, i};
        j->shuffle[i] = (int32_t)ua_shuffled(f->seed, 1, j->total, i);
    }
    ua_ranked_sort(by_score, j->total);
    for (int64_t i = 0; i < j->total; i++)
        j->rank[by_score[i].index] = (int32_t)i;
    return UA_OK;
}

/* Forgets the samples that are in no set, and not in the draw. */
static ua_status narrow(job *j, ua_error *error)
{
    j->chosen = UA_NEW(&j->arena, int32_t, j->total);
    j->drawn = UA_NEW(&j->arena, bool, j->total);
    if (j->arena.failed)
        return ua_fail_memory(error, "the filters");
    j->result->correlated = j->f->compare > 0 ? ua_imin(j->f->compare, j->total) : j->total;
    for (int64_t i = 0; i < j->result->correlated; i++)
        j->drawn[j->shuffle[i]] = true;
    for (int64_t i = 0; i < j->total; i++) {
        bool needed = j->drawn[i];
        for (int64_t set = 0; !needed && set < j->subsets.sets; set++)
            needed = j->in_set[set * j->total + i];
        j->drawn[j->count] = j->drawn[i];
        j->chosen[j->count] = (int32_t)i;
        j->count += needed;
    }
    for (int64_t set = 0; set < j->subsets.sets; set++)
        for (int64_t i = 0; i < j->count; i++)
            j->in_set[set * j->count + i] = j->in_set[set * j->total + j->chosen[i]];
    return UA_OK;
}

/* The source has only those rows for the while. */
static ua_status embed_chosen(job *j, ua_error *error)
{
    ua_source *source = j->f->source;
    int32_t *const all = source->rows, *rows = UA_NEW(&j->arena, int32_t, j->count);
    if (!rows)
        return ua_fail_memory(error, source->path);
    for (int64_t i = 0; i < j->count; i++)
        rows[i] = all[j->chosen[i]];
    source->rows = rows;
    source->count = j->count;
    const ua_status status =
        ua_space_embed(j->context, j->f->space, source, NULL, &j->arena, &j->samples, error);
    source->rows = all;
    source->count = j->total;
    return status;
}

static ua_status take_features(job *j, ua_error *error)
{
    const ua_filtering *f = j->f;
    if (!f->samples.values)
        return embed_chosen(j, error);
    j->samples = f->samples;
    if (j->count == j->total)
        return UA_OK;
    const int64_t size = f->samples.size;
    float *values = UA_NEW(&j->arena, float, j->count *size);
    if (!values)
        return ua_fail_memory(error, "the features of the compared samples");
    for (int64_t i = 0; i < j->count; i++)
        memcpy(values + i * size, ua_vector(f->samples, j->chosen[i]),
               (size_t)size * sizeof(float));
    j->samples = (ua_vectors){values, j->count, size};
    return UA_OK;
}

static ua_status prepare(job *j, ua_error *error)
{
    UA_TRY(order_samples(j, error));
    choose_sets(j);
    UA_TRY(narrow(j, error));
    const int64_t count = j->count, sets = j->subsets.sets, parts = 1 + j->f->resamples;
    bool *in_part = UA_NEW(&j->arena, bool, parts *count);
    j->each = UA_NEW(&j->arena, double, count);
    for (int m = 0; m < UA_METRICS; m++)
        j->metrics[m] = UA_NEW(&j->arena, double, sets *parts);
    if (j->arena.failed)
        return ua_fail_memory(error, "the filters");
    for (int m = 0; m < UA_METRICS; m++)
        for (int64_t s = 0; s < sets * parts; s++)
            j->metrics[m][s] = (double)NAN;
    for (int64_t part = 0; part < parts; part++)
        for (int64_t i = 0; i < count; i++)
            in_part[part * count + i] =
                part == 0 || ua_in_half(j->f->seed, part, j->total, j->chosen[i]);
    j->subsets = (ua_subsets){count, sets, parts, j->in_set, in_part};
    return take_features(j, error);
}

/* A half's distance is taken to first order, from each sample's influence: so its variance is that
 * of the whole's distance, and it needs no decomposition of its own. */
static ua_status measure_set(job *j, int64_t set, ua_moments *moments, const ua_gaussian *gaussian,
                             ua_error *error)
{
    const ua_filtering *f = j->f;
    const ua_influence influence = {j->samples, j->in_set + set * j->count, j->each};
    const int64_t whole = set * j->subsets.parts;
    double *values = j->metrics[UA_FRECHET] + whole;
    if (f->resamples == 0 && j->sizes[set] <= f->samples.size)
        return ua_frechet_of_few(f->frechet, j->samples, influence.chosen, gaussian, values, error);
    ua_moments_of(moments, influence.chosen, gaussian);
    UA_TRY(ua_frechet_distance(f->frechet, gaussian, f->resamples > 0 ? &influence : NULL, values,
                               error));
    const double mean = ua_subset_mean(&j->subsets, whole, j->each);
    for (int64_t part = 1; part <= f->resamples; part++)
        values[part] = values[0] + ua_subset_mean(&j->subsets, whole + part, j->each) - mean;
    return UA_OK;
}

static ua_status measure_frechet(job *j, ua_arena *arena, ua_error *error)
{
    ua_moments moments = ua_moments_new(arena, j->samples);
    const ua_gaussian gaussian = ua_gaussian_new(arena, j->f->samples.size);
    if (arena->failed)
        return ua_fail_memory(error, "the samples' covariance");
    j->progress = ua_progress_start(j->context->log, "covariances", "sets", 0, j->subsets.sets);
    for (int64_t set = 0; set < j->subsets.sets; set++) {
        if (j->sizes[set] >= 2)
            UA_TRY(measure_set(j, set, &moments, &gaussian, error));
        UA_TRY(ua_progress_check_stop(j->context, &j->progress, set + 1, error));
    }
    return UA_OK;
}

/* A metric that is the mean of `each`. */
static void take_means(job *j, ua_metric metric)
{
    for (int64_t s = 0; s < j->subsets.sets * j->subsets.parts; s++)
        j->metrics[metric][s] = ua_subset_mean(&j->subsets, s, j->each);
}

static ua_status correlate(job *j, const ua_neighbour *nearest, ua_error *error)
{
    double *scores = UA_NEW(&j->arena, double, j->count);
    double *work = UA_NEW(&j->arena, double, 3 * j->count), values[1 + UA_MAX_RESAMPLES];
    if (j->arena.failed)
        return ua_fail_memory(error, "the ranks");
    for (int64_t part = 0; part <= j->f->resamples; part++) {
        int64_t held = 0;
        for (int64_t i = 0; i < j->count; i++)
            if (j->drawn[i] && j->subsets.in_part[part * j->count + i]) {
                scores[held] = (double)j->f->scores[j->chosen[i]];
                j->each[held++] = nearest[i].distance;
            }
        values[part] = ua_spearman(scores, j->each, held, work).value;
    }
    j->result->spearman = ua_measurement_of(values, j->f->resamples);
    return UA_OK;
}

static ua_status measure_neighbours(job *j, ua_error *error)
{
    const ua_filtering *f = j->f;
    const ua_overlap overlap = {j->metrics[UA_PRECISION], j->metrics[UA_RECALL],
                                UA_NEW(&j->arena, ua_neighbour, j->count)};
    if (!overlap.nearest)
        return ua_fail_memory(error, "the nearest neighbours");
    UA_TRY(ua_precision_recall(j->context, &f->reference, j->samples, &j->subsets, overlap, error));
    bool labelled = f->labels && f->reference_labels;
    for (int64_t i = 0; labelled && i < j->total; i++)
        labelled = f->labels[i] >= 0;
    for (int64_t i = 0; labelled && i < j->count; i++)
        j->each[i] = f->labels[j->chosen[i]] == f->reference_labels[overlap.nearest[i].index];
    if (labelled)
        take_means(j, UA_SAME_CLASS);
    return f->scores ? correlate(j, overlap.nearest, error) : UA_OK;
}

static void measure_checkerboard(job *j)
{
    double in_square[UA_CHECKERBOARD_SQUARES] = {0}, points[2] = {0}, scores[2] = {0};
    for (int64_t i = 0, compared = 0; i < j->total; i++) {
        const float *point = ua_vector(j->f->samples, i);
        const int square = ua_checkerboard_square(point[0], point[1]), inside = square >= 0;
        if (inside)
            in_square[square]++;
        if (compared < j->count && j->chosen[compared] == i)
            j->each[compared++] = inside;
        points[inside]++;
        scores[inside] += j->f->scores ? (double)j->f->scores[i] : 0;
    }
    take_means(j, UA_COVERAGE);
    for (int square = 0; square < UA_CHECKERBOARD_SQUARES; square++)
        j->result->squares[square] = in_square[square] / points[1];
    j->result->score_ratio = scores[0] / points[0] / (scores[1] / points[1]);
}

static void fill_row(const job *j, int index)
{
    ua_filtering_row *row = &j->result->rows[index];
    const int64_t parts = j->subsets.parts;
    for (int m = 0; m < UA_METRICS; m++) {
        const double *filtered = j->metrics[m] + j->set_of[FILTERED][index] * parts;
        const double *random = j->metrics[m] + j->set_of[RANDOM][index] * parts;
        double differences[1 + UA_MAX_RESAMPLES] = {0};
        for (int64_t part = 0; part < parts; part++)
            differences[part] = filtered[part] - random[part];
        row->filtered[m] = ua_measurement_of(filtered, parts - 1);
        row->random[m] = ua_measurement_of(random, parts - 1);
        row->difference[m] = ua_measurement_of(differences, parts - 1);
    }
}

static ua_status measure(job *j, ua_error *error)
{
    UA_TRY(prepare(j, error));
    ua_arena matrices = {0};
    const ua_status status = measure_frechet(j, &matrices, error);
    ua_progress_break(&j->progress);
    ua_arena_release(&matrices);
    UA_TRY(status);
    if (j->f->reference.points.count > 0)
        UA_TRY(measure_neighbours(j, error));
    if (j->f->checkerboard)
        measure_checkerboard(j);
    for (int i = 0; i < j->result->count; i++)
        fill_row(j, i);
    return UA_OK;
}

ua_status ua_filtering_measure(const ua_context *context, const ua_filtering *filtering,
                               ua_eval_result *result, ua_error *error)
{
    job j = {context, filtering, result, .total = filtering->samples.count};
    const ua_status status = measure(&j, error);
    ua_arena_release(&j.arena);
    return status;
}
