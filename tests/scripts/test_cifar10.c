/* scripts/cifar10.sh, with a folder for its hub: no wrong file may pass for the model's. */
#include "core/file.h"
#include "tests/support/command.h"

static command run_script(const char *hub)
{
    return run_command("HF_ENDPOINT=file://%s scripts/cifar10.sh %s", scratch_path(hub),
                       scratch_path("run"));
}

static void a_failed_download_says_what_to_do(void **state)
{
    (void)state;
    assert_exit(run_script("nowhere"), 1, "set HF_ENDPOINT");
}

static void a_file_with_another_sum_is_not_kept(void **state)
{
    (void)state;
    ua_error error;
    assert_ok(ua_folder_create(scratch_path("hub/google/ddpm-cifar10-32/resolve/main"), &error));
    scratch_text("hub/google/ddpm-cifar10-32/resolve/main/config.json", "{}");
    assert_exit(run_script("hub"), 1, "config.json is not the file that was expected");
    assert_string_equal(folder_listing(scratch_path("run/ddpm-cifar10-32")), "");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_failed_download_says_what_to_do),
        cmocka_unit_test(a_file_with_another_sum_is_not_kept),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
