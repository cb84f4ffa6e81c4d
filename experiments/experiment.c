#include "experiments/experiment.h"

#include <string.h>
#include <unistd.h>

#include "core/progress.h"
#include "core/text.h"
#include "experiments/cost.h"
#include "experiments/perform.h"
#include "experiments/report.h"
#include "io/format.h"

#define AT(member) offsetof(ua_experiment_options, member)
#define HOME "runs/experiments"
#define KIND "report of an experiment"

const ua_option ua_experiment_option_table[] = {
    {"out", UA_OPTION_FILENAME, AT(out), .help = "the report's folder (default: " HOME "/NAME)"},
    {"runs", UA_OPTION_FILENAME, AT(runs),
     .help = "the folder for the runs, which experiments share (default: " HOME
             "/runs, or runs/ under --out)"},
    {"setup", UA_OPTION_FILENAME, AT(setup),
     .help = "a setup file (models, data and sizes) to use in place of the experiment's own"},
    {"only", UA_OPTION_LIST, AT(only),
     .help = "the studies to run, separated by commas (default: all)"},
    {"dry_run", UA_OPTION_BOOL, AT(dry_run), "false",
     .help = "print the estimated cost, and run nothing"},
    {"report_only", UA_OPTION_BOOL, AT(report_only), "false",
     .help = "report on the runs that are finished, and start none"},
    {"overwrite", UA_OPTION_BOOL, AT(overwrite), "false",
     .help = "replace the report of another experiment"},
    {0},
};

typedef struct {
    const ua_context *context;
    const ua_experiment_options *options;
    const char *name, *folder;
    ua_filename record; /* report.yaml */
    ua_design design;
    ua_store store;
    ua_settings settings;
    ua_draft lock;
} job;

/* A file's name, without its folder and its ending. */
static const char *stem_of(const char *path, ua_arena *arena)
{
    const char *name = strrchr(path, '/') ? strrchr(path, '/') + 1 : path,
               *dot = strrchr(name, '.');
    return ua_arena_printf(arena, "%.*s",
                           (int)(dot && dot > name ? (size_t)(dot - name) : strlen(name)), name);
}

static ua_status name_folders(job *j, const char *path, ua_error *error)
{
    const ua_experiment_options *o = j->options;
    ua_arena *arena = &j->design.arena;
    const char *file = stem_of(path, arena), *setup = stem_of(o->setup.text, arena);
    j->name =
        file && setup ? ua_arena_printf(arena, "%s%s%s", file, *setup ? "-" : "", setup) : NULL;
    if (j->name)
        j->folder = *o->out.text ? o->out.text : ua_arena_printf(arena, HOME "/%s", j->name);
    j->store.folder = *o->runs.text
                          ? o->runs.text
                          : ua_arena_printf(arena, "%s/runs", *o->out.text ? o->out.text : HOME);
    if (!j->folder || !j->store.folder)
        return ua_fail_memory(error, "the folders' names");
    return ua_filename_join(&j->record, j->folder, "report.yaml", error);
}

/* An experiment writes its own report anew, and no one else's. */
static ua_status check_folder(job *j, ua_error *error)
{
    static const char *const written[] = {"report.html", "claims.csv", "runs.csv",
                                          "tables",      "plots",      NULL};
    if (!ua_file_exists(j->record.text))
        return ua_folder_refuse_existing(j->folder, written, error);
    UA_TRY(ua_settings_read_yaml(&j->settings, j->record.text, error));
    if (ua_format_check(&j->settings, KIND, UA_EXPERIMENT_FORMAT, error) != UA_OK)
        return ua_error_prefix(error, "%s", j->record.text);
    const ua_setting *owner = ua_settings_find(&j->settings, "uaflow.experiment");
    if (!owner || strcmp(owner->value, j->name) != 0)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s holds the report of \"%s\": pass another --out (and --runs %s, to share "
                       "the runs), or --overwrite",
                       j->folder, owner ? owner->value : "", j->store.folder);
    return UA_OK;
}

static ua_status write_report(job *j, FILE *summary, ua_error *error)
{
    ua_status status;
    while ((status = ua_folder_claim(j->folder, &j->lock, error)) == UA_ERROR_BUSY &&
           !(j->context->stop && *j->context->stop))
        sleep(1); /* processes that shared the runs end together */
    UA_TRY(status);
    ua_settings_release(&j->settings);
    UA_TRY(ua_format_stamp(&j->settings, KIND, UA_EXPERIMENT_FORMAT, error));
    UA_TRY(ua_settings_set(&j->settings, "uaflow.experiment", j->name, "", error));
    UA_TRY(ua_settings_merge(&j->settings, &j->design.keys, "", error));
    UA_TRY(ua_settings_write_yaml(&j->settings, j->record.text, error));
    UA_TRY(ua_report_write(&j->design, &j->store, j->folder, summary, j->options->json, error));
    ua_log(j->context->log, "wrote %s/report.html", j->folder);
    return UA_OK;
}

static ua_status run(job *j, ua_design_source source, FILE *summary, ua_error *error)
{
    const ua_experiment_options *options = j->options;
    const bool leads = j->context->ranks.rank == 0;
    if (options->dry_run && options->report_only)
        return ua_fail(error, UA_ERROR_USAGE, "give --dry-run or --report-only, not both");
    UA_TRY(name_folders(j, source.path, error));
    UA_TRY(ua_design_read(&j->design, source, error));
    j->store.excuses_missing = options->dry_run;
    UA_TRY(ua_design_plan(&j->design, j->context->compute.precision, &j->store, error));
    if (options->dry_run)
        return leads && (summary || options->json)
                   ? ua_print_cost(j->context->compute, &j->design, &j->store, summary,
                                   options->json, error)
                   : UA_OK;
    UA_TRY(ua_file_refuse_input(j->record.text, error));
    ua_file_take_over(j->record.text);
    if (leads && !options->overwrite)
        UA_TRY(check_folder(j, error));
    if (leads)
        UA_TRY(ua_folder_create(j->folder, error));
    if (!options->report_only)
        UA_TRY(ua_store_perform(j->context, &j->store, error));
    return leads ? write_report(j, summary, error) : UA_OK;
}

ua_status ua_experiment(const ua_context *context, const char *path,
                        const ua_experiment_options *options, const ua_settings *assignments,
                        FILE *summary, ua_error *error)
{
    job j = {context, .options = options};
    const ua_design_source source = {path, options->setup.text, options->only.text, assignments};
    const ua_status status = run(&j, source, summary, error);
    ua_draft_discard(&j.lock);
    ua_settings_release(&j.settings);
    ua_store_release(&j.store);
    ua_design_release(&j.design);
    return status;
}
