/* Which checkpoints a run's folder keeps. */
#include <dlfcn.h>

#include "tests/support/command.h"
#include "train/folder.h"

static int listings;

/* It takes the place of the C library's, to count. */
void *opendir(const char *name);
void *opendir(const char *name)
{
    void *(*theirs)(const char *);
    *(void **)&theirs = dlsym(RTLD_NEXT, "opendir");
    listings++;
    return theirs(name);
}

static ua_run_folder *folder_with(const char *name, int steps)
{
    ua_error error;
    ua_run_folder *folder = scratch(1, sizeof *folder);
    assert_ok(ua_run_folder_name(folder, scratch_path(name), &error));
    assert_ok(ua_folder_create(folder->checkpoints.text, &error));
    for (int step = 1; step <= steps; step++)
        scratch_text(text_of("%s/checkpoints/step-%08d.safetensors", name, step), "");
    return folder;
}

static void the_folder_is_not_listed_for_each_checkpoint(void **state)
{
    (void)state;
    ua_error error;
    const ua_run_folder *folder = folder_with("many", 40);
    listings = 0;
    assert_ok(ua_run_folder_prune(folder, 2, &error));
    assert_in_range(listings, 1, 2);
    assert_string_equal(folder_listing(folder->checkpoints.text),
                        "step-00000039.safetensors step-00000040.safetensors");
}

static void other_files_cost_no_checkpoint_its_place(void **state)
{
    (void)state;
    ua_error error;
    const ua_run_folder *folder = folder_with("mixed", 3);
    static const char *const others[] = {"step-3.safetensors", "step-00000009.damaged",
                                         "step-00000008.safetensors.partial", "notes"};
    for (int i = 0; i < UA_COUNT(others); i++)
        scratch_text(text_of("mixed/checkpoints/%s", others[i]), "");
    assert_ok(ua_run_folder_prune(folder, 1, &error));
    assert_string_equal(folder_listing(folder->checkpoints.text),
                        "notes step-00000003.safetensors step-00000009.damaged step-3.safetensors");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_folder_is_not_listed_for_each_checkpoint),
        cmocka_unit_test(other_files_cost_no_checkpoint_its_place),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
