#include "eval/forecast/forecast.h"

#include <inttypes.h>

#include "eval/forecast/errors.h"
#include "eval/metrics/summary.h"
#include "io/csv/write.h"
#include "io/json.h"

#define PAPER_RATIOS "0,0.1,0.25,0.5,0.9"
#define TABLE "filtering.csv"

enum { FORMAT = 1, HALVES = 64, PIECE_VALUES = 1 << 18 };

ua_status ua_expect_forecasts(const char *samples, ua_error *error)
{
    ua_h5 *file;
    UA_TRY(ua_h5_open(samples, &file, error));
    const bool conditional = ua_h5_has(file, "condition");
    ua_h5_close(file);
    return conditional
               ? UA_OK
               : ua_fail(error, UA_ERROR_INPUT, "%s was not sampled with --condition", samples);
}

static ua_status expect_shape(ua_h5 *file, const char *path, const char *name, ua_shape wanted,
                              ua_error *error)
{
    ua_shape found;
    UA_TRY(ua_h5_shape(file, name, &found, error));
    if (!ua_shape_equal(found, wanted) || ua_shape_count(found) < 1)
        return ua_fail(error, UA_ERROR_INPUT, "%s: %s is %s: expected %s, and not empty", path,
                       name, ua_shape_text(found).text, ua_shape_text(wanted).text);
    return UA_OK;
}

static ua_status open_samples(ua_forecast_errors *e, const char *path, ua_error *error)
{
    ua_shape all;
    UA_TRY(ua_h5_open(path, &e->file, error));
    if (!ua_h5_has(e->file, "truth"))
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s has no true targets: sample with a --condition file that has `x` beside "
                       "`c`, or from a CSV file with --windows all",
                       path);
    UA_TRY(ua_h5_shape(e->file, "x", &all, error));
    e->shape = ua_shape_item(all);
    e->count = all.dim[0];
    UA_TRY(expect_shape(e->file, path, "truth", all, error));
    UA_TRY(expect_shape(e->file, path, "condition", UA_SHAPE(e->count), error));
    return ua_h5_has(e->file, "score")
               ? expect_shape(e->file, path, "score", UA_SHAPE(e->count), error)
               : UA_OK;
}

static ua_status rank_samples(ua_forecast_errors *e, ua_error *error)
{
    const int64_t size = ua_shape_count(e->shape), piece = ua_ceil_div(PIECE_VALUES, size);
    double *x = UA_NEW(&e->arena, double, piece *size),
           *truth = UA_NEW(&e->arena, double, piece *size);
    float *scores = UA_NEW(&e->arena, float, e->count);
    e->conditions = UA_NEW(&e->arena, int32_t, e->count);
    e->errors = UA_NEW(&e->arena, double, e->count);
    e->by_score = UA_NEW(&e->arena, ua_ranked, e->count);
    e->by_error = UA_NEW(&e->arena, ua_ranked, e->count);
    if (e->arena.failed)
        return ua_fail_memory(error, "the samples' errors");
    UA_TRY(ua_h5_read(e->file, "condition", 0, e->count, UA_I32, e->conditions, error));
    if (ua_h5_has(e->file, "score"))
        UA_TRY(ua_h5_read(e->file, "score", 0, e->count, UA_F32, scores, error));
    for (int64_t i = 0; i < e->count; i++) {
        if (i % piece == 0) {
            UA_TRY(
                ua_h5_read_as(e->file, "x", i, ua_imin(piece, e->count - i), UA_AS_F64, x, error));
            UA_TRY(ua_h5_read_as(e->file, "truth", i, ua_imin(piece, e->count - i), UA_AS_F64,
                                 truth, error));
        }
        for (int64_t k = i % piece * size; k < (i % piece + 1) * size; k++)
            e->errors[i] += pow(x[k] - truth[k], 2) / (double)size;
        e->by_score[i] = (ua_ranked){(double)scores[i], i};
        e->by_error[i] = (ua_ranked){e->errors[i], i};
    }
    ua_ranked_sort(e->by_score, e->count);
    ua_ranked_sort(e->by_error, e->count);
    return UA_OK;
}

/* The mean error of the first of `order` that are members, of which there are `count`. */
static double kept_mean(const ua_forecast_errors *e, const ua_ranked *order, const bool *member,
                        int64_t count, double ratio)
{
    const int64_t kept = ua_kept_count(count, ratio);
    double sum = 0;
    for (int64_t left = kept; left > 0 && count > 0; order++)
        if (!member || member[order->index]) {
            sum += e->errors[order->index];
            left--;
        }
    return count > 0 ? sum / (double)kept : (double)NAN;
}

/* The errors of one condition's samples are correlated, so a half is drawn by condition. */
static int64_t choose_half(const ua_forecast_errors *e, uint64_t seed, int half, bool *member)
{
    int64_t groups = 0, count = 0;
    for (int64_t i = 0; i < e->count; i++)
        groups += i == 0 || e->conditions[i] != e->conditions[i - 1];
    for (int64_t i = 0, group = 0; i < e->count; i++) {
        const bool starts = i == 0 || e->conditions[i] != e->conditions[i - 1];
        member[i] = starts ? ua_in_half(seed, half, groups, group++) : member[i - 1];
        count += member[i];
    }
    return count;
}

static ua_status measure(ua_forecast_errors *e, const ua_fractions *ratios, uint64_t seed,
                         ua_error *error)
{
    double means[UA_MAX_FRACTIONS][1 + HALVES];
    bool *member = UA_NEW(&e->arena, bool, e->count);
    if (!member)
        return ua_fail_memory(error, "the halves");
    for (int half = 0; half < HALVES; half++) {
        const int64_t count = choose_half(e, seed, half, member);
        for (int i = 0; i < ratios->count; i++)
            means[i][1 + half] = kept_mean(e, e->by_score, member, count, ratios->values[i]);
    }
    for (int i = 0; i < ratios->count; i++) {
        const double ratio = ratios->values[i];
        means[i][0] = kept_mean(e, e->by_score, NULL, e->count, ratio);
        e->rows[e->row_count++] = (ua_forecast_row){
            ratio, ua_kept_count(e->count, ratio), ua_measurement_of(means[i], HALVES),
            kept_mean(e, e->by_error, NULL, e->count, ratio)};
    }
    e->random = kept_mean(e, e->by_score, NULL, e->count, 0);
    return UA_OK;
}

static json_t *json_of(const ua_forecast_errors *e)
{
    json_t *root = ua_json_stamped("forecast_metrics", FORMAT), *rows = json_array();
    bool whole = ua_json_put(root, "samples", json_integer(e->count));
    for (const ua_forecast_row *r = e->rows; r < e->rows + e->row_count; r++) {
        json_t *row = json_pack("{sf sI}", "ratio", r->ratio, "kept", (json_int_t)r->kept);
        whole &= ua_measurement_put(row, "mse", r->mse);
        whole &= ua_json_put(row, "random_mse", ua_json_real(e->random));
        whole &= ua_json_put(row, "least_mse", ua_json_real(r->least));
        whole &= json_array_append_new(rows, row) == 0;
    }
    whole &= ua_json_put(root, "filtering", rows);
    json_t *series = e->series_count > 0 ? json_array() : NULL;
    for (int64_t i = 0; i < e->series_count; i++) {
        const ua_series_error s = e->series[i];
        if (s.samples > 0)
            whole &= json_array_append_new(
                         series, json_pack("{so sI so}", "name", ua_json_text(s.name), "samples",
                                           (json_int_t)s.samples, "mse", ua_json_real(s.mse))) == 0;
    }
    whole &= e->series_count == 0 || ua_json_put(root, "series", series);
    return ua_json_if(whole, root);
}

static ua_status write_table(const ua_forecast_errors *e, const char *folder, ua_error *error)
{
    static const char *const header[] = {"ratio",      "kept",      "mse", "mse_error",
                                         "random_mse", "least_mse", NULL};
    ua_csv_writer csv;
    UA_TRY(ua_csv_create(&csv, folder, TABLE, header, error));
    for (const ua_forecast_row *r = e->rows; r < e->rows + e->row_count; r++) {
        const double values[] = {r->mse.value, r->mse.standard_error, e->random, r->least};
        ua_csv_real(&csv, r->ratio);
        ua_csv_int(&csv, r->kept);
        for (int i = 0; i < UA_COUNT(values); i++)
            ua_csv_real(&csv, values[i]);
        ua_csv_end_row(&csv);
    }
    return ua_csv_commit(&csv, error);
}

static void print_table(const ua_forecast_errors *e, FILE *report)
{
    fprintf(report, "filtered      kept         MSE   std. error   with a perfect score\n");
    for (const ua_forecast_row *r = e->rows; r < e->rows + e->row_count; r++) {
        char standard_error[16] = "-";
        if (isfinite(r->mse.standard_error))
            snprintf(standard_error, sizeof standard_error, "%.1e", r->mse.standard_error);
        fprintf(report, "%7.4g%% %9" PRId64 " %11.3e %12s %22.3e\n", 100 * r->ratio, r->kept,
                r->mse.value, standard_error, r->least);
    }
}

static ua_status claim(const char *folder, bool overwrite, ua_outputs *outputs, ua_error *error)
{
    static const char *const names[] = {UA_METRICS_JSON, TABLE, UA_FILTERING_PLOT,
                                        UA_FORECASTS_PLOT, NULL};
    UA_TRY(ua_outputs_open(outputs, folder, error));
    return ua_outputs_add(outputs, names, overwrite, error);
}

static ua_status evaluate(ua_forecast_errors *e, const char *samples,
                          const ua_eval_options *options, ua_error *error)
{
    ua_fractions ratios;
    UA_TRY(open_samples(e, samples, error));
    const bool scored = ua_h5_has(e->file, "score");
    const char *filter = *options->filter.text ? options->filter.text : scored ? PAPER_RATIOS : "0";
    UA_TRY(ua_fractions_parse(filter, "--filter", &ratios, error));
    if (!scored && (ratios.count > 1 || ratios.values[0] > 0))
        return ua_fail(error, UA_ERROR_INPUT, "--filter needs scores, and %s has none", samples);
    UA_TRY(rank_samples(e, error));
    UA_TRY(ua_forecast_measure_series(e, error));
    return measure(e, &ratios, (uint64_t)options->seed, error);
}

static ua_status write_all(ua_forecast_errors *e, const char *folder, ua_error *error)
{
    UA_TRY(ua_forecast_draw(e, folder, error));
    UA_TRY(write_table(e, folder, error));
    return ua_json_write(json_of(e), folder, UA_METRICS_JSON, error);
}

ua_status ua_eval_forecast(const char *samples, const ua_eval_options *options, const char *folder,
                           FILE *report, ua_error *error)
{
    ua_forecast_errors e = {0};
    ua_outputs outputs = {0};
    ua_status status = evaluate(&e, samples, options, error);
    if (status == UA_OK)
        status = claim(folder, options->overwrite, &outputs, error);
    if (status == UA_OK)
        status = write_all(&e, folder, error);
    status = ua_outputs_close(&outputs, status, error);
    if (status == UA_OK && report)
        print_table(&e, report);
    ua_h5_close(e.file);
    ua_arena_release(&e.arena);
    return status;
}
