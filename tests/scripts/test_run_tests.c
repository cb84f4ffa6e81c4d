/* How scripts/run-tests.sh counts. With PLANTED set, this program is the one that it runs. */
#include <limits.h>
#include <stdlib.h>
#include <unistd.h>

#include "core/file.h"
#include "tests/support/command.h"

static char self[PATH_MAX];

static void passes(void **state)
{
    assert_null(*state);
}

/* PLANTED is how the test ends, or else the reason of its skip. */
static void planted(void **state)
{
    const char *plant = *state;
    require(strcmp(plant, "fails") != 0, "it was planted");
    if (strcmp(plant, "dies") == 0)
        _exit(3);
    if (strcmp(plant, "leaves") == 0)
        _exit(0);
    if (strcmp(plant, "bare") == 0)
        _skip(__FILE__, __LINE__);
    skip_because(plant);
}

static int run_planted(char *plant)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(passes),
                                       cmocka_unit_test_prestate(planted, plant)};
    return _cmocka_run_group_tests("planted", tests, strcmp(plant, "nothing") == 0 ? 0 : 2, NULL,
                                   NULL);
}

/* The program passes for test_gaussian, which is expected to skip in the sanitised build only. */
static void check(const char *environment, const char *plant, const char *words, const char *totals)
{
    ua_error error;
    const char *program = scratch_path("tests/train/test_gaussian");
    assert_ok(ua_folder_create(scratch_path("tests/train"), &error));
    assert_true(ua_file_exists(program) || symlink(self, program) == 0);
    const command ended =
        run_command("env %s 'PLANTED=%s' scripts/run-tests.sh '%s'", environment, plant, program);
    assert_contains(ended.out, words);
    assert_contains(ended.out, totals);
    assert_string_equal(strstr(ended.out, totals), text_of("%s\n", totals));
    assert_int_equal(ended.status, strstr(totals, " 0 failed") ? 0 : 1);
}

#define IN_CI "UAFLOW_STRICT_SKIPS=1 "
#define SLOW "it is slow under the sanitisers"

static void an_expected_skip_is_printed_with_its_reason(void **state)
{
    (void)state;
    check(IN_CI "SANITIZE=1", SLOW, "test_gaussian planted: " SLOW "\n",
          "1 passed, 0 failed, 1 skipped");
}

static void an_unexpected_skip_fails_ci(void **state)
{
    (void)state;
    const char *totals = "1 passed, 1 failed, 0 skipped";
    check(IN_CI "SANITIZE=0", SLOW, "does not expect: " SLOW, totals);
    check(IN_CI "SANITIZE=1", "it is Monday", "does not expect: it is Monday", totals);
    check(IN_CI "SANITIZE=1", "bare", "does not expect: no reason was given", totals);
}

static void outside_ci_it_is_only_marked(void **state)
{
    (void)state;
    check("UAFLOW_STRICT_SKIPS=0", "it is Monday", "it is Monday (CI would not expect this)",
          "1 passed, 0 failed, 1 skipped");
}

static void a_program_that_fails_dies_or_runs_nothing_is_a_failure(void **state)
{
    (void)state;
    check(IN_CI, "fails", "it was planted", "1 passed, 1 failed, 0 skipped");
    check(IN_CI, "dies", "(exit status 3)", "1 passed, 1 failed, 0 skipped");
    check(IN_CI, "leaves", "(exit status 0)", "1 passed, 1 failed, 0 skipped");
    check(IN_CI, "nothing", "(exit status 0)", "0 passed, 1 failed, 0 skipped");
}

int main(void)
{
    char *plant = getenv("PLANTED");
    if (plant)
        return run_planted(plant);
    if (!realpath("/proc/self/exe", self))
        return 1;
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_expected_skip_is_printed_with_its_reason),
        cmocka_unit_test(an_unexpected_skip_fails_ci),
        cmocka_unit_test(outside_ci_it_is_only_marked),
        cmocka_unit_test(a_program_that_fails_dies_or_runs_nothing_is_a_failure),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
