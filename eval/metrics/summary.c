#include "eval/metrics/summary.h"

#include <math.h>

#include "core/text.h"
#include "eval/order.h"
#include "io/json.h"
#include "plot/plot.h"

static bool is_measured(const ua_eval_result *r, ua_metric metric)
{
    bool any = false;
    for (int i = 0; i < r->count; i++)
        any |= isfinite(r->rows[i].filtered[metric].value);
    return any;
}

static const char *title_of(const ua_eval_result *r, ua_metric metric)
{
    return metric == UA_FRECHET      ? ua_frechet_name(r)
           : metric == UA_SAME_CLASS ? "same class"
                                     : ua_metric_names[metric];
}

/* Adds them to an object, and returns it. The first three are always there, if only as null. */
static json_t *with_metrics(json_t *object, const ua_eval_result *r, const ua_measurement *metrics)
{
    bool whole = true;
    for (ua_metric m = 0; m < UA_METRICS; m++)
        if (m <= UA_RECALL || is_measured(r, m))
            whole &= ua_measurement_put(object, ua_metric_names[m], metrics[m]);
    if (r->is_fid)
        whole &= ua_measurement_put(object, "fid", metrics[UA_FRECHET]);
    return ua_json_if(whole, object);
}

static json_t *rows_json(const ua_eval_result *r)
{
    json_t *rows = json_array();
    bool whole = true;
    for (const ua_filtering_row *row = r->rows; row < r->rows + r->count; row++) {
        json_t *object = json_pack("{sf sI sI}", "ratio", row->ratio, "kept", (json_int_t)row->kept,
                                   "compared", (json_int_t)row->compared);
        object = with_metrics(object, r, row->filtered);
        whole &= ua_json_put(object, "random", with_metrics(json_object(), r, row->random));
        whole &= ua_json_put(object, "difference", with_metrics(json_object(), r, row->difference));
        whole &= json_array_append_new(rows, object) == 0;
    }
    return ua_json_if(whole, rows);
}

static json_t *checkerboard_json(const ua_eval_result *r)
{
    json_t *object = json_object(), *squares = json_array();
    bool whole = true;
    for (int i = 0; i < UA_CHECKERBOARD_SQUARES; i++)
        whole &= json_array_append_new(squares, ua_json_real(r->squares[i])) == 0;
    whole &= ua_json_put(object, "squares", squares);
    whole &= ua_json_put(object, "score_ratio", ua_json_real(r->score_ratio));
    return ua_json_if(whole, object);
}

static json_t *warnings_json(const ua_eval_result *r)
{
    return json_pack("[s* s*]", *r->warning ? r->warning : NULL,
                     *r->scale_warning ? r->scale_warning : NULL);
}

static json_t *result_json(const ua_eval_result *r, const char *samples, const ua_eval_options *o,
                           const ua_settings *sampling)
{
    const char *statistics = *o->statistics.text ? o->statistics.text : o->reference.text;
    json_t *root = ua_json_stamped("metrics", UA_METRICS_FORMAT);
    bool whole = ua_json_put(root, "filtering", rows_json(r));
    whole &= ua_json_put(root, "frechet_name", json_string(ua_frechet_name(r)));
    whole &= ua_measurement_put(root, "spearman", r->spearman);
    if (isfinite(r->spearman.value) && r->correlated < r->samples)
        whole &= ua_json_put(root, "spearman_samples", json_integer(r->correlated));
    if (is_measured(r, UA_COVERAGE))
        whole &= ua_json_put(root, "checkerboard", checkerboard_json(r));
    whole &= ua_json_put(root, "features",
                         json_pack("{ss ss sI so}", "network", r->network, "resizing", r->resizing,
                                   "size", (json_int_t)r->feature_size, "source",
                                   ua_json_text(o->features.text)));
    whole &= ua_json_put(root, "samples",
                         json_pack("{so sI so}", "path", ua_json_text(samples), "count",
                                   (json_int_t)r->samples, "settings", ua_json_settings(sampling)));
    whole &= ua_json_put(root, "reference",
                         json_pack("{so sI so}", "path", ua_json_text(o->reference.text), "count",
                                   (json_int_t)r->references, "statistics",
                                   r->stored_statistics ? ua_json_text(statistics) : json_null()));
    if (o->top > 0)
        whole &= ua_json_put(root, "top", json_real(o->top));
    whole &= ua_json_put(root, "neighbours", json_integer(o->neighbours));
    whole &= ua_json_put(root, "resamples", json_integer(o->resamples));
    whole &= ua_json_put(root, "seed", json_integer(o->seed));
    whole &= ua_json_put(root, "warnings", warnings_json(r));
    return ua_json_if(whole, root);
}

typedef struct {
    char text[512];
} sentence;

static sentence conditions_of(const ua_eval_result *r)
{
    char samples[48] = "Stored statistics", reference[80] = "stored statistics";
    if (r->samples > 0)
        snprintf(samples, sizeof samples, "%s samples", ua_count_text(r->samples).text);
    if (r->references > 0)
        snprintf(reference, sizeof reference, "%s references%s", ua_count_text(r->references).text,
                 r->stored_statistics ? " and stored statistics" : "");
    sentence s;
    snprintf(s.text, sizeof s.text, "%s against %s; %s features from %s; resizing: %s", samples,
             reference, ua_count_text(r->feature_size).text, r->network, r->resizing);
    return s;
}

typedef struct {
    double x[UA_MAX_FRACTIONS], y[UA_MAX_FRACTIONS], low[UA_MAX_FRACTIONS], high[UA_MAX_FRACTIONS];
} curve;

static ua_series series_of(const ua_eval_result *r, ua_metric metric, bool random, curve *c)
{
    ua_ranked ratios[UA_MAX_FRACTIONS];
    for (int i = 0; i < r->count; i++)
        ratios[i] = (ua_ranked){r->rows[i].ratio, i};
    ua_ranked_sort(ratios, r->count);
    for (int i = 0; i < r->count; i++) {
        const ua_filtering_row *row = &r->rows[ratios[i].index];
        const ua_measurement measurement = random ? row->random[metric] : row->filtered[metric];
        c->x[i] = row->ratio;
        c->y[i] = measurement.value;
        c->low[i] = measurement.value - 1.96 * measurement.standard_error;
        c->high[i] = measurement.value + 1.96 * measurement.standard_error;
    }
    return (ua_series){random ? "at random" : "by score", r->count, c->x, c->y, c->low, c->high,
                       .ink = random ? UA_INK_GREY : 1};
}

static ua_status draw(const ua_eval_result *r, const char *folder, ua_error *error)
{
    curve curves[UA_METRICS][2];
    ua_series series[UA_METRICS][2];
    ua_panel panels[UA_METRICS];
    const sentence note = conditions_of(r);
    ua_plot plot = {"Filtering", note.text, .panels = panels};
    for (ua_metric m = 0; m < UA_METRICS; m++) {
        series[m][0] = series_of(r, m, true, &curves[m][0]);
        series[m][1] = series_of(r, m, false, &curves[m][1]);
        if (m == UA_FRECHET || is_measured(r, m))
            panels[plot.count++] = (ua_panel){.x = {.label = "fraction filtered out"},
                                              .y = {.label = title_of(r, m)},
                                              .series = series[m],
                                              .count = 2};
    }
    return ua_plot_write(&plot, folder, UA_FILTERING_PLOT, error);
}

ua_status ua_eval_write(const ua_eval_result *result, const char *samples,
                        const ua_eval_options *options, const ua_settings *sampling,
                        const char *folder, ua_error *error)
{
    UA_TRY(draw(result, folder, error));
    return ua_json_write(result_json(result, samples, options, sampling), folder, UA_METRICS_JSON,
                         error);
}

static ua_label measurement_text(ua_measurement measurement, ua_metric metric)
{
    ua_label label = {"-"};
    const bool has_error = isfinite(measurement.standard_error);
    if (isfinite(measurement.value) && metric == UA_FRECHET)
        snprintf(label.text, sizeof label.text, has_error ? "%#.5g +- %#.2g" : "%#.5g",
                 measurement.value, measurement.standard_error);
    else if (isfinite(measurement.value))
        snprintf(label.text, sizeof label.text, has_error ? "%.4f +- %.4f" : "%.4f",
                 measurement.value, measurement.standard_error);
    return label;
}

/* Prints a line of metrics, or the column titles if `metrics` is NULL. */
static void print_columns(const ua_eval_result *r, const ua_measurement *metrics, FILE *stream)
{
    const bool has_errors = isfinite(r->rows[0].filtered[UA_FRECHET].standard_error);
    for (ua_metric m = 0; m < UA_METRICS; m++) {
        const int accents = !metrics && m == UA_FRECHET && !r->is_fid; /* two bytes, one column */
        if (is_measured(r, m))
            fprintf(stream, " %*s", (has_errors || m == UA_FRECHET ? 18 : 11) + accents,
                    metrics ? measurement_text(metrics[m], m).text : title_of(r, m));
    }
    fputc('\n', stream);
}

void ua_eval_print(const ua_eval_result *r, FILE *stream)
{
    fprintf(stream, "%s\n\n%-6s %9s  %-7s", conditions_of(r).text, "ratio", "compared", "filter");
    print_columns(r, NULL, stream);
    for (const ua_filtering_row *row = r->rows; row < r->rows + r->count; row++) {
        fprintf(stream, "%-6g %9s  %-7s", row->ratio,
                r->samples > 0 ? ua_count_text(row->compared).text : "-",
                row->ratio > 0 ? "score" : "none");
        print_columns(r, row->filtered, stream);
        if (row->ratio > 0) {
            fprintf(stream, "%18s%-7s", "", "random");
            print_columns(r, row->random, stream);
        }
    }
    if (isfinite(r->spearman.value)) {
        fprintf(
            stream,
            "\nSpearman correlation of the score with the distance to the nearest reference: %s",
            measurement_text(r->spearman, UA_PRECISION).text);
        if (r->correlated < r->samples)
            fprintf(stream, " (over %s random samples)", ua_count_text(r->correlated).text);
        fputc('\n', stream);
    }
    if (isfinite(r->score_ratio))
        fprintf(stream, "Mean score off the squares / mean score on them: %.3g\n", r->score_ratio);
    if (is_measured(r, UA_COVERAGE) && isfinite(r->squares[0])) {
        fputs("Shares of the eight squares:", stream);
        for (int i = 0; i < UA_CHECKERBOARD_SQUARES; i++)
            fprintf(stream, " %.4f", r->squares[i]);
        fputc('\n', stream);
    }
}
