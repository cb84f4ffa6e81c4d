/* `uaflow gpu-report` at its small size. nvidia-smi and python3 are mocks that misbehave. */
#include <stdlib.h>
#include <sys/stat.h>

#include "core/file.h"
#include "tests/support/command.h"

#define PROGRAM built("emulated/uaflow")

static void write_mock(const char *name, const char *script)
{
    assert_int_equal(chmod(scratch_text(name, text_of("#!/bin/sh\n%s\n", script)), 0700), 0);
}

static command report(const char *out, const char *flags)
{
    if (strstr(assert_done(run_command("'%s' --version", PROGRAM)).out, "without cuDNN"))
        skip_because("cuDNN is not built in");
    const char *temporary = scratch_path("temporary");
    mkdir(temporary, 0700);
    /* The program looks for benchmarks/peer near itself, and a build's folder may be anywhere. */
    const char *program = scratch_path("bin/uaflow");
    assert_done(run_command("install -D '%s' '%s'", PROGRAM, program));
    assert_done(run_command("ln -sfnr benchmarks '%s'", scratch_path("benchmarks")));
    const command ended =
        run_command("'PATH=%s:%s' 'TMPDIR=%s' '%s' gpu-report --small --out '%s' %s",
                    scratch_path(""), getenv("PATH"), temporary, program, scratch_path(out), flags);
    assert_string_equal(folder_listing(temporary), "");
    return ended;
}

static void without_a_gpu_it_says_so(void **state)
{
    (void)state;
    assert_exit(run_command("CUDA_VISIBLE_DEVICES= '%s' gpu-report --out '%s'", built("uaflow"),
                            scratch_path("none.txt")),
                1, "there is no GPU");
    assert_false(ua_file_exists(scratch_path("none.txt")));
}

static void a_hang_a_crash_and_a_lack_of_memory_lose_nothing_else(void **state)
{
    (void)state;
    write_mock("nvidia-smi", "printf 'before the \\033hang\\n'; sleep 1000");
    write_mock("python3", "case $* in\n"
                          "*peer.versions) test -e peer/versions.py && echo PyTorch 0.0 ;;\n"
                          "*'tiny-dit --works train --precisions bf16'*) kill -KILL $$ ;;\n"
                          "*'--batches 2') echo CUDA out of memory; exit 1 ;;\n"
                          "esac");
    assert_exit(report("report.txt", "--seconds 150"), 1, "1 of 20 parts failed");
    const char *const parts[] = {"\ncuda: ",
                                 "\nGPU 0",
                                 "\nPyTorch 0.0\n",
                                 "== nvidia-smi: unavailable: out of time",
                                 "\nbefore the ?hang\n",
                                 "== training and sampling against the CPU: ok",
                                 "== tiny DiT-B/2 training, bf16: ok at batch 2",
                                 "== tiny ADM sampling, f32: ok at batch 2",
                                 " samples/s, ",
                                 "\n  attention ",
                                 "== tiny DiT-B/2 training, bf16, beside PyTorch: FAILED: Killed",
                                 "== tiny ADM sampling, f32, beside PyTorch: FAILED at batch 2",
                                 "== tiny ADM sampling, f32, beside PyTorch: ok at batch 1",
                                 "\n== summary\n"};
    const char *text = file_contents(scratch_path("report.txt"), NULL);
    for (int i = 0; i < UA_COUNT(parts); i++)
        assert_contains(text, parts[i]);
    assert_exit(report("report.txt", ""), 1, "--overwrite");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(without_a_gpu_it_says_so),
        cmocka_unit_test(a_hang_a_crash_and_a_lack_of_memory_lose_nothing_else),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
