/* What counts as the same input, and which files a job may replace. */
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "core/file.h"
#include "core/job_files.h"
#include "tests/support/command.h"

static void put_byte(const char *path, int64_t at, char value)
{
    const int descriptor = open(path, O_WRONLY | O_CREAT, 0666);
    assert_int_equal(pwrite(descriptor, &value, 1, at), 1);
    close(descriptor);
}

/* To a date of its own each time, since the clock of files is coarse. */
static void redate(const char *path)
{
    static time_t seconds = 1000;
    const struct timespec dates[] = {{seconds, 0}, {seconds, 0}};
    seconds++;
    assert_int_equal(utimensat(AT_FDCWD, path, dates, 0), 0);
}

static bool is_still(const char *path, ua_identity was)
{
    return ua_identity_equal(ua_identity_of(path), was);
}

static void every_byte_of_a_small_file_counts_and_no_name_or_date(void **state)
{
    (void)state;
    enum { SIZE = 3 * 65536 + 45 };
    const char *path = scratch_file("small", scratch(SIZE, 1), SIZE);
    const ua_identity identity = ua_identity_of(path);
    const char *copy = scratch_file("copy", scratch(SIZE, 1), SIZE);
    redate(copy);
    assert_true(is_still(copy, identity));
    const int64_t places[] = {0, 9, 31, 65535, 65536, 100001, SIZE - 14, SIZE - 1};
    for (int i = 0; i < UA_COUNT(places); i++) {
        put_byte(path, places[i], 1);
        assert_false(is_still(path, identity));
        put_byte(path, places[i], 0);
    }
    assert_true(is_still(path, identity));
    put_byte(path, SIZE, 0);
    assert_false(is_still(path, identity));
}

static void count_warning(void *count, const char *message)
{
    assert_contains(message, "too large to compare whole");
    ++*(int *)count;
}

/* A sparse file, whose pieces start 4 MiB apart. */
static void a_large_file_is_sampled_and_a_new_date_gets_one_warning(void **state)
{
    (void)state;
    const int64_t stride = 4 << 20, size = 255 * stride + 65536;
    const char *path = scratch_path("large");
    put_byte(path, size - 1, 0);
    const ua_identity identity = ua_identity_of(path);
    const int64_t seen[] = {0, 100 * stride + 65535, size - 1};
    for (int i = 0; i < UA_COUNT(seen); i++) {
        put_byte(path, seen[i], 1);
        assert_false(is_still(path, identity));
        put_byte(path, seen[i], 0);
    }
    ua_error error;
    ua_input input;
    ua_job_files files;
    int warnings = 0;
    ua_job_files_begin(&files, (ua_warnings){count_warning, &warnings});
    assert_ok(ua_input_open(&input, path, &error));
    assert_ok(ua_input_keep(&input, &error));
    for (int i = 0; i < 2; i++) {
        put_byte(path, 100 * stride + 65536, 1);
        redate(path);
        assert_ok(ua_input_check(&input, &error));
    }
    assert_int_equal(warnings, 1);
    ua_input_close(&input);
    ua_job_files_end(&files);
}

static ua_identity folder_of(const char *name, const char *member, const char *text)
{
    ua_error error;
    assert_ok(ua_folder_create(scratch_path(text_of("%s/inner", name)), &error));
    assert_int_equal(symlink("..", scratch_path(text_of("%s/inner/circle", name))), 0);
    scratch_text(text_of("%s/inner/%s", name, member), text);
    scratch_text(text_of("%s/.DS_Store", name), name);
    return ua_identity_of(scratch_path(name));
}

static void a_folder_is_its_files_names_and_contents(void **state)
{
    (void)state;
    const ua_identity first = folder_of("first", ".zarray", "abc");
    assert_int_equal(first.bytes, 3);
    assert_true(ua_identity_equal(first, folder_of("twin", ".zarray", "abc")));
    assert_false(ua_identity_equal(first, folder_of("edited", ".zarray", "abd")));
    assert_false(ua_identity_equal(first, folder_of("renamed", "0.0", "abc")));
}

static ua_status write_text(const char *path, const char *text, ua_error *error)
{
    ua_draft draft;
    UA_TRY(ua_draft_open(&draft, path, error));
    fputs(text, draft.stream);
    return ua_draft_commit(&draft, error);
}

static void read_once(const char *path)
{
    ua_error error;
    ua_input input;
    assert_ok(ua_input_open(&input, path, &error));
    ua_input_close(&input);
}

static void an_input_is_safe_by_any_name_until_its_job_ends(void **state)
{
    (void)state;
    ua_error error;
    ua_job_files files;
    const char *path = scratch_text("input.partial", "mine");
    assert_int_equal(link(path, scratch_path("hard")), 0);
    assert_int_equal(symlink(path, scratch_path("soft")), 0);
    ua_job_files_begin(&files, (ua_warnings){0});
    read_once(scratch_path("soft"));
    const char *const names[] = {"./input.partial", "hard", "soft"};
    for (int i = 0; i < UA_COUNT(names); i++) {
        assert_refused(write_text(scratch_path(names[i]), "lost", &error), "is an input");
        assert_refused(ua_file_remove(scratch_path(names[i]), &error), "is an input");
    }
    assert_refused(write_text(scratch_path("input"), "lost", &error), "is an input");

    ua_draft early;
    assert_ok(ua_draft_open(&early, scratch_text("read later", "mine"), &error));
    read_once(scratch_path("read later"));
    assert_refused(ua_draft_commit(&early, &error), "is an input");
    for (int i = 0; i < 2; i++) {
        assert_ok(write_text(scratch_path("own"), "ours", &error));
        read_once(scratch_path("own"));
    }
    ua_job_files_end(&files);
    assert_string_equal(file_contents(path, NULL), "mine");
    assert_ok(write_text(path, "the next job's", &error));
}

static ua_status write_result(const char *text, bool both, ua_status ending, ua_error *error)
{
    ua_outputs outputs = {0};
    UA_TRY(ua_outputs_open(&outputs, scratch_path("result"), error));
    UA_TRY(ua_outputs_add(&outputs, (const char *[]){"a", "b", NULL}, true, error));
    UA_TRY(write_text(scratch_path("result/a"), text, error));
    UA_TRY(both ? write_text(scratch_path("result/b"), text, error) : UA_OK);
    return ua_outputs_close(&outputs, ending, error);
}

static void the_files_of_a_result_come_together_or_not_at_all(void **state)
{
    (void)state;
    ua_error error;
    assert_int_equal(write_result("failed", true, UA_ERROR_IO, &error), UA_ERROR_IO);
    assert_string_equal(folder_listing(scratch_path("result")), "");
    assert_ok(write_result("old", true, UA_OK, &error));
    assert_int_equal(write_result("failed", false, UA_ERROR_IO, &error), UA_ERROR_IO);
    assert_string_equal(folder_listing(scratch_path("result")), "a b");
    assert_string_equal(file_contents(scratch_path("result/a"), NULL), "old");
    assert_ok(write_result("new", false, UA_OK, &error));
    assert_string_equal(folder_listing(scratch_path("result")), "a");
    assert_string_equal(file_contents(scratch_path("result/a"), NULL), "new");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_byte_of_a_small_file_counts_and_no_name_or_date),
        cmocka_unit_test(a_large_file_is_sampled_and_a_new_date_gets_one_warning),
        cmocka_unit_test(a_folder_is_its_files_names_and_contents),
        cmocka_unit_test(an_input_is_safe_by_any_name_until_its_job_ends),
        cmocka_unit_test(the_files_of_a_result_come_together_or_not_at_all),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
