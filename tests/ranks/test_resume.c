/* A job that is killed or stopped, and started again, ends as one that was left alone. */
#include <dirent.h>

#include "core/random.h"
#include "tests/ranks/results.h"

#define SHARD " --set train.shard=true"

enum { LINE_BYTES = 200 /* of metrics.jsonl, roughly */ };

static double draw(int kill, int index)
{
    const ua_draw_key key = {.seed = 5, .step = (uint32_t)kill};
    return (double)ua_draw_uniform(key, UA_DRAW_TEST, index);
}

static bool holds_partial_file(const char *folder)
{
    bool found = false;
    DIR *listing = opendir(folder);
    for (const struct dirent *entry; listing && (entry = readdir(listing));)
        found = found || ua_ends_with(entry->d_name, ".safetensors.partial");
    if (listing)
        closedir(listing);
    return found;
}

/* Leaves rank 0 suspended while it writes a checkpoint or the model. */
static void catch_writing(job j, const char *folder)
{
    const pid_t writer = process_of(j, 0);
    for (const double start = ua_now();; pause_while_running(j, start)) {
        if (!holds_partial_file(folder))
            continue;
        kill(writer, SIGSTOP);
        await_state(writer, 'T');
        if (holds_partial_file(folder))
            return;
        kill(writer, SIGCONT);
    }
}

/* Each start first passes the last one's log by a random amount, and is then killed: at once, in a
 * checkpoint, or in the model's file. Every fourth is killed as it starts up instead. Since it
 * aims at a million steps, none can finish first. */
static void kill_repeatedly(int ranks, const char *run, const char *flags, int kills)
{
    const char *metrics = in_run(run, "metrics.jsonl");
    for (int i = 0; i < kills; i++) {
        const int64_t goal = size_of(metrics) + (int64_t)((1 + 3 * draw(i, 0)) * LINE_BYTES);
        const job j =
            start_training(ON(ranks), run, text_of("--resume --set train.steps=1000000 %s", flags));
        const int victim = i % ranks;
        await_size(j, text_of("%s.%d", j.files, victim), 1);
        if (i % 4 != 3)
            await_size(j, metrics, goal);
        if (i % 4 == 1 || i % 4 == 2)
            catch_writing(j, i % 4 == 1 ? in_run(run, "checkpoints") : scratch_path(run));
        else
            usleep((useconds_t)(draw(i, 1) * (i % 4 == 3 ? 30000 : 1000)));
        signal_rank(j, i % 4 == 1 || i % 4 == 2 ? 0 : victim, SIGKILL);
        assert_int_equal(finish_job(j).status, 128 + SIGKILL);
    }
}

/* A little past the last step that the run has logged. */
static int steps_beyond(const char *run)
{
    int lines = 0;
    for (const char *at = file_contents(in_run(run, "metrics.jsonl"), NULL); *at; at++)
        lines += *at == '\n';
    return lines + 4;
}

static void expect_same_bits_at_the_end(int ranks, const char *run, const char *flags)
{
    const int steps = steps_beyond(run);
    const char *reference = text_of("%s-left-alone", run);
    const char *to_the_end = text_of("--set train.steps=%d %s", steps, flags);
    assert_exit(train(ON(ranks), run, text_of("--resume %s", to_the_end)), 0, "resuming from");
    assert_done(train(ON(ranks), reference, to_the_end));
    expect_same_runs(run, reference, steps, 0);
    assert_true(same_contents(checkpoint_of(run, steps), checkpoint_of(reference, steps)));
    assert_true(
        same_contents(in_run(run, "model.safetensors"), in_run(reference, "model.safetensors")));
    assert_null(strstr(folder_listing(scratch_path(run)), ".partial"));
    assert_null(strstr(folder_listing(in_run(run, "checkpoints")), ".partial"));
}

static void survive_kills(int ranks, const char *precision, int kills)
{
    const char *run = text_of("killed-%d-%s", ranks, precision);
    const char *flags = text_of(
        "--precision %s --set train.checkpoint_every=3 --set train.micro_batch=4" SHARD, precision);
    kill_repeatedly(ranks, run, flags, kills);
    expect_same_bits_at_the_end(ranks, run, flags);
}

static void one_rank_survives_kills(void **state)
{
    (void)state;
    survive_kills(1, "f32", SANITIZED ? 4 : 16);
    survive_kills(1, "bf16", SANITIZED ? 4 : 16);
}

static void several_ranks_survive_kills(void **state)
{
    (void)state;
    skip_if_sanitized();
    survive_kills(2, "f32", 5);
    survive_kills(3, "bf16", 5);
}

/* The signal goes to one rank, or with -1 to the launcher. */
static void stop_by_signal(int ranks, int receiver, int number)
{
    const char *run = text_of("signal-%d-%d-%d", ranks, receiver, number);
    const char *flags = "--set train.checkpoint_every=0" SHARD;
    const job j = start_endless_training(ON(ranks), run, flags);
    if (receiver < 0)
        assert_int_equal(kill(j.process.pid, number), 0);
    else
        signal_rank(j, receiver, number);
    const command ended = finish_job(j);
    const int steps = (int)logged(run, "loss").count;
    assert_exit(ended, 1, text_of("stopped after step %d of 1000000, with a checkpoint", steps));
    assert_null(strstr(ended.err, "MPI_ABORT"));
    assert_string_equal(folder_listing(in_run(run, "checkpoints")),
                        text_of("step-%08d.safetensors", steps));
    if (number == SIGTERM)
        expect_same_bits_at_the_end(ranks, run, flags);
}

static void signals_checkpoint_and_stop(void **state)
{
    (void)state;
    stop_by_signal(1, 0, SIGTERM);
    stop_by_signal(1, 0, SIGINT);
    stop_by_signal(1, 0, SIGUSR1);
}

static void a_signal_to_one_rank_or_the_launcher_stops_all(void **state)
{
    (void)state;
    skip_if_sanitized();
    stop_by_signal(2, 1, SIGTERM);
    stop_by_signal(3, -1, SIGUSR1);
}

static void overwrite_byte(const char *path, int64_t offset)
{
    FILE *file = fopen(path, "r+b");
    require(file && fseeko(file, offset, SEEK_SET) == 0, "cannot open %s", path);
    const int byte = getc(file);
    require(byte != EOF && fseeko(file, offset, SEEK_SET) == 0 && putc(byte ^ 1, file) != EOF,
            "cannot change %s", path);
    assert_int_equal(fclose(file), 0);
}

static void damaged_checkpoints_are_named_and_passed_over(void **state)
{
    (void)state;
    const job on = ON(SANITIZED ? 1 : 2);
    const char *flags = "--resume --set train.checkpoint_every=4" SHARD;
    const char *last = checkpoint_of("damaged", 20), *before = checkpoint_of("damaged", 16);
    assert_done(train(on, "damaged", flags));
    const char *kept = "step-00000012.safetensors step-00000016.safetensors "
                       "step-00000020.safetensors";
    assert_string_equal(folder_listing(in_run("damaged", "checkpoints")), kept);
    int64_t size;
    const char *sound = file_contents(last, &size);
    sound = scratch_file("sound", sound, (size_t)size);

    overwrite_byte(last, size / 2);
    assert_int_equal(truncate(before, size - 1), 0);
    const char *said = assert_done(train(on, "damaged", flags)).err;
    assert_contains(said, text_of("damaged checkpoint: %s: its checksum does not match", last));
    assert_contains(said, text_of("damaged checkpoint: %s", before));
    assert_contains(said, text_of("resuming from %s", checkpoint_of("damaged", 12)));
    assert_true(same_contents(last, sound));
    assert_int_equal(logged("damaged", "loss").count, 20);

    for (int step = 12; step <= 20; step += 4)
        overwrite_byte(checkpoint_of("damaged", step), size - 100);
    assert_exit(train(on, "damaged", flags), 1, "every checkpoint is damaged");
    assert_int_equal(logged("damaged", "loss").count, 20);
}

static void a_resume_says_what_changed(void **state)
{
    (void)state;
    assert_done(train(ON(1), "changed", "--set train.steps=2"));
    const char *flags = text_of("--resume --precision bf16 --set train.steps=4 --set train.batch=6 "
                                "--set 'data.path=%s'",
                                write_images("other.h5", 9, NULL));
    const char *said = assert_done(train(ON(SANITIZED ? 1 : 2), "changed", flags)).err;
    assert_contains(said, "train.steps changed from 2 to 4");
    assert_contains(said, "train.batch changed from 13 to 6");
    assert_contains(said, "precision changed from f32 to bf16");
    assert_contains(said, "data_rows changed from 50 to 9");
    assert_null(strstr(said, "train.lr changed"));
    assert_null(strstr(assert_done(train(ON(1), "changed", flags)).err, " changed from"));
    assert_exit(train(ON(1), "changed", "--resume --set model.width=32"), 1, "model.width is 32");
}

static void two_runs_cannot_share_a_folder(void **state)
{
    (void)state;
    const job first = start_endless_training(ON(1), "shared", "");
    signal_rank(first, 0, SIGSTOP);
    const command second = train(ON(SANITIZED ? 1 : 2), "shared", "--resume");
    signal_rank(first, 0, SIGTERM);
    signal_rank(first, 0, SIGCONT);
    assert_exit(finish_job(first), 1, "with a checkpoint");
    assert_exit(second, 1, text_of("%s is in use", scratch_path("shared")));
    assert_true(size_of(checkpoint_of("shared", (int)logged("shared", "loss").count)) > 0);
}

static void sampling_resumes_on_other_ranks_and_batches(void **state)
{
    (void)state;
    skip_if_sanitized();
    enum { SAMPLES = 1001, RECORD_BYTES = 300 /* roughly */ };
    const char *spool = in_run("resumed", "samples.unfinished");
    assert_done(train(ON(1), "sampler", ""));
    assert_done(sample(ON(1), "sampler", "whole", "--num 1001"));

    job j = start_sampling(ON(2), "sampler", "resumed", "--num 1000000 --batch 2");
    await_size(j, spool, 20 * RECORD_BYTES);
    signal_rank(j, 0, SIGKILL);
    assert_int_equal(finish_job(j).status, 128 + SIGKILL);
    assert_int_equal(truncate(spool, 10 * RECORD_BYTES), 0); /* as if a write had been cut */

    j = start_sampling(ON(3), "sampler", "resumed", "--num 1000000 --batch 1");
    await_size(j, spool, 30 * RECORD_BYTES);
    signal_rank(j, 2, SIGUSR1);
    assert_contains(assert_exit(finish_job(j), 1, "run the same command again").err, "resuming");

    assert_exit(sample(ON(2), "sampler", "resumed", "--num 1001 --batch 97"), 0, "resuming after");
    expect_same_samples("resumed", "whole", SAMPLES, 1e-4); /* other batches round differently */
    assert_int_equal(size_of(spool), -1);
}

static void write_program(const char *name, const char *body)
{
    assert_int_equal(chmod(scratch_text(name, text_of("#!/bin/sh\n%s\n", body)), 0700), 0);
}

/* The job script of docs/training.md, among stand-ins for Slurm's programs. That for srun keeps
 * the script's --resume, if it has one, and trains the tiny model. */
static job start_slurm_script(const char *run, const char *flags)
{
    const char *script = strstr(file_contents("docs/training.md", NULL), "#!/bin/bash\n#SBATCH");
    require(script && strstr(script, "```"), "docs/training.md has no job script");
    script = scratch_file("job.sbatch", script, (size_t)(strstr(script, "```") - script));
    write_program("srun", text_of("echo $$ >\"$0.pid\"\n"
                                  "case \"$*\" in *' --resume'*) resume=--resume ;; esac\n"
                                  "exec '%s' train '%s' --out '%s' --device cpu $resume %s",
                                  built("uaflow"), tiny_config(), scratch_path(run), flags));
    write_program("scancel", "[ \"$*\" = '--signal=USR1 7' ] && "
                             "kill -USR1 \"$(cat \"${0%/*}/srun.pid\")\"");
    write_program("scontrol", "echo scontrol \"$@\"");
    return start_job((job){.ranks = 1,
                           .program = "bash",
                           .environment = text_of("SLURM_JOB_ID=7 'PATH=%s:%s'", scratch_path(""),
                                                  getenv("PATH"))},
                     text_of("'%s'", script));
}

static void the_slurm_script_requeues_only_when_time_runs_out(void **state)
{
    (void)state;
    const job j = start_slurm_script("queued", "--set train.steps=1000000");
    await_size(j, in_run("queued", "metrics.jsonl"), 1);
    signal_rank(j, 0, SIGUSR1);
    assert_string_equal(assert_exit(finish_job(j), 0, "with a checkpoint").out,
                        "scontrol requeue 7\n");
    const char *to_the_end = text_of("--set train.steps=%d", steps_beyond("queued"));
    const command last = finish_job(start_slurm_script("queued", to_the_end));
    assert_string_equal(assert_exit(last, 0, "resuming from").out, "");
    const command failed = finish_job(start_slurm_script("unqueued", "--set train.lr=1e30"));
    assert_string_equal(assert_exit(failed, 1, "is not finite").out, "");
}

/* $UAFLOW_PYTHON names a Python that has tensorboard. */
static void tensorboard_reads_a_killed_and_resumed_run(void **state)
{
    (void)state;
    const char *python = getenv("UAFLOW_PYTHON");
    skip_if_sanitized();
    if (!python)
        skip_because("UAFLOW_PYTHON names no Python");
    const char *flags = "--set train.checkpoint_every=3 --set train.preview_every=6";
    kill_repeatedly(1, "watched", flags, 7);
    const int steps = steps_beyond("watched") + 6;
    assert_done(train(ON(2), "watched", text_of("--resume --set train.steps=%d %s", steps, flags)));
    const char *said = assert_done(run_command("'%s' tests/io/read_tensorboard.py '%s'", python,
                                               scratch_path("watched")))
                           .out;
    assert_contains(said, text_of("%d values of 8 scalars agree", 8 * steps));
    assert_null(strstr(said, "; 0 images"));
    print_message("%s", said);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(one_rank_survives_kills),
        cmocka_unit_test(several_ranks_survive_kills),
        cmocka_unit_test(signals_checkpoint_and_stop),
        cmocka_unit_test(a_signal_to_one_rank_or_the_launcher_stops_all),
        cmocka_unit_test(damaged_checkpoints_are_named_and_passed_over),
        cmocka_unit_test(a_resume_says_what_changed),
        cmocka_unit_test(two_runs_cannot_share_a_folder),
        cmocka_unit_test(sampling_resumes_on_other_ranks_and_batches),
        cmocka_unit_test(the_slurm_script_requeues_only_when_time_runs_out),
        cmocka_unit_test(tensorboard_reads_a_killed_and_resumed_run),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
