#include "eval/pusht/report.h"

#include "io/csv/write.h"
#include "io/json.h"
#include "plot/canvas.h"
#include "plot/plot.h"

enum { REPORT_FORMAT = 1 };
enum { EPISODES, CHUNKS, ROC, FIGURE, REPORT };

const char *const ua_rollout_files[] = {"episodes.csv", "chunks.csv",  "roc.csv",
                                        "report.png",   "report.json", NULL};

static ua_status write_episodes(const ua_rollout *r, const char *folder, ua_error *error)
{
    static const char *const header[] = {
        "start", "steps", "success", "aborted", "reward", "mean_uncertainty", "peak_uncertainty",
        NULL};
    ua_csv_writer csv;
    UA_TRY(ua_csv_create(&csv, folder, ua_rollout_files[EPISODES], header, error));
    for (const ua_played_episode *e = r->episodes; e < r->episodes + r->options.episodes; e++) {
        ua_csv_int(&csv, e->start);
        ua_csv_int(&csv, e->steps);
        ua_csv_int(&csv, e->success);
        ua_csv_int(&csv, e->aborted);
        ua_csv_real(&csv, e->reward);
        ua_csv_real(&csv, e->mean);
        ua_csv_real(&csv, e->peak);
        ua_csv_end_row(&csv);
    }
    return ua_csv_commit(&csv, error);
}

static ua_status write_chunks(const ua_rollout *r, const char *folder, ua_error *error)
{
    static const char *const header[] = {"start", "step", "reward", "uncertainty", NULL};
    ua_csv_writer csv;
    UA_TRY(ua_csv_create(&csv, folder, ua_rollout_files[CHUNKS], header, error));
    for (const ua_played_episode *e = r->episodes; e < r->episodes + r->options.episodes; e++)
        for (int64_t i = 0; i < e->chunk_count; i++) {
            ua_csv_int(&csv, e->start);
            ua_csv_int(&csv, i * r->execute);
            ua_csv_float(&csv, e->chunks[i].reward);
            ua_csv_float(&csv, e->chunks[i].uncertainty);
            ua_csv_end_row(&csv);
        }
    return ua_csv_commit(&csv, error);
}

static ua_status write_roc(const ua_outcomes *o, const char *folder, ua_error *error)
{
    static const char *const header[] = {"mean_uncertainty", "false_positive_rate",
                                         "true_positive_rate", NULL};
    ua_csv_writer csv;
    UA_TRY(ua_csv_create(&csv, folder, ua_rollout_files[ROC], header, error));
    for (int64_t i = 0; i < o->points; i++) {
        ua_csv_real(&csv, o->cuts[i]);
        ua_csv_real(&csv, o->false_rates[i]);
        ua_csv_real(&csv, o->true_rates[i]);
        ua_csv_end_row(&csv);
    }
    return ua_csv_commit(&csv, error);
}

typedef struct {
    char text[64];
} phrase;

/* "0.706 (0.681 to 0.730)" */
static phrase phrase_of(ua_estimate e)
{
    phrase p = {"undefined"};
    if (isfinite(e.value))
        snprintf(p.text, sizeof p.text, "%.3f", e.value);
    if (isfinite(e.value) && isfinite(e.low))
        snprintf(p.text, sizeof p.text, "%.3f (%.3f to %.3f)", e.value, e.low, e.high);
    return p;
}

/* `buffer` holds two values an episode. */
static ua_series ending_series(const ua_rollout *r, bool success, double *buffer)
{
    double *means = buffer, *rewards = buffer + r->options.episodes;
    ua_series series = {.name = success ? "success" : "failure",
                        .x = means,
                        .y = rewards,
                        .style = UA_SERIES_POINTS,
                        .ink = success ? 1 : 2};
    for (const ua_played_episode *e = r->episodes; e < r->episodes + r->options.episodes; e++)
        if (!e->aborted && e->success == success) {
            means[series.count] = e->mean;
            rewards[series.count++] = e->reward;
        }
    return series;
}

static ua_status draw_figure(ua_rollout *r, const ua_outcomes *o, const char *folder,
                             ua_error *error)
{
    double *buffer = UA_NEW(&r->arena, double, 4 * r->options.episodes);
    if (!buffer)
        return ua_fail_memory(error, "the report");
    double excluded[UA_COUNT(o->table)], success[3][UA_COUNT(o->table)];
    for (int i = 0; i < o->rows; i++) {
        excluded[i] = o->table[i].excluded;
        success[0][i] = o->table[i].success.value;
        success[1][i] = o->table[i].success.low;
        success[2][i] = o->table[i].success.high;
    }
    const ua_series roc[] = {
        {"chance", 2, .y = (const double[]){0, 1}, .style = UA_SERIES_DASHED, .ink = UA_INK_GREY},
        {NULL, o->points, o->false_rates, o->true_rates, .style = UA_SERIES_LINE, .ink = 1}};
    const ua_series endings[] = {ending_series(r, false, buffer),
                                 ending_series(r, true, buffer + 2 * r->options.episodes)};
    const ua_series aborts = {NULL,       o->rows,    excluded, success[0],
                              success[1], success[2], .ink = 1};
    char roc_title[96], note[192];
    snprintf(roc_title, sizeof roc_title, "AUROC %s", phrase_of(o->auroc).text);
    snprintf(note, sizeof note, "%s episodes played out, mean reward %s. Intervals are 95%%.",
             ua_count_text(o->table[0].included).text, phrase_of(o->table[0].reward).text);
    const ua_panel panels[] = {
        {roc_title,
         {.label = "failures kept", .high = 1},
         {.label = "successes kept", .high = 1},
         roc,
         2},
        {"Episodes",
         {.label = "mean uncertainty", .log = true},
         {.label = "best reward"},
         endings,
         2},
        {"Aborts", {.label = "fraction aborted"}, {.label = "success of the others"}, &aborts, 1}};
    const ua_plot plot = {"Uncertainty and success on Push-T", note, panels, UA_COUNT(panels), 0};
    return ua_plot_write(&plot, folder, ua_rollout_files[FIGURE], error);
}

static json_t *estimate(ua_estimate e)
{
    return json_pack("{so so so}", "value", ua_json_real(e.value), "low", ua_json_real(e.low),
                     "high", ua_json_real(e.high));
}

static json_t *survivors(const ua_survivors *s)
{
    return json_pack("{so sI sf so so}", "threshold", ua_json_real(s->threshold), "included",
                     (json_int_t)s->included, "excluded", s->excluded, "success",
                     estimate(s->success), "mean_reward", estimate(s->reward));
}

static json_t *report_of(const ua_rollout *r, const ua_outcomes *o, const ua_settings *settings)
{
    json_t *report = ua_json_stamped("rollout", REPORT_FORMAT), *table = json_array();
    bool whole = ua_json_put(report, "episodes", json_integer(r->options.episodes));
    whole &=
        ua_json_put(report, "aborted", json_integer(r->options.episodes - o->table[0].included));
    whole &= ua_json_put(report, "success", estimate(o->table[0].success));
    whole &= ua_json_put(report, "mean_reward", estimate(o->table[0].reward));
    whole &= ua_json_put(report, "pearson", estimate(o->pearson));
    whole &= ua_json_put(report, "spearman", estimate(o->spearman));
    whole &= ua_json_put(report, "auroc", estimate(o->auroc));
    whole &= ua_json_put(report, "auroc_of_peak", estimate(o->peak_auroc));
    for (int i = 0; i < o->rows; i++)
        whole &= json_array_append_new(table, survivors(&o->table[i])) == 0;
    whole &= ua_json_put(report, "thresholds", table);
    whole &= ua_json_put(report, "settings", ua_json_settings(settings));
    return ua_json_if(whole, report);
}

ua_status ua_rollout_report(ua_rollout *r, const ua_outcomes *o, const ua_settings *settings,
                            const char *folder, ua_error *error)
{
    UA_TRY(write_episodes(r, folder, error));
    UA_TRY(write_chunks(r, folder, error));
    UA_TRY(write_roc(o, folder, error));
    UA_TRY(draw_figure(r, o, folder, error));
    return ua_json_write(report_of(r, o, settings), folder, ua_rollout_files[REPORT], error);
}

void ua_rollout_print(const ua_outcomes *o, FILE *stream)
{
    fprintf(stream, "%-10s %9s %9s   %-24s %s\n", "threshold", "included", "excluded", "success",
            "mean reward");
    for (const ua_survivors *s = o->table; s < o->table + o->rows; s++)
        fprintf(stream, "%-10s %9s %8.1f%%   %-24s %s\n",
                isfinite(s->threshold) ? ua_rounded_text(s->threshold, 4).text : "none",
                ua_count_text(s->included).text, 100 * s->excluded, phrase_of(s->success).text,
                phrase_of(s->reward).text);
    fprintf(stream,
            "\nOf an episode's mean uncertainty, with 95%% intervals:\n"
            "  AUROC, as a sign of failure  %s\n"
            "  Pearson, with the reward     %s\n"
            "  Spearman                     %s\n"
            "AUROC of its peak uncertainty  %s\n",
            phrase_of(o->auroc).text, phrase_of(o->pearson).text, phrase_of(o->spearman).text,
            phrase_of(o->peak_auroc).text);
}
