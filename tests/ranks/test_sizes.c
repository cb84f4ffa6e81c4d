/* Jobs of the paper's sizes: their plans, and memory that does not grow with the work. */
#include "tests/ranks/results.h"

#define SLACK_MIB 2.0 /* samples that were held would take 12 MiB more */

/* GNU time runs each rank, and leaves its peak memory in FILES.RANK.peak. */
static job measured(int ranks)
{
    skip_if_sanitized();
    if (run_command("sh -c 'env time --version'").status != 0)
        skip_because("GNU time is not installed");
    return (job){.ranks = ranks, .prelude = "set -- time -f %M -o \"$0.$rank.peak\" \"$@\""};
}

static double peak_mib(job j)
{
    assert_done(finish_job(j));
    double most = 0;
    for (int rank = 0; rank < j.ranks; rank++)
        most = fmax(most, strtod(file_contents(text_of("%s.%d.peak", j.files, rank), NULL), NULL));
    require(most > 0, "no memory was measured");
    return most / 1024;
}

static void fifty_thousand_samples_take_the_memory_of_five_thousand(void **state)
{
    (void)state;
    const job on = measured(2);
    const char *flags = "--solver euler --steps 1 --batch 250 --num";
    assert_done(train(ON(1), "sampler", "--set model.depth=1"));
    const double small = peak_mib(start_sampling(on, "sampler", "few", text_of("%s 5000", flags)));
    const double large =
        peak_mib(start_sampling(on, "sampler", "many", text_of("%s 50000", flags)));
    print_message("%.1f MiB for 5,000 samples, and %.1f MiB for 50,000\n", small, large);
    assert_near(large, small, SLACK_MIB);
    const series few = sampled("few", "variance", 5000), many = sampled("many", "variance", 50000);
    compare((series){many.values, few.count}, few, 0, "the first samples");
}

static const char *blank_data(ua_shape shape)
{
    ua_error error;
    ua_h5 *file;
    const char *path = scratch_path("blank.h5");
    assert_ok(ua_h5_create(path, &file, &error));
    assert_ok(ua_h5_add(file, "x", shape, UA_F32, &error));
    assert_ok(ua_h5_add(file, "y", UA_SHAPE(shape.dim[0]), UA_I32, &error));
    assert_ok(ua_h5_commit(file, &error));
    ua_h5_close(file);
    return path;
}

/* The counts are those of the upstream classes, with the head where it is trained. */
static void the_papers_configs_plan_their_networks(void **state)
{
    (void)state;
    enum { DIT = 130500112, POSITIONS = 768 * (256 - 64), DIT_HEAD = 16 * 769 };
    enum { ADM = 55676419, ADM_HEAD = 3 * (256 * 9 + 1) };
    static const struct {
        const char *name;
        int channels, side, parameters, ranks, rows;
    } configs[] = {
        {"imagenet256/finetune", 4, 32, DIT + DIT_HEAD, 4, 128},
        {"imagenet128/pretrain", 4, 16, DIT - POSITIONS, 4, 256},
        {"imagenet128/finetune", 4, 16, DIT - POSITIONS + DIT_HEAD, 4, 256},
        {"cifar10/pretrain", 3, 32, ADM, 2, 64},
        {"cifar10/finetune", 3, 32, ADM + ADM_HEAD, 2, 64},
    };
    for (int i = 0; i < UA_COUNT(configs); i++) {
        const job j = {.ranks = 1, .config = text_of("configs/paper/%s.yaml", configs[i].name)};
        const char *data =
            blank_data(UA_SHAPE(2, configs[i].channels, configs[i].side, configs[i].side));
        const char *flags =
            text_of("--dry-run --ranks %d --set 'data.path=%s'", configs[i].ranks, data);
        const char *plan = assert_done(train(j, "paper", flags)).out;
        assert_contains(plan, text_of(" %s\n", ua_count_text(configs[i].parameters).text));
        assert_contains(plan, text_of("%d rank(s) x %d;", configs[i].ranks, configs[i].rows));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(fifty_thousand_samples_take_the_memory_of_five_thousand),
        cmocka_unit_test(the_papers_configs_plan_their_networks),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
