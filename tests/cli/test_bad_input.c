/* Bad input ends each command with status 1 or 2, names its cause and leaves no result. The other
 * tests of a command hold more such cases, which are not repeated here. */
#include <linux/capability.h>
#include <math.h>
#include <sys/prctl.h>
#include <sys/stat.h>

#include "tests/cli/commands.h"
#include "tests/cli/files.h"

typedef struct {
    const char *line;
    int status;
    const char *words;
} refusal;

static const char *result_of(const char *line)
{
    for (int i = 0; i < UA_COUNT(writers); i++)
        if (strncmp(line, writers[i].line, strcspn(line, " ")) == 0)
            return writers[i].result ? text_of("out/%s", writers[i].result) : "out";
    return NULL;
}

static void expect_refusals(const refusal *cases, int count)
{
    for (const refusal *c = cases; c < cases + count; c++) {
        if (!ua_pusht_engine() && strstr(c->line, "rollout") == c->line)
            continue;
        const char *result = result_of(c->line);
        const command ended = uaflow("%s --json %s", c->line, result ? "--out out" : "");
        assert_string_equal(assert_exit(ended, c->status, c->words).out, "");
        require(!result || !ua_file_exists(result), "%s left %s", c->line, result);
        require(!ua_file_exists("out.partial"), "%s left a draft", c->line);
        if (ua_file_exists("out"))
            assert_done(run_command("rm -r out"));
    }
}

static void cut_files(void **state)
{
    (void)state;
    cut_copy("dit", "cut");
    cut_copy("data.h5", "cut.h5");
    cut_copy("config.yaml", "cut.yaml");
    static const refusal cases[] = {
        {PREPARE("cut.h5"), 1, "truncated"},
        {IMPORT("cut"), 1, "cut short"},
        {TRAIN("cut.yaml"), 1, "cut.yaml, line"},
        {VELOCITY("cut"), 1, "cut short"},
        {VELOCITY("dit") " --in cut.h5", 1, "truncated"},
        {EVAL("cut.h5"), 1, "truncated"},
        {EVAL("data.h5") " --reference cut.h5", 1, "truncated"},
        {CALIBRATE("cut"), 1, "cut short"},
        {CALIBRATE("dit") " --data cut.h5", 1, "truncated"},
        {LAPLACE("cut"), 1, "cut short"},
        {LAPLACE("dit") " --data cut.h5", 1, "truncated"},
        {EXPERIMENT("cut.yaml"), 1, "cut.yaml, line"},
        {EXPERIMENT("sweep.yaml") " --set models.main.file=cut", 1, "cut short"},
        {ROLLOUT("cut"), 1, "cut short"},
        {"bench sample cut " ON_CPU, 1, "cut short"},
    };
    expect_refusals(cases, UA_COUNT(cases));
}

static void empty_files(void **state)
{
    (void)state;
    scratch_text("void", "");
    scratch_h5("rowless.h5", {"x", UA_SHAPE(0, 2, 4, 4), .values = ""});
    assert_int_equal(mkdir("bare", 0777), 0);
    static const refusal cases[] = {
        {PREPARE("void"), 1, "is empty"},
        {PREPARE("rowless.h5"), 1, "[0, 2, 4, 4]"},
        {IMPORT("void"), 1, "is empty"},
        {TRAIN("void"), 1, "void: data.path is missing"},
        {TRAIN("config.yaml") " --set data.path=void", 1, "is empty"},
        {TRAIN("config.yaml") " --set data.path=rowless.h5", 1, "[0, 2, 4, 4]"},
        {TRAIN("config.yaml") " --init void", 1, "is empty"},
        {SAMPLE("void"), 1, "is empty"},
        {SAMPLE("dit") " --noise rowless.h5", 1, "[0, 2, 4, 4]"},
        {VELOCITY("dit") " --in void", 1, "is empty"},
        {EVAL("void"), 1, "is empty"},
        {EVAL("data.h5") " --reference rowless.h5", 1, "[0, 2, 4, 4]"},
        {CALIBRATE("dit") " --data void", 1, "is empty"},
        {LAPLACE("dit") " --data void", 1, "is empty"},
        {EXPERIMENT("void"), 1, "has no `studies`"},
        {ROLLOUT("void"), 1, "is empty"},
        {"rollout bare", 1, "bare: expected a zarr"},
        {"info void", 1, "is empty"},
        {"bench flops void " ON_CPU, 1, "is empty"},
    };
    expect_refusals(cases, UA_COUNT(cases));
}

static void mismatched_files(void **state)
{
    (void)state;
    scratch_h5("wide.h5", {"x", UA_SHAPE(9, 2, 4, 6), .values = random_floats(1, 432, 1)});
    static const refusal cases[] = {
        {PREPARE("dit"), 1, "dit: not an HDF5"},
        {IMPORT("data.h5"), 1, "not a PyTorch or safetensors file"},
        {IMPORT("dit") " --heads 3", 1, "of the 3 heads"},
        {TRAIN("dit"), 1, "dit, line 1: not valid YAML"},
        {SAMPLE("dit") " --condition data.h5", 1, "takes no condition"},
        {SAMPLE("dit") " --method bayesdiff --laplace dit", 1, "but this is a model"},
        {VELOCITY("dit") " --in wide.h5", 1, "takes samples of shape [2, 4, 4]"},
        {EVAL("dit"), 1, "dit: not an HDF5"},
        {CALIBRATE("dit") " --data wide.h5", 1, "takes samples of shape [2, 4, 4]"},
        {LAPLACE("dit") " --data wide.h5", 1, "takes samples of shape [2, 4, 4]"},
        {EXPERIMENT("config.yaml"), 1, "unknown key data.path"},
        {EXPERIMENT("sweep.yaml") " --set eval.reference=wide.h5", 1, "need one shape"},
        {ROLLOUT("dit"), 1, "dit: not a policy"},
        {"info config.yaml", 1, "not a safetensors file"},
        {"bench sample data.h5 " ON_CPU, 1, "not a safetensors file"},
    };
    expect_refusals(cases, UA_COUNT(cases));
}

/* Its last weight is NaN. */
static void spoil(const char *model, const char *name)
{
    int64_t size;
    char *bytes = file_contents(model, &size);
    memcpy(bytes + size - sizeof(float), &(float){NAN}, sizeof(float));
    scratch_file(name, bytes, (size_t)size);
}

static void values_that_are_not_numbers(void **state)
{
    (void)state;
    scratch_data("nan.h5", NAN, 2);
    spoil("dit", "nan");
    spoil("policy/model.safetensors", "nan_policy");
    static const refusal cases[] = {
        {PREPARE("nan.h5"), 1, "row 11: nan is not finite"},
        {IMPORT("nan") " --from lfm", 1, "not finite"},
        {TRAIN("config.yaml") " --set data.path=nan.h5", 1, "row 11: nan is not finite"},
        {TRAIN("config.yaml") " --init nan --set train.loss=cufm", 1, "bias is not finite"},
        {TRAIN("config.yaml") " --set train.lr=.nan", 1, "train.lr: expected"},
        {SAMPLE("nan"), 1, "bias is not finite"},
        {SAMPLE("dit") " --noise nan.h5 --num 12", 1, "row 11: nan is not finite"},
        {VELOCITY("nan"), 1, "bias is not finite"},
        {EVAL("data.h5") " --reference nan.h5", 1, "row 11: nan is not finite"},
        {EVAL("data.h5") " --filter nan", 2, "--filter: expected"},
        {CALIBRATE("dit") " --data nan.h5 --num 6", 1, "row 11: nan is not finite"},
        {LAPLACE("dit") " --data nan.h5", 1, "row 11: nan is not finite"},
        {EXPERIMENT("sweep.yaml") " --set eval.reference=nan.h5", 1, "row 11: nan is not finite"},
        {ROLLOUT("nan_policy"), 1, "output.bias is not finite"},
        {"bench sample nan " ON_CPU, 1, "bias is not finite"},
    };
    expect_refusals(cases, UA_COUNT(cases));
}

static void labels_out_of_range(void **state)
{
    (void)state;
    scratch_data("above.h5", 0, 7);
    scratch_data("below.h5", 0, -5);
    static const refusal cases[] = {
        {PREPARE("below.h5"), 1, "999,999, found -5"},
        {TRAIN("config.yaml") " --set data.path=below.h5", 1, "999,999, found -5"},
        {SAMPLE("dit") " --label -2", 2, "--label: expected"},
        {SAMPLE("dit") " --noise above.h5 --num 12", 1, "row 11: label 7 is out of range"},
        {SAMPLE("dit") " --data above.h5 --start 0.5", 1, "label 7 is out of range"},
        {CALIBRATE("dit") " --data above.h5", 1, "label 7 is out of range"},
        {LAPLACE("dit") " --data above.h5", 1, "label 7 is out of range"},
        {EXPERIMENT("sweep.yaml") " --set sample.label=3", 1, "label 3 is out of range"},
    };
    expect_refusals(cases, UA_COUNT(cases));
}

static void counts_of_zero(void **state)
{
    (void)state;
    static const refusal cases[] = {
        {PREPARE("data.h5") " --size 0", 2, "--size: expected"},
        {IMPORT("dit") " --heads 0", 2, "--heads: expected"},
        {SAMPLE("dit") " --steps 0", 2, "--steps: expected"},
        {VELOCITY("dit") " --batch 0", 2, "--batch: expected"},
        {EVAL("data.h5") " --neighbours 0", 2, "--neighbours: expected"},
        {CALIBRATE("dit") " --steps 0", 2, "--steps: expected"},
        {LAPLACE("dit") " --num 0", 2, "--num: expected"},
        {ROLLOUT("dit") " --limit 0", 2, "--limit: expected"},
        {"bench flops --steps 0 " ON_CPU, 2, "--steps: expected"},
        {"selftest --threads 0", 2, "--threads: expected"},
    };
    expect_refusals(cases, UA_COUNT(cases));
}

static void flags_that_conflict(void **state)
{
    (void)state;
    static const refusal cases[] = {
        {PREPARE("data.h5") " --labels y --no-labels", 2, "not both"},
        {PREPARE("data.h5") " --no-flips", 2, "are for --vae"},
        {TRAIN("config.yaml") " --gpu 0", 2, "--gpu has no effect"},
        {SAMPLE("dit") " --noise data.h5 --data data.h5", 2, "give one of them"},
        {CALIBRATE("dit") " --cfg 1 --ucfg 1", 2, "give one of them"},
        {CALIBRATE("dit") " --no-save=true", 2, "--no-save takes no value"},
        {EXPERIMENT("sweep.yaml") " --dry-run --report-only", 2, "not both"},
        {ROLLOUT("policy/model.safetensors") " --pictures", 2, "is for replaying"},
        {ROLLOUT("policy/model.safetensors") " --au-top 0.5", 2, "has no effect"},
        {"bench sample ./dit --cfg 1 --ucfg 1 " ON_CPU, 2, "give one of them"},
        {"bench sample --calls", 2, "no --json"},
    };
    expect_refusals(cases, UA_COUNT(cases));
}

/* A limit on the size of files stands in for it. */
static void a_full_disk(void **state)
{
    (void)state;
    for (int i = 0; i < count_writers(); i++) {
        const char *line = text_of("%s --quiet --out full/%d", writers[i].line, i);
        assert_exit(uaflow_after("ulimit -f 1", "%s", line), 1, "File too large");
        assert_false(ua_file_exists(writers[i].result ? text_of("full/%d/%s", i, writers[i].result)
                                                      : text_of("full/%d", i)));
    }
    assert_string_equal(assert_done(run_command("find full -name *.partial")).out, "");
}

/* Root may write anywhere, so this process gives that right up for the programs that it starts. */
static void an_unwritable_folder(void **state)
{
    (void)state;
    assert_int_equal(mkdir("locked", 0555), 0);
    (void)prctl(PR_CAPBSET_DROP, CAP_DAC_OVERRIDE, 0, 0, 0);
    if (run_command("test -w locked").status == 0)
        skip_because("root cannot give up its right to write anywhere");
    for (int i = 0; i < count_writers(); i++)
        assert_exit(uaflow("%s --out locked%s", writers[i].line, writers[i].result ? "" : "/file"),
                    1, "locked: cannot write in the folder: Permission denied");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(cut_files),
        cmocka_unit_test(empty_files),
        cmocka_unit_test(mismatched_files),
        cmocka_unit_test(values_that_are_not_numbers),
        cmocka_unit_test(labels_out_of_range),
        cmocka_unit_test(counts_of_zero),
        cmocka_unit_test(flags_that_conflict),
        cmocka_unit_test(a_full_disk),
        cmocka_unit_test(an_unwritable_folder),
    };
    return cmocka_run_group_tests(tests, make_inputs, NULL);
}
