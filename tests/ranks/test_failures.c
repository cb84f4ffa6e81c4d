/* When one rank fails, all end in the time that docs/training.md states, and the cause is named. */
#include <sched.h>
#include <sys/mount.h>

#include "tests/ranks/results.h"

#define SHARD " --set train.shard=true"

static void a_rank_dies(void **state)
{
    (void)state;
    const job j = start_endless_training(ON(SANITIZED ? 2 : 3), "dead", SHARD);
    signal_rank(j, 1, SIGKILL);
    assert_contains(expect_failure(j, SECONDS_TO_FAIL, "exited on signal 9").err, "process rank 1");
}

static void a_rank_stalls(void **state)
{
    (void)state;
    skip_if_sanitized();
    const job j = start_endless_training(ON(3), "stalled", "--timeout 2" SHARD);
    signal_rank(j, 2, SIGSTOP);
    expect_failure(j, 2 + SECONDS_TO_FAIL,
                   "rank 2 stalled or died: no answer within the --timeout of 2 s");
}

static void the_rank_that_reports_stalls_while_sampling(void **state)
{
    (void)state;
    skip_if_sanitized();
    assert_done(train(ON(1), "sampler", "--set train.steps=1"));
    const job j =
        start_sampling(ON(2), "sampler", "samples", "--num 1000000 --batch 2 --timeout 2");
    await_size(j, in_run("samples", "samples.unfinished"), 2000);
    signal_rank(j, 0, SIGSTOP);
    expect_failure(j, 2 + SECONDS_TO_FAIL, "on rank 1: rank 0 stalled or died");
}

/* As a scheduler does. Rank 0 is waiting when it is suspended, and is the first to go on. */
static void a_suspended_job_is_not_a_stall(void **state)
{
    (void)state;
    skip_if_sanitized();
    const job j = start_endless_training(ON(2), "suspended", "--timeout 2");
    signal_rank(j, 1, SIGSTOP);
    usleep(100000);
    signal_rank(j, 0, SIGSTOP);
    usleep(2100000);
    signal_rank(j, 0, SIGCONT);
    usleep(100000);
    signal_rank(j, 1, SIGTERM);
    signal_rank(j, 1, SIGCONT);
    assert_exit(finish_job(j), 1, "with a checkpoint");
}

static void a_run_diverges(void **state)
{
    (void)state;
    const job on = ON(SANITIZED ? 1 : 2);
    assert_done(train(on, "diverged", "--set train.steps=2"));
    const job j = start_training(on, "diverged", "--resume --set train.lr=1e30" SHARD);
    assert_contains(expect_failure(j, SECONDS_TO_FAIL, "is not finite at step 4").err,
                    "the model of step 2 stays");
    assert_done(train(ON(1), "diverged", "--resume"));
    assert_int_equal(logged("diverged", "loss").count, 20);
}

/* Rank 1 gets one more flag, which stands for a machine whose files differ. */
static job with_odd_rank(const char *flag)
{
    return (job){.ranks = 2, .prelude = text_of("[ $rank = 1 ] && set -- \"$@\" %s", flag)};
}

/* Each rank finds data.h5 and model.safetensors in a folder of its own, NAME-RANK. */
static job in_own_folders(const char *name)
{
    char *program = realpath(built("uaflow"), scratch(4096, 1));
    for (int rank = 0; rank < 2; rank++)
        assert_int_equal(mkdir(scratch_path(text_of("%s-%d", name, rank)), 0700), 0);
    return (job){
        .ranks = 2, .program = program, .prelude = text_of("cd \"%s-$rank\"", scratch_path(name))};
}

static void a_rank_lacks_its_file(void **state)
{
    (void)state;
    skip_if_sanitized();
    const job on = in_own_folders("lacking");
    write_images("lacking-0/data.h5", 20, NULL);
    expect_failure(start_training(on, "lacking", "--set data.path=data.h5"), SECONDS_TO_FAIL,
                   "on rank 1: data.h5: cannot open: No such file");
}

enum { STREAMED_ROWS = 1 << 17 }; /* more than is held in memory */

static void a_ranks_data_are_cut_as_it_trains(void **state)
{
    (void)state;
    skip_if_sanitized();
    const job on = in_own_folders("spoilt");
    write_images("spoilt-0/data.h5", STREAMED_ROWS, NULL);
    const char *cut = write_images("spoilt-1/data.h5", STREAMED_ROWS, NULL);
    const job j = start_endless_training(on, "spoilt", "--set data.path=data.h5");
    assert_int_equal(truncate(cut, size_of(cut) / 2), 0);
    assert_contains(expect_failure(j, SECONDS_TO_FAIL, "on rank 1: data.h5").err, "cut short");
}

static void change_one_value(float *x)
{
    x[700] = 0;
}

static void ranks_whose_inputs_differ_are_refused(void **state)
{
    (void)state;
    skip_if_sanitized();
    expect_failure(start_training(with_odd_rank("--set seed=4"), "seeds", ""), SECONDS_TO_FAIL,
                   "the ranks do not all have the same config");
    const job on = in_own_folders("copies");
    for (int rank = 0; rank < 2; rank++)
        assert_done(
            train(ON(1), text_of("copies-%d", rank), text_of("--set train.steps=%d", rank + 1)));
    expect_failure(start_training(on, "copies", "--init model.safetensors"), SECONDS_TO_FAIL,
                   "the ranks do not all have the same weights to start from");
    write_images("copies-0/data.h5", 50, NULL);
    write_images("copies-1/data.h5", 50, change_one_value);
    expect_failure(start_training(on, "copies", "--set data.path=data.h5"), SECONDS_TO_FAIL,
                   "the ranks do not all have the same data");
    expect_failure(start_job(on, "sample model.safetensors --out samples --device cpu"),
                   SECONDS_TO_FAIL, "the ranks do not all have the same model");
}

static void a_rank_may_have_its_copy_at_another_path(void **state)
{
    (void)state;
    skip_if_sanitized();
    const char *copy = write_images("local.h5", 50, NULL);
    assert_done(
        train(with_odd_rank(text_of("--set data.path=%s", copy)), "local", "--set train.steps=1"));
    assert_done(sample(with_odd_rank(text_of("--data %s", copy)), "local", "local-samples",
                       text_of("--num 2 --start 0.5 --data %s", scratch_path("images.h5"))));
}

static void a_batch_too_small_for_the_ranks_is_refused(void **state)
{
    (void)state;
    skip_if_sanitized();
    expect_failure(start_training(ON(3), "small", "--set train.batch=2"), SECONDS_TO_FAIL,
                   "train.batch is 2: expected a sample for each of the 3 ranks");
}

static void expect_whole_run_from_step_4(job on, const char *run)
{
    const char *reference = text_of("roomy-%d", on.ranks);
    assert_exit(train(on, run, "--resume" SHARD), 0, "step-00000004");
    assert_done(train(on, reference, SHARD));
    expect_same_runs(run, reference, 20, 0);
}

static void a_file_size_limit_is_reached(void **state)
{
    (void)state;
    assert_done(train(ON(1), "limited", "--set train.steps=4"));
    const int64_t blocks = size_of(checkpoint_of("limited", 4)) / 2 / 512;
    const job limited = {.ranks = 1, .prelude = text_of("ulimit -f %d", (int)blocks)};
    assert_exit(train(limited, "limited", "--resume"), 1,
                text_of("%s: cannot write: File too large", checkpoint_of("limited", 20)));
    expect_whole_run_from_step_4(ON(1), "limited");
}

static int resize_disk(unsigned long flags, int64_t bytes)
{
    return mount("uaflow-test", scratch_path("disk"), "tmpfs", flags,
                 text_of("size=%ld", (long)bytes));
}

/* The disk is mounted for this process and its children alone, where that is allowed. */
static void the_disk_fills(void **state)
{
    (void)state;
    skip_if_sanitized();
    assert_int_equal(mkdir(scratch_path("disk"), 0700), 0);
    if (unshare(CLONE_NEWNS) != 0 || mount("", "/", "", MS_REC | MS_PRIVATE, NULL) != 0 ||
        resize_disk(0, 8 << 20) != 0)
        skip_because("this process may not mount a file system");
    assert_done(train(ON(2), "disk/run", "--set train.steps=4" SHARD));
    assert_int_equal(resize_disk(MS_REMOUNT, 2 * size_of(checkpoint_of("disk/run", 4))), 0);
    expect_failure(start_training(ON(2), "disk/run", "--resume" SHARD), SECONDS_TO_FAIL,
                   text_of("%s: cannot write: No space left", checkpoint_of("disk/run", 20)));
    assert_string_equal(folder_listing(in_run("disk/run", "checkpoints")),
                        "step-00000004.safetensors");
    assert_int_equal(resize_disk(MS_REMOUNT, 8 << 20), 0);
    expect_whole_run_from_step_4(ON(2), "disk/run");
    assert_int_equal(umount(scratch_path("disk")), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_rank_dies),
        cmocka_unit_test(a_rank_stalls),
        cmocka_unit_test(the_rank_that_reports_stalls_while_sampling),
        cmocka_unit_test(a_suspended_job_is_not_a_stall),
        cmocka_unit_test(a_run_diverges),
        cmocka_unit_test(a_rank_lacks_its_file),
        cmocka_unit_test(a_ranks_data_are_cut_as_it_trains),
        cmocka_unit_test(ranks_whose_inputs_differ_are_refused),
        cmocka_unit_test(a_rank_may_have_its_copy_at_another_path),
        cmocka_unit_test(a_batch_too_small_for_the_ranks_is_refused),
        cmocka_unit_test(a_file_size_limit_is_reached),
        cmocka_unit_test(the_disk_fills),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
