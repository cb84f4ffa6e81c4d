/* A zipped store gives the episodes that were written. */
#include <zip.h>

#include "data/robot/episodes.h"
#include "data/sources.h"
#include "tests/data/stores.h"
#include "tests/io/mutations.h"

static ua_error error;
static stored_episodes written;

static void add(zip_t *zip, const char *name, contents file, zip_int32_t method)
{
    const zip_int64_t index =
        zip_file_add(zip, name, zip_source_buffer(zip, file.bytes, file.size, 0), 0);
    assert_int_equal(zip_set_file_compression(zip, (zip_uint64_t)index, method, 0), 0);
}

/* `extra` names one more entry, which comes first and holds "{}". */
static const char *zipped(const char *top, zip_int32_t method, const char *extra, bool pictures)
{
    static const char *const keys[] = {"data/state/.zarray",        "data/state/0.0",
                                       "data/action/.zarray",       "data/action/0.0",
                                       "meta/episode_ends/.zarray", "meta/episode_ends/0",
                                       "data/img/.zarray",          "data/img/0.0.0.0"};
    static uint8_t empty[] = "{}";
    const char *path = scratch_path("store.zarr.zip");
    written = scratch_episodes("store");
    zip_t *zip = zip_open(path, ZIP_CREATE | ZIP_TRUNCATE, NULL);
    add(zip, extra, (contents){empty, 2}, method);
    add(zip, text_of("%sdata/.zgroup", top), (contents){empty, 2}, method);
    add(zip, text_of("%s.zgroup", top), (contents){empty, 2}, method);
    for (int i = 0; i < UA_COUNT(keys) - (pictures ? 0 : 2); i++)
        add(zip, text_of("%s%s", top, keys[i]),
            contents_of(text_of("%s/%s", written.path, keys[i])), method);
    assert_int_equal(zip_close(zip), 0);
    return path;
}

/* Whatever is read must be right: a zip has checksums. */
static ua_status read_episodes(const char *path, ua_error *problem)
{
    ua_arena arena = {0};
    ua_episodes set;
    const ua_status status = ua_episodes_read(path, 0, &arena, &set, problem);
    if (status == UA_OK) {
        assert_int_equal(set.starts[1], FIRST_END);
        assert_memory_equal(set.states, written.states, STORED_STEPS * 5 * sizeof(float));
        assert_memory_equal(set.actions, written.actions, STORED_STEPS * 2 * sizeof(float));
    }
    if (status == UA_OK && ua_zarr_store_has(&set.files, "data/img/.zarray")) {
        uint8_t picture[STORED_PIXELS];
        assert_ok(ua_episodes_pictures(&set, UA_SHAPE(STORED_SIDE, STORED_SIDE, 3), 1, 1, picture,
                                       &error));
        for (int i = 0; i < STORED_PIXELS; i++)
            assert_near(picture[i], written.pictures[STORED_PIXELS + i], 0);
    }
    ua_zarr_store_close(&set.files);
    ua_arena_release(&arena);
    return status;
}

static void stored_or_deflated_and_under_any_top_folder(void **state)
{
    (void)state;
    static const char *const tops[] = {"", "store.zarr/", "home/me/store.zarr/"};
    for (int i = 0; i < 2 * UA_COUNT(tops); i++) {
        const char *path =
            zipped(tops[i / 2], i % 2 ? ZIP_CM_DEFLATE : ZIP_CM_STORE, "__MACOSX/._.zgroup", true);
        assert_int_equal(ua_source_of(path), UA_SOURCE_DEMOS);
        assert_ok(read_episodes(path, &error));
    }
}

/* ZipStore cannot replace an entry, so it appends another of the same name. */
static void the_later_of_two_entries_counts(void **state)
{
    (void)state;
    const contents zip = contents_of(zipped("", ZIP_CM_STORE, "data/state/.zarraY", false));
    for (int i = 0; i < 2; i++) /* in its own header, and in the index */
        place_of(zip, "zarraY", 6)[5] = 'y';
    assert_ok(read_episodes(scratch_file("twice.zip", zip.bytes, zip.size), &error));
}

static void several_stores_and_damage_are_refused(void **state)
{
    (void)state;
    assert_refused(read_episodes(zipped("a/", ZIP_CM_STORE, "b/.zgroup", false), &error),
                   "holds several zarr stores");
    const char *path = zipped("", ZIP_CM_STORE, ".zattrs", false);
    const contents zip = contents_of(path);
    place_of(zip, written.actions, 8)[0] ^= 1;
    assert_refused(read_episodes(scratch_file("flipped.zip", zip.bytes, zip.size), &error),
                   "data/action/0.0: damaged");
    check_mutations(path, read_episodes);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(stored_or_deflated_and_under_any_top_folder),
        cmocka_unit_test(the_later_of_two_entries_counts),
        cmocka_unit_test(several_stores_and_damage_are_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
