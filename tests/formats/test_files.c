/* Each release's files are still read, and newer ones are refused. If a test here fails, a promise
 * to users is broken: mend the code, and NEVER make the files again (README.md here). */
#include <hdf5.h>
#include <stdlib.h>
#include <unistd.h>

#include "eval/pusht/simulator.h"
#include "io/npy.h"
#include "tests/formats/same.h"

#define FIRST_RELEASE "0.1.0"
#define CHANGED_AT "@1000000000" /* as in make_files.py */
/* Not the instruction set that made the files, and the same on every machine. */
#define COMPUTE ON_CPU " --isa portable"

static ua_error error;
static const char *releases;

static int find_folders(void **state)
{
    (void)state;
    char path[UA_FILENAME_MAX];
    releases = text_of("%s", realpath("tests/formats/files", path));
    return setenv("UAFLOW_BUILD", realpath(built("."), path), 1);
}

/* The files name each other by relative paths, so the tests work in a copy of their folder. */
static void enter_copy(const char *release)
{
    static int copies;
    const char *copy = scratch_path(text_of("copy-%d", copies++));
    assert_done(run_command("cp -R '%s/%s' '%s'", releases, release, copy));
    assert_int_equal(chdir(copy), 0);
    assert_done(run_command("gzip -dr models"));
    assert_done(run_command("touch -d " CHANGED_AT " models/dit.safetensors plane.npy"));
}

/* A line is what was made; the folder of unfinished work that it goes on from, or "-"; and the
 * command. Unfinished samples and data sets are promised only to the release that began them. */
static void repeat(const char *release, char *line)
{
    const char *out = strsep(&line, " "), *start = strsep(&line, " ");
    const char *got = text_of(AGAIN "%s", out);
    const bool resumes = *start != '-', is_bound = resumes && !ua_starts_with(line, "train");
    if (ua_starts_with(line, "rollout") && !ua_pusht_engine()) {
        print_message("%s is left out: there is no simulator\n", out);
        return;
    }
    assert_ok(ua_folder_create(text_of("%.*s", (int)(strrchr(got, '/') - got), got), &error));
    if (resumes)
        assert_done(run_command("cp -RT %s " AGAIN "finished%s", start, strchr(start, '/')));
    const command done = uaflow("%s --out %s " COMPUTE, line, got);
    if (is_bound && strcmp(release, UA_VERSION) != 0) {
        assert_exit(done, 1, "--overwrite");
        return;
    }
    if (is_bound && strstr(done.err, "another version of HDF5")) {
        print_message("%s is left out: this HDF5 places rows elsewhere\n", out);
        return;
    }
    /* Starting afresh would give the same results, so the command must say that it did not. */
    assert_exit(done, 0, !resumes ? "" : ua_starts_with(line, "prep") ? "going on" : "resuming");
    assert_null(strstr(done.err, "model.path changed"));
    if (strstr(line, "--cache"))
        require(strstr(done.err, "statistics come from") && strstr(done.err, "radii come from"),
                "the cache was not used: %s", done.err);
    same_as_stored(got, out);
}

static void stored_files_give_their_stored_results(void **state)
{
    (void)state;
    char *names = (char *)folder_listing(releases);
    assert_contains(names, FIRST_RELEASE);
    for (const char *release; (release = strsep(&names, " "));) {
        enter_copy(release);
        char *lines = file_contents("commands.txt", NULL);
        require(*lines, "%s has no commands", release);
        while (lines && *lines)
            repeat(release, strsep(&lines, "\n"));
    }
}

static void set_format_attribute(const char *path)
{
    const hid_t file = H5Fopen(path, H5F_ACC_RDWR, H5P_DEFAULT);
    const hid_t attribute = H5Aopen(file, "uaflow.format", H5P_DEFAULT);
    assert_true(H5Awrite(attribute, H5T_NATIVE_INT, &(int){9}) >= 0);
    assert_true(H5Aclose(attribute) >= 0 && H5Fclose(file) >= 0);
}

static void write_newer_statistics(const char *path)
{
    ua_npy *file;
    assert_ok(ua_npy_create(path, &file, &error));
    assert_ok(ua_npy_put(file, "mu", UA_SHAPE(1), UA_AS_F64, &(double){0}, &error));
    assert_ok(ua_npy_put(file, "uaflow_format", UA_SHAPE(1), UA_AS_I32, &(int32_t){9}, &error));
    assert_ok(ua_npy_commit(file, &error));
    ua_npy_close(file);
}

static void write_bytes(const char *path, const char *bytes, int64_t size)
{
    FILE *file = fopen(path, "wb");
    assert_true(file && fwrite(bytes, (size_t)size, 1, file) == 1 && fclose(file) == 0);
}

/* Gives a file the format 9. `key` is the text before its number, where that is text. */
static void make_newer(const char *path, const char *key)
{
    int64_t size;
    if (!key) {
        (ua_ends_with(path, ".npz") ? write_newer_statistics : set_format_attribute)(path);
        return;
    }
    char *bytes = file_contents(path, &size), *at = memmem(bytes, (size_t)size, key, strlen(key));
    require(at && at[strlen(key)] == '1', "%s has no %s1", path, key);
    at[strlen(key)] = '9';
    write_bytes(path, bytes, size);
}

#define IN_TENSORS "uaflow.format\":\""
#define IN_LINES "format: "
#define MODEL "models/dit.safetensors"
#define SAMPLES "samples/dit/samples.h5"
#define RESUME "train unfinished/one-rank/config.yaml --resume --out unfinished/one-rank"
#define EXPERIMENT "experiment experiment.yaml --runs shared --out reports/experiment"

static const struct {
    const char *path, *key, *command;
} newer_files[] = {
    {MODEL, IN_TENSORS, "sample " MODEL " --out new"},
    {MODEL, IN_TENSORS, "calibrate " MODEL " --data dataset/images.h5 --save --out new"},
    {"models/calibrated.safetensors", "calibration.format\":\"",
     "sample models/calibrated.safetensors --interval 0.8 --out new"},
    {"models/calibrated.safetensors", "calibration.format\":\"",
     "calibrate models/calibrated.safetensors --data dataset/images.h5 --num 12 --save "
     "--overwrite --out new"},
    {"models/dit.laplace.safetensors", IN_TENSORS, "sample " MODEL " --method bayesdiff --out new"},
    {"unfinished/one-rank/checkpoints/step-00000003.safetensors", IN_TENSORS, RESUME},
    {"unfinished/one-rank/config.yaml", IN_LINES,
     "train unfinished/one-rank/config.yaml --out new"},
    {"unfinished/one-rank/config.yaml", IN_LINES,
     "train finished/one-rank/config.yaml --resume --out unfinished/one-rank"},
    {"dataset/images.h5", NULL, "prepare dataset/images.h5 --out new.h5"},
    {"dataset/images.h5", NULL, "eval " SAMPLES " --reference dataset/images.h5 --out new"},
    {"dataset/latents.h5", NULL, "train finished/two-ranks/config.yaml --out new"},
    {SAMPLES, NULL, "eval " SAMPLES " --reference dataset/images.h5 --out new"},
    {SAMPLES, NULL, "sample " MODEL " --noise " SAMPLES " --out new"},
    {"samples/resmlp/samples.h5", NULL, "eval samples/resmlp/samples.h5 --out new"},
    {"samples/resmlp/samples.h5", NULL,
     "sample models/resmlp.safetensors --condition samples/resmlp/samples.h5 --out new"},
    {"velocities/dit.h5", NULL, "prepare velocities/dit.h5 --array u --out new.h5"},
    {"reports/images/statistics.npz", NULL,
     "eval " SAMPLES " --reference reports/images/statistics.npz --out new"},
    {"unfinished/samples/samples.unfinished", IN_LINES,
     "sample " MODEL " --out unfinished/samples"},
    {"unfinished/dataset/plane.h5.progress", NULL,
     "prepare plane.npy --out unfinished/dataset/plane.h5"},
    {"experiment.yaml", IN_LINES, EXPERIMENT},
    {"reports/experiment/report.yaml", IN_LINES, EXPERIMENT},
    {"shared/eval-e230352208f3668b/run.yaml", IN_LINES, EXPERIMENT},
};

/* Of every file under the working folder. */
static const char *checksums(void)
{
    return assert_done(run_command("sh -c 'find . -type f -exec cksum {} + | sort'")).out;
}

static void newer_files_are_refused_by_name_and_nothing_changes(void **state)
{
    (void)state;
    enter_copy(FIRST_RELEASE);
    const char *before = checksums();
    for (int i = 0; i < UA_COUNT(newer_files); i++) {
        int64_t size;
        const char *path = newer_files[i].path, *sound = file_contents(path, &size);
        make_newer(path, newer_files[i].key);
        const char *newer = scratch_path("newer");
        assert_done(run_command("cp %s '%s'", path, newer));
        const command done = uaflow("%s " COMPUTE, newer_files[i].command);
        require((done.status == 1 || done.status == 2) && strstr(done.err, path) &&
                    (strstr(done.err, "format 9") || strstr(done.err, "newer uaflow")),
                "%s\ngave %d and: %s", done.line, done.status, done.err);
        require(same_contents(path, newer), "%s was changed", path);
        write_bytes(path, sound, size);
        assert_done(run_command("touch -d " CHANGED_AT " %s", path));
        require(strcmp(checksums(), before) == 0, "%s changed a file", done.line);
    }
}

/* uaflow never reads these, so it keeps them whatever their version. */
static void reports_are_not_replaced_unasked(void **state)
{
    (void)state;
    const char *const commands[] = {
        "eval " SAMPLES " --reference dataset/images.h5 --out reports/images",
        "eval samples/resmlp/samples.h5 --out reports/forecast",
        "calibrate " MODEL " --data dataset/images.h5 --num 12 --out reports/calibration",
        "rollout models/policy.safetensors --out reports/rollout",
        "rollout demos.zarr --out reports/replay"};
    enter_copy(FIRST_RELEASE);
    const char *before = checksums();
    for (int i = 0; i < UA_COUNT(commands) - (ua_pusht_engine() ? 0 : 2); i++)
        assert_exit(uaflow("%s " COMPUTE, commands[i]), 1, "--overwrite");
    assert_string_equal(checksums(), before);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(stored_files_give_their_stored_results),
        cmocka_unit_test(newer_files_are_refused_by_name_and_nothing_changes),
        cmocka_unit_test(reports_are_not_replaced_unasked),
    };
    return cmocka_run_group_tests(tests, find_folders, NULL);
}
