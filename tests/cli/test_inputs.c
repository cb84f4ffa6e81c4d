/* The commands know their inputs by content, never replace one, and lose no finished work. */
#include <fcntl.h>
#include <math.h>

#include "tests/cli/commands.h"

#define RESUME TRAIN("config.yaml") " --resume --quiet"

/* Of every file under a folder: its name, its date and its content. */
static const char *state_of(const char *folder)
{
    return assert_done(run_command("sh -c 'find %s -type f -printf \"%%p %%T@\\n\" -exec cksum {} "
                                   "+ | sort'",
                                   folder))
        .out;
}

static void copy(const char *from, const char *to)
{
    assert_done(run_command("cp -R %s %s", from, to));
}

static void a_resume_warns_of_other_data_but_not_of_a_copy(void **state)
{
    (void)state;
    assert_done(uaflow(RESUME " --out moved"));
    copy("data.h5", "copy.h5");
    const char *more = RESUME " --out moved --set data.path=copy.h5 --set train.steps=";
    assert_string_equal(assert_done(uaflow("%s4", more)).err, "");
    scratch_data("copy.h5", 0.5F, 2);
    assert_exit(uaflow("%s5", more), 0, "warning: copy.h5 differs from the data");
    assert_string_equal(assert_done(uaflow("%s6", more)).err, "");
    assert_exit(uaflow("%s7 --init dit", more), 0,
                "warning: --init dit is not what this run began");
    assert_exit(uaflow("%s8 --set train.lr=0.5", more), 0, "warning: train.lr changed");
    assert_exit(uaflow("%s9 --init moved/model.safetensors", more), 0, "and is ignored");
    assert_true(ua_file_exists("moved/checkpoints/step-00000009.safetensors"));
}

/* The value that changes is the EMA's last. */
static void a_damaged_checkpoint_gives_no_weights(void **state)
{
    (void)state;
    const char *path = "hurt/checkpoints/step-00000003.safetensors";
    assert_done(uaflow(RESUME " --out hurt"));
    assert_done(uaflow(SAMPLE("%s") " --out sound", path));
    const int file = open(path, O_WRONLY);
    assert_int_equal(pwrite(file, &(float){0.25F}, 4, lseek(file, 0, SEEK_END) - 12), 4);
    close(file);
    assert_exit(uaflow(SAMPLE("%s") " --out unsound", path), 1, "checksum does not match");
    assert_exit(uaflow(RESUME " --init %s --out unsound", path), 1, "checksum does not match");
}

static void write_table(const char *header, bool exchanged)
{
    const char *text = text_of("%s\n", header);
    for (int row = 0; row < 20; row++) {
        const double cells[] = {0.01 * sin(row), 1500 + 10 * cos(row)};
        text = text_of("%s%g,%g\n", text, cells[exchanged], cells[!exchanged]);
    }
    scratch_text("table.csv", text);
}

static void a_resume_refuses_columns_in_other_places(void **state)
{
    (void)state;
    scratch_text("table.yaml", "data: {path: table.csv, history: 4, horizon: 2}\n"
                               "model: {network: resmlp, width: 16, depth: 1}\n"
                               "train: {steps: 2, batch: 4}\n");
    write_table("small,large", false);
    assert_done(uaflow(TRAIN("table.yaml") " --out table"));
    assert_done(uaflow(TRAIN("table.yaml") " --out whole --set train.steps=4"));
    const char *resume = TRAIN("table.yaml") " --out table --resume --set train.steps=4";
    const char *before = state_of("table");
    write_table("small,other", false);
    assert_exit(uaflow("%s", resume), 1, "the column \"other\" where the run has learnt");
    write_table("large,small", true);
    assert_exit(uaflow("%s", resume), 1, "the column \"large\" where the run has learnt");
    assert_exit(uaflow(TRAIN("table.yaml") " --out tuned --init table/model.safetensors"), 1,
                "list the columns in the model's order");
    assert_string_equal(state_of("table"), before);

    assert_done(uaflow("%s --set data.inputs=small,large", resume));
    const stored_array got = read_tensors("table/model.safetensors", "");
    assert_close(got.values, read_tensors("whole/model.safetensors", "").values, got.count, 0);
}

/* Release 0.1.0 passed over a column of names, so its checkpoints are as those of a table without.
 */
static void a_run_that_began_on_one_series_goes_on_so(void **state)
{
    (void)state;
    const char *plain = "y\n", *named = "id,y\n";
    for (int row = 0; row < 40; row++) {
        plain = text_of("%s%g\n", plain, sin(row));
        named = text_of("%s%c,%g\n", named, "ab"[row / 20], sin(row));
    }
    scratch_text("long.yaml", "data: {path: long.csv, history: 4, horizon: 2}\n"
                              "model: {network: resmlp, width: 16, depth: 1}\ntrain: {batch: 4}\n");
    const char *line = TRAIN("long.yaml") " --resume --quiet --set train.steps=";
    scratch_text("long.csv", plain);
    assert_done(uaflow("%s2 --out begun", line));
    assert_done(uaflow("%s6 --out unbroken", line));
    scratch_text("long.csv", named);
    assert_exit(uaflow("%s4 --out begun", line), 0, "began with windows that cross them");
    assert_string_equal(assert_done(uaflow("%s6 --out begun", line)).err, "");
    const stored_array got = read_tensors("begun/model.safetensors", "");
    assert_close(got.values, read_tensors("unbroken/model.safetensors", "").values, got.count, 0);

    /* To that release, numbers that name the series were values. */
    plain = "a,b,y\n";
    named = "store,day,y\n";
    for (int row = 0; row < 40; row++) {
        plain = text_of("%s%g,%g,%g\n", plain, cos(row), cos(2 * row), sin(row));
        named = text_of("%s%d,%d,%g\n", named, row / 20, row % 20, sin(row));
    }
    assert_string_equal(assert_done(uaflow("%s2 --out parted --init unbroken", line)).err, "");
    scratch_text("long.csv", plain);
    assert_done(uaflow("%s2 --out wide", line));
    scratch_text("long.csv", named);
    assert_exit(uaflow("%s2 --out heir --init wide", line), 0, "the model began with windows");
}

static void a_finished_run_keeps_its_calibration(void **state)
{
    (void)state;
    const char *resume = RESUME " --out done --set train.loss=nll";
    const char *interval =
        SAMPLE("done/model.safetensors") " --start 0.5 --data data.h5 "
                                         "--interval 0.9 --out bands --overwrite";
    assert_done(uaflow("%s", resume));
    assert_done(uaflow(CALIBRATE("done/model.safetensors") " --save --out done/calibration"));
    assert_done(uaflow(LAPLACE("done/model.safetensors")));
    const char *before = state_of("done");
    assert_string_equal(assert_done(uaflow("%s", resume)).err, "");
    assert_string_equal(state_of("done"), before);

    assert_done(uaflow("%s --set sample.steps=2", resume));
    assert_contains(assert_done(uaflow("info done/model.safetensors")).out, "sample.steps");
    assert_done(uaflow("%s", interval));
    const char *said = assert_done(uaflow("%s --set train.steps=4", resume)).err;
    assert_contains(said, "warning: the calibration in done/model.safetensors is stale");
    assert_contains(said, "warning: done/model.laplace.safetensors will not fit");
    assert_exit(uaflow("%s", interval), 1, "has no calibration");
}

/* A label out of range in the last batch leaves the job unfinished. */
static void samples_go_on_from_copies_and_not_from_other_inputs(void **state)
{
    (void)state;
    const char *flags = "--batch 4 --out half --noise";
    copy("dit", "dit-copy");
    float *noise = random_floats(3, DATA_ROWS * 32, 1);
    int32_t y[DATA_ROWS] = {[DATA_ROWS - 1] = 7};
    scratch_h5("noise.h5", {"x", UA_SHAPE(DATA_ROWS, 2, 4, 4), .values = noise},
               {"y", UA_SHAPE(DATA_ROWS), y, UA_I32});
    assert_exit(uaflow(SAMPLE("dit") " --num 12 %s noise.h5", flags), 1, "row 11");
    copy("noise.h5", "noise-copy.h5");
    noise[40] = 0;
    scratch_h5("noise.h5", {"x", UA_SHAPE(DATA_ROWS, 2, 4, 4), .values = noise},
               {"y", UA_SHAPE(DATA_ROWS), y, UA_I32});
    assert_exit(uaflow(SAMPLE("dit") " %s noise.h5", flags), 1, "whose noise differs");

    const int model = open("dit-copy", O_WRONLY);
    assert_int_equal(pwrite(model, &(float){0.25F}, 4, lseek(model, 0, SEEK_END) - 4), 4);
    close(model);
    assert_exit(uaflow(SAMPLE("dit-copy") " %s noise-copy.h5", flags), 1, "whose model differs");
    copy("dit", "dit-copy");
    assert_exit(uaflow(SAMPLE("dit-copy") " --num 10 %s noise-copy.h5", flags), 0,
                "resuming after 8");
}

static void overwrite_spares_every_input(void **state)
{
    (void)state;
    assert_done(uaflow(SAMPLE("dit") " --num 12 --out kept/s"));
    assert_done(uaflow(EVAL("data.h5") " --save-statistics --out kept/e"));
    assert_done(uaflow(CALIBRATE("dit") " --out kept/c"));
    assert_int_equal(symlink("kept/s/samples.h5", "soft.h5"), 0);
    assert_int_equal(link("kept/s/samples.h5", "hard.h5"), 0);
    copy("dit", "kept/s/ranked.png");
    static const char *const lines[] = {
        SAMPLE("dit") " --data kept/s/samples.h5 --start 0.5 --out kept/s --overwrite",
        SAMPLE("dit") " --noise soft.h5 --out kept/s --overwrite",
        SAMPLE("dit") " --noise hard.h5 --out kept/../kept/s --overwrite",
        SAMPLE("kept/s/ranked.png") " --out kept/s --overwrite",
        EVAL("data.h5") " --reference kept/e/statistics.npz --save-statistics --out kept/e "
                        "--overwrite",
        CALIBRATE("dit") " --num 2 --data kept/c/reconstructions/t0.5/samples.h5 --out kept/c "
                         "--overwrite",
        CALIBRATE("dit") " --data kept/c/reconstructions/originals.h5 --out kept/c --overwrite",
        PREPARE("soft.h5") " --out kept/s/samples.h5 --overwrite",
    };
    const char *before = state_of("kept");
    for (int i = 0; i < UA_COUNT(lines); i++)
        assert_exit(uaflow("%s", lines[i]), 2, "is an input, and would be lost");
    assert_string_equal(state_of("kept"), before);
}

/* Each limit on a file's size, in blocks of 512 bytes, lets a few more files through. */
static void a_failed_command_does_not_block_its_rerun(void **state)
{
    (void)state;
    static const char *const lines[] = {EVAL("data.h5") " --save-statistics", CALIBRATE("dit"),
                                        SAMPLE("dit"), TRAIN("config.yaml"),
                                        ROLLOUT("policy/model.safetensors")};
    for (int i = 0; i < UA_COUNT(lines) - !ua_pusht_engine(); i++) {
        int failures = 0;
        for (int blocks = 1; blocks <= 25; blocks += 12) {
            const char *line = text_of("%s --quiet --out full/%d-%d", lines[i], i, blocks);
            if (uaflow_after(text_of("ulimit -f %d", blocks), "%s", line).status == 0)
                continue;
            failures++;
            assert_done(uaflow("%s", line));
        }
        require(failures > 0, "%s never failed", lines[i]);
    }
}

/* The byte lies between the pieces by which runs are named. */
static void an_experiment_does_not_reuse_runs_of_other_data(void **state)
{
    (void)state;
    enum { ROWS = 16000 };
    float *x = random_floats(2, ROWS * 32, 0.5F);
    const char *line = EXPERIMENT("sweep.yaml") " --set eval.reference=real.h5 "
                                                "--set eval.reference_num=200 --out sweep";
    scratch_h5("real.h5", {"x", UA_SHAPE(ROWS, 2, 4, 4), .values = x});
    assert_done(uaflow("%s", line));
    assert_exit(uaflow("%s", line), 0, "of which 0 are still to do");
    x[5000] = 1;
    scratch_h5("real.h5", {"x", UA_SHAPE(ROWS, 2, 4, 4), .values = x});
    assert_exit(uaflow("%s", line), 0, "of which 1 are still to do");
    assert_exit(uaflow("%s", line), 0, "of which 0 are still to do");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_resume_warns_of_other_data_but_not_of_a_copy),
        cmocka_unit_test(a_damaged_checkpoint_gives_no_weights),
        cmocka_unit_test(a_run_that_began_on_one_series_goes_on_so),
        cmocka_unit_test(a_resume_refuses_columns_in_other_places),
        cmocka_unit_test(a_finished_run_keeps_its_calibration),
        cmocka_unit_test(samples_go_on_from_copies_and_not_from_other_inputs),
        cmocka_unit_test(overwrite_spares_every_input),
        cmocka_unit_test(a_failed_command_does_not_block_its_rerun),
        cmocka_unit_test(an_experiment_does_not_reuse_runs_of_other_data),
    };
    return cmocka_run_group_tests(tests, make_inputs, NULL);
}
