/* uaflow rollout */
#include "cli/command.h"
#include "data/robot/demos.h"
#include "eval/pusht/animation.h"
#include "eval/pusht/replay.h"
#include "eval/pusht/report.h"
#include "eval/pusht/simulator.h"
#include "nn/trained.h"
#include "nn/weights/locate.h"

typedef struct {
    ua_filename out, thresholds;
    bool animation, pictures, overwrite;
} rollout_flags;

#define AT(member) offsetof(rollout_flags, member)

static const ua_option option_table[] = {
    {"out", UA_OPTION_FILENAME, AT(out), NULL, .help = "the folder for the report"},
    {"thresholds", UA_OPTION_LIST, AT(thresholds), NULL,
     .help = "abort thresholds to report on, such as 0.02,0.01 (default: those that abort the same "
             "fractions as the paper)"},
    {"animation", UA_OPTION_BOOL, AT(animation), "true", .help = "write GIFs of two episodes"},
    {"pictures", UA_OPTION_BOOL, AT(pictures), "false",
     .help = "in a replay, also compare rendered images with the recorded ones"},
    {"overwrite", UA_OPTION_BOOL, AT(overwrite), "false", .help = "replace an existing report"},
    {0},
};

static void explain_replay(FILE *stream)
{
    fputs(
        "\nGiven a zarr store of demonstrations in place of MODEL, it replays their actions (all, "
        "or\n--episodes) and reports how far the simulator strays from the recorded states.\n",
        stream);
}

typedef struct {
    rollout_flags flags;
    ua_rollout_options options;
    ua_thresholds thresholds;
    ua_method method;
    ua_outputs outputs;
    ua_model *model;
    ua_rollout rollout;
    ua_settings settings;
} job;

static ua_status replay(cli_call *call, job *j, ua_error *error)
{
    const char *folder = j->flags.out.text;
    const ua_option *const of_policies[] = {ua_rollout_option_table + 1, ua_method_option_table};
    for (int i = 0; i < UA_COUNT(of_policies); i++)
        for (const ua_option *option = of_policies[i]; option->name; option++)
            if (cli_given(call, option->name))
                return ua_fail(error, UA_ERROR_USAGE,
                               "--%s is a setting of a policy, and %s is a folder",
                               cli_flag_of(option->name).text, call->argument);
    UA_TRY(ua_outputs_open(&j->outputs, folder, error));
    UA_TRY(ua_outputs_add(&j->outputs, ua_replay_files, j->flags.overwrite, error));
    const ua_replay_options options = {call->argument,
                                       cli_given(call, "episodes") ? j->options.episodes : 0,
                                       j->flags.pictures, call->result};
    return ua_pusht_replay(options, folder, call->summary, error);
}

static ua_status note_settings(const cli_call *call, job *j, ua_error *error)
{
    UA_TRY(ua_settings_set(&j->settings, "model", call->argument, "", error));
    UA_TRY(ua_settings_set(&j->settings, "weights", ua_model_weights(j->model), "", error));
    UA_TRY(ua_section_write((ua_section){"rollout", ua_rollout_option_table, &j->options},
                            &j->settings, error));
    UA_TRY(ua_settings_merge(&j->settings, &j->model->notes, "policy.", error));
    return ua_section_write((ua_section){"sample", ua_method_option_table, &j->method},
                            &j->settings, error);
}

static ua_status play(cli_call *call, job *j, ua_error *error)
{
    const char *folder = j->flags.out.text;
    if (j->flags.pictures)
        return ua_fail(error, UA_ERROR_USAGE, "--pictures is for replaying a zarr store");
    UA_TRY(cli_open_context(call, CLI_WRITES, error));
    UA_TRY(cli_open_model(call, &j->model, &j->method, error));
    UA_TRY(ua_outputs_open(&j->outputs, folder, error));
    UA_TRY(ua_outputs_add(&j->outputs, ua_rollout_files, j->flags.overwrite, error));
    UA_TRY(ua_outputs_add(&j->outputs, ua_animation_files, j->flags.overwrite, error));
    UA_TRY(ua_rollout_play(&call->context, j->model, &j->method, &j->options, &j->rollout, error));

    ua_outcomes outcomes;
    UA_TRY(ua_outcomes_of(&j->rollout, &j->thresholds, &outcomes, error));
    UA_TRY(note_settings(call, j, error));
    UA_TRY(ua_rollout_report(&j->rollout, &outcomes, &j->settings, folder, error));
    if (call->summary)
        ua_rollout_print(&outcomes, call->summary);
    if (j->flags.animation)
        UA_TRY(ua_rollout_animate(&j->rollout, folder, error));
    UA_TRY(ua_outputs_close(&j->outputs, UA_OK, error));
    return cli_put_report(call, folder, "report.json", error);
}

static ua_status run(cli_call *call, ua_error *error)
{
    job j = {.options = ua_rollout_default()};
    ua_options_preset(option_table, &j.flags);
    UA_TRY(cli_read(call, option_table, &j.flags, error));
    UA_TRY(cli_read(call, ua_rollout_option_table, &j.options, error));
    UA_TRY(ua_thresholds_parse(j.flags.thresholds.text, j.options.abort, &j.thresholds, error));
    UA_TRY(ua_pusht_require(error));
    const bool replays = ua_demos_recognises(call->argument) && !ua_is_run_folder(call->argument);
    const ua_status status = (replays ? replay : play)(call, &j, error);
    ua_settings_release(&j.settings);
    ua_arena_release(&j.rollout.arena);
    ua_model_destroy(j.model);
    return ua_outputs_close(&j.outputs, status, error);
}

const cli_command cli_rollout = {
    .name = "rollout",
    .summary = "Play Push-T with a policy, and measure how well its uncertainty predicts failure",
    .argument = "MODEL",
    .required = {"out"},
    .tables = {option_table, ua_rollout_option_table, cli_weights_option_table,
               ua_method_option_table, cli_compute_option_table, cli_output_option_table},
    .example = "uaflow rollout runs/pusht/model.safetensors --out rollouts --episodes 1000",
    .more_help = explain_replay,
    .run = run,
};
