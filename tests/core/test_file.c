#include <signal.h>
#include <sys/resource.h>

#include "io/hdf5/hdf5.h"
#include "tests/io/mutations.h"

static ua_error error;

static void folders_are_made_with_their_parents(void **state)
{
    (void)state;
    ua_filename path;
    assert_ok(ua_filename_join(&path, scratch_path("a b/"), "größe/c", &error));
    assert_string_equal(path.text, scratch_path("a b/größe/c"));
    assert_false(ua_file_exists(path.text));
    assert_ok(ua_folder_create(path.text, &error));
    assert_ok(ua_folder_create(path.text, &error));
    assert_true(ua_file_exists(path.text));
    assert_refused(ua_folder_create(text_of("%s/d", scratch_text("plain", "")), &error),
                   "is a file");
    assert_refused(ua_filename_join(&path, text_of("%4095s", ""), "x", &error), "at most 4095");
}

static void reading_names_what_is_wrong(void **state)
{
    (void)state;
    ua_arena arena = {0};
    char *bytes;
    int64_t size;
    const char *path = scratch_text("five", "12345");
    assert_ok(ua_file_read(path, 5, &arena, &bytes, &size, &error));
    assert_string_equal(bytes, "12345");
    assert_refused(ua_file_read(path, 4, &arena, &bytes, &size, &error), "five: too large");
    assert_refused(ua_file_read(scratch_path("no"), 4, &arena, &bytes, &size, &error),
                   "no: cannot open");
    assert_refused(ua_file_read(scratch_path(""), 4, &arena, &bytes, &size, &error), "a folder");
    ua_arena_release(&arena);
}

static void a_draft_replaces_its_target_only_on_commit(void **state)
{
    (void)state;
    const char *path = scratch_text("target", "old");
    const char *stale = scratch_text("target.partial", "left by a killed writer");
    ua_draft draft, rival;
    assert_ok(ua_draft_open(&draft, path, &error));
    fputs("new", draft.stream);
    fflush(draft.stream);
    assert_refused(ua_draft_open(&rival, path, &error), "another process is writing");
    ua_draft_discard(&rival);
    assert_string_equal(contents_of(path).bytes, "old");
    assert_ok(ua_draft_commit(&draft, &error));
    assert_string_equal(contents_of(path).bytes, "new");

    assert_ok(ua_draft_open(&draft, path, &error));
    fputs("dropped", draft.stream);
    ua_draft_discard(&draft);
    assert_string_equal(contents_of(path).bytes, "new");
    assert_false(ua_file_exists(stale));
}

/* A limit on the size of files stands in for a full disk. */
static void a_failed_write_keeps_the_old_file(void **state)
{
    (void)state;
    enum { LIMIT = 100000 };
    const char *path = scratch_text("kept", "old");
    struct rlimit usual;
    getrlimit(RLIMIT_FSIZE, &usual);
    signal(SIGXFSZ, SIG_IGN);
    ua_draft draft;
    assert_ok(ua_draft_open(&draft, path, &error));
    setrlimit(RLIMIT_FSIZE, &(struct rlimit){LIMIT, usual.rlim_max});
    fwrite(scratch(LIMIT, 2), 2, LIMIT, draft.stream);
    ua_status plain = ua_draft_commit(&draft, &error);

    ua_error hdf5_error;
    ua_h5 *file;
    ua_status hdf5 = ua_h5_create(path, &file, &hdf5_error);
    if (hdf5 == UA_OK)
        hdf5 = ua_h5_add(file, "x", UA_SHAPE(LIMIT), UA_F32, &hdf5_error);
    ua_h5_close(file);
    setrlimit(RLIMIT_FSIZE, &usual);

    assert_refused(plain, "kept: cannot write: File too large");
    error = hdf5_error;
    assert_refused(hdf5, "kept: cannot");
    assert_string_equal(contents_of(path).bytes, "old");
    assert_false(ua_file_exists(draft.temporary.text));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(folders_are_made_with_their_parents),
        cmocka_unit_test(reading_names_what_is_wrong),
        cmocka_unit_test(a_draft_replaces_its_target_only_on_commit),
        cmocka_unit_test(a_failed_write_keeps_the_old_file),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
