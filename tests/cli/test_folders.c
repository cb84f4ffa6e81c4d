/* The commands that take a folder or an archive in place of a prepared file give what they give for
 * that file. */
#include <math.h>

#include "io/arrays/arrays.h"
#include "tests/data/trees.h"
#include "tests/ranks/jobs.h"

#define FILES                                                                                      \
    "train/cat/1.png train/cat/2.png train/cat/3.png train/dog/1.png train/dog/2.png "             \
    "train/dog/3.png val/cat/1.png val/dog/1.png val/dog/2.png val/dog/3.png"

static int set_up(void **state)
{
    (void)state;
    put_pictures("pets", FILES);
    put_text("pets/train/cat/0.png", "broken");
    pack("pets.tgz", "pets", "pets/", FILES " train/cat/0.png");
    put_text("tiny.yaml", "model: {width: 16, depth: 1, heads: 2, patch: 2}\n"
                          "train: {steps: 4, batch: 4, loss: nll}\ndata.flip: true\n");
    for (int val = 0; val < 2; val++)
        assert_done(uaflow("prepare '%s' --out '%s' --split %s " ON_CPU, scratch_path("pets"),
                           scratch_path(val ? "val.h5" : "train.h5"), val ? "val" : "train"));
    return 0;
}

static const char *training(const char *data, const char *out, const char *flags)
{
    return text_of("train '%s' --set 'data.path=%s' --out '%s' " ON_CPU " %s",
                   scratch_path("tiny.yaml"), scratch_path(data), scratch_path(out), flags);
}

static command train_on(const char *data, const char *out, const char *flags)
{
    return uaflow("%s", training(data, out, flags));
}

static const char *model_in(const char *run)
{
    return scratch_path(text_of("%s/model.safetensors", run));
}

static void assert_same_weights(const char *run, const char *other, double tolerance)
{
    const stored_array a = read_tensors(model_in(run), ""), b = read_tensors(model_in(other), "");
    assert_int_equal(a.count, b.count);
    assert_close(a.values, b.values, a.count, tolerance);
}

static void training_is_that_on_the_prepared_file(void **state)
{
    (void)state;
    assert_done(train_on("train.h5", "prepared", ""));
    assert_exit(train_on("pets", "folder", "--quiet"), 0, "cat/0.png");
    assert_same_weights("prepared", "folder", 0);
    assert_contains(assert_done(uaflow("info '%s'", model_in("folder"))).out, "dog");
    assert_exit(train_on("pets.tgz", "resumed", "--set train.steps=2"), 0,
                "reading the split train");
    assert_done(train_on("pets.tgz", "resumed", "--resume"));
    assert_same_weights("prepared", "resumed", 0);
    assert_exit(train_on("train.h5", "sized", "--set data.size=2"), 1, "data.size is for a folder");
}

static void cached_moments_are_drawn_from(void **state)
{
    (void)state;
    float *values = random_floats(1, 8L * 6 * 6, 1);
    for (int i = 0; i < 8 * 6 * 6; i++)
        values[i] = fabsf(values[i]);
    for (int i = 0; i < 3; i++)
        put_array(text_of("vae-sd/img-mean-std-%d.npy", i), UA_SHAPE(8, 6, 6), values);
    assert_done(uaflow("prepare '%s' --out '%s' " ON_CPU, scratch_path("vae-sd"),
                       scratch_path("moments.h5")));
    assert_done(train_on("moments.h5", "of-file", "--set data.flip=false"));
    assert_done(train_on("vae-sd", "of-files", "--set data.flip=false"));
    assert_same_weights("of-file", "of-files", 0);
    assert_contains(assert_done(uaflow("info '%s'", model_in("of-files"))).out, "[4, 6, 6]");
}

static void a_resume_notices_another_picture(void **state)
{
    (void)state;
    put_pictures("changing", "a.png b.png c.png d.png");
    assert_done(train_on("changing", "changed", "--set train.steps=2"));
    put_text("changing/README.txt", "no sample");
    assert_null(
        strstr(assert_done(train_on("changing", "changed", "--resume --set train.steps=3")).err,
               "warning"));
    put_picture("changing/c.png", 4, 4, 200);
    assert_exit(train_on("changing", "changed", "--resume"), 0, "differs from the data");
}

static void ranks_read_the_same_rows(void **state)
{
    (void)state;
    const char *said = assert_done(run_command("%s '%s' %s", mpirun(2), built("uaflow"),
                                               training("pets.tgz", "two", "")))
                           .err;
    assert_contains(said, "skipped");
    assert_null(strstr(strstr(said, "skipped") + 1, "skipped"));
    assert_same_weights("prepared", "two", 1e-4); /* the order of the gradients' sums */
}

static void a_model_gives_the_size_and_the_channels(void **state)
{
    (void)state;
    put_picture("mixed/a.png", 9, 6, 51);
    put_picture("mixed/b.png", 6, 7, 255);
    assert_exit(train_on("mixed", "unsized", ""), 2, "data.size");
    assert_done(train_on("mixed", "grey", "--set data.size=2 --set data.grey=true"));
    assert_done(train_on("mixed", "tuned", text_of("--init '%s'", model_in("grey"))));
    assert_done(uaflow("prepare '%s' --size 2 --grey --out '%s' " ON_CPU, scratch_path("mixed"),
                       scratch_path("mixed.h5")));
    for (int i = 0; i < 2; i++)
        assert_done(uaflow("sample '%s' --data '%s' --start 0.5 --steps 2 --out '%s' " ON_CPU,
                           model_in("grey"), scratch_path(i ? "mixed" : "mixed.h5"),
                           scratch_path(i ? "from-folder" : "from-file")));
    const char *samples = scratch_path("from-folder/samples.h5");
    assert_true(ua_shape_equal(read_array(samples, "x").shape, UA_SHAPE(2, 1, 2, 2)));
    assert_arrays_close(samples, "x", scratch_path("from-file/samples.h5"), "x", 0);
}

/* For the samples and then the reference: the number of features, and the mean level of the first.
 */
static const char *evaluate(const char *samples, const char *reference, const char *flags)
{
    assert_done(uaflow("eval '%s' --reference '%s' --neighbours 1 --save-statistics --overwrite "
                       "--out '%s' " ON_CPU " %s",
                       scratch_path(samples), scratch_path(reference), scratch_path("eval"),
                       flags));
    const char *found = "";
    for (int i = 0; i < 2; i++) {
        ua_error error;
        ua_arrays *file;
        ua_array_info mu;
        float first;
        assert_ok(ua_arrays_open(
            scratch_path(i ? "eval/reference_statistics.npz" : "eval/statistics.npz"), &file,
            &error));
        assert_ok(ua_arrays_describe(file, "mu", &mu, &error));
        assert_ok(ua_arrays_read(file, "mu", 0, 1, UA_AS_F32, &first, &error));
        ua_arrays_close(file);
        found =
            text_of("%s%s%.1f ", found, ua_shape_text(mu.shape).text, (double)(first + 1) * 127.5);
    }
    return found;
}

static void evaluation_takes_a_folder_on_either_side(void **state)
{
    (void)state;
    const char *means = "[48]8.5 [48]3.5 "; /* of the levels 7 to 10, and 1 to 6 */
    assert_string_equal(evaluate("val.h5", "pets", ""), means);
    assert_string_equal(evaluate("pets.tgz/val", "train.h5", ""), means);
    assert_string_equal(evaluate("pets/val", "pets.tgz", "--size 2"), "[12]8.5 [12]3.5 ");
    assert_string_equal(evaluate("mixed.h5", "pets", ""), "[4]153.0 [4]3.5 ");
    put_pictures("drawn", "000000.png 000001.png 000001_uncertainty.png");
    assert_string_equal(evaluate("drawn", "train.h5", ""), "[48]1.5 [48]3.5 ");
    assert_exit(uaflow("eval '%s' --reference '%s' --out '%s' " ON_CPU, scratch_path("from-file"),
                       scratch_path("pets"), scratch_path("no")),
                1, "from-file/samples.h5");
}

static void calibration_and_laplace_take_a_split(void **state)
{
    (void)state;
    for (int i = 0; i < 2; i++) {
        const char *data = scratch_path(i ? "pets.tgz/val" : "val.h5");
        assert_done(uaflow("calibrate '%s' --data '%s' --num 2 --times 0.5 --steps 2 --no-save "
                           "--out '%s' " ON_CPU,
                           model_in("prepared"), data, scratch_path(text_of("calibration%d", i))));
        assert_done(uaflow("laplace '%s' --data '%s' --out '%s' " ON_CPU, model_in("prepared"),
                           data, scratch_path(text_of("laplace%d", i))));
    }
    assert_arrays_close(scratch_path("calibration0/reconstructions/t0.5/samples.h5"), "x",
                        scratch_path("calibration1/reconstructions/t0.5/samples.h5"), "x", 0);
    const stored_array fit = read_tensors(scratch_path("laplace0"), "");
    assert_close(read_tensors(scratch_path("laplace1"), "").values, fit.values, fit.count, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(training_is_that_on_the_prepared_file),
        cmocka_unit_test(cached_moments_are_drawn_from),
        cmocka_unit_test(a_resume_notices_another_picture),
        cmocka_unit_test(ranks_read_the_same_rows),
        cmocka_unit_test(a_model_gives_the_size_and_the_channels),
        cmocka_unit_test(evaluation_takes_a_folder_on_either_side),
        cmocka_unit_test(calibration_and_laplace_take_a_split),
    };
    return cmocka_run_group_tests(tests, set_up, NULL);
}
