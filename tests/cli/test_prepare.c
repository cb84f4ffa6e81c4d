/* uaflow prepare, on each kind of source; and its job, when it is killed. */
#include <sys/wait.h>
#include <unistd.h>

#include "data/prepare/prepare.h"
#include "io/npy.h"
#include "nn/pretrained/vae.h"
#include "tests/data/trees.h"
#include "tests/io/mutations.h"
#include "tests/support/command.h"
#include "tests/support/models.h"

enum { CIFAR = 3 * 32 * 32 };

static command prepare(const char *source, const char *out, const char *flags)
{
    return uaflow("prepare '%s' --out '%s' " ON_CPU " %s", scratch_path(source), scratch_path(out),
                  flags);
}

static void make_folder(const char *name)
{
    ua_error error;
    assert_ok(ua_folder_create(scratch_path(name), &error));
}

static void check_values(const char *out, const char *name, ua_shape shape, const uint8_t *expected)
{
    const stored_array array = read_array(scratch_path(out), name);
    assert_string_equal(ua_shape_text(array.shape).text, ua_shape_text(shape).text);
    for (int64_t i = 0; i < array.count; i++)
        assert_near(array.values[i], expected[i], 0);
}

static uint8_t *counting(int64_t count)
{
    uint8_t *bytes = scratch(count, 1);
    for (int64_t i = 0; i < count; i++)
        bytes[i] = (uint8_t)(i % 251);
    return bytes;
}

/* Two images as Python 2 pickles them, with their bytes in a text. */
static void write_python_batch(const char *name, const uint8_t *pixels, const uint8_t *labels)
{
    static const char before[] =
        "\x80\2}(U\4datacnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\nK\0\x85U\1b\x87R"
        "(K\1K\2M\0\x0c\x86"
        "cnumpy\ndtype\nU\2u1K\0K\1\x87R(K\3U\1|NNNJ\xff\xff\xff\xffJ\xff\xff\xff\xffK\0tb"
        "\x89T\0\x18\0\0";
    FILE *file = fopen(scratch_path(name), "wb");
    require(file, "cannot write %s", name);
    fwrite(before, 1, sizeof before - 1, file);
    fwrite(pixels, 2, CIFAR, file);
    fprintf(file, "tbU\6labels](K%cK%ceu.", labels[0], labels[1]);
    fclose(file);
}

static void cifar_reads_the_same_in_both_forms(void **state)
{
    (void)state;
    const uint8_t *pixels = counting(10L * CIFAR), labels[] = {9, 0, 3, 3, 1, 8, 2, 7, 4, 5};
    uint8_t records[2][1 + CIFAR];
    make_folder("binary");
    make_folder("python/cifar-10-batches-py");
    for (int64_t i = 0; i < 10; i++) {
        records[i % 2][0] = labels[i];
        memcpy(records[i % 2] + 1, pixels + i * CIFAR, CIFAR);
        if (i % 2 == 0)
            continue;
        const int batch = (int)i / 2 + 1;
        scratch_file(text_of("binary/data_batch_%d.bin", batch), records, sizeof records);
        write_python_batch(text_of("python/cifar-10-batches-py/data_batch_%d", batch),
                           pixels + (i - 1) * CIFAR, labels + i - 1);
    }
    for (int i = 0; i < 2; i++) {
        assert_done(prepare(i == 0 ? "binary" : "python", "cifar.h5", "--overwrite"));
        check_values("cifar.h5", "x", UA_SHAPE(10, 3, 32, 32), pixels);
        check_values("cifar.h5", "y", UA_SHAPE(10), labels);
    }
    assert_string_equal(read_attribute(scratch_path("cifar.h5"), "/", "uaflow.format"), "1");
    assert_exit(prepare("binary", "cifar.h5", ""), 1, "cifar.h5 already exists");
    scratch_file("binary/test_batch.bin", records, sizeof records);
    assert_done(prepare("binary", "test.h5", "--split test"));
    check_values("test.h5", "y", UA_SHAPE(2), labels + 8);
    scratch_file("binary/data_batch_4.bin", records, sizeof records - 1);
    assert_exit(prepare("binary", "cut.h5", ""), 1, "data_batch_4.bin: cut short");
}

static void idx_finds_its_labels(void **state)
{
    (void)state;
    make_folder("mnist");
    scratch_file("mnist/train-images-idx3-ubyte", "\0\0\x08\3\0\0\0\2\0\0\0\1\0\0\0\3abcdef", 22);
    scratch_file("mnist/train-labels-idx1-ubyte", "\0\0\x08\1\0\0\0\2\7\4", 10);
    assert_done(prepare("mnist", "mnist.h5", ""));
    check_values("mnist.h5", "x", UA_SHAPE(2, 1, 1, 3), (const uint8_t *)"abcdef");
    check_values("mnist.h5", "y", UA_SHAPE(2), (const uint8_t[]){7, 4});
    assert_exit(prepare("mnist", "other.h5", "--labels tests/io/files/plain.npy"), 1,
                "expected one label for each of 2 rows");
}

static void a_newer_data_set_is_refused(void **state)
{
    (void)state;
    ua_error error;
    ua_h5 *file;
    ua_settings stamp = settings_of("uaflow.", "kind=dataset format=2");
    assert_ok(ua_h5_create(scratch_path("newer.h5"), &file, &error));
    assert_ok(ua_h5_add(file, "x", UA_SHAPE(2, 2), UA_F32, &error));
    assert_ok(ua_h5_write_attributes(file, "/", &stamp, &error));
    assert_ok(ua_h5_commit(file, &error));
    ua_h5_close(file);
    ua_settings_release(&stamp);
    assert_exit(prepare("newer.h5", "older.h5", ""), 1, "format 2, from a newer uaflow");
}

static void write_npy(const char *name, ua_shape shape, ua_element_kind type, const void *values)
{
    ua_error error;
    ua_npy *file;
    assert_ok(ua_npy_create(scratch_path(name), &file, &error));
    assert_ok(ua_npy_add(file, "arr_0", shape, type, &error));
    assert_ok(ua_npy_write(file, shape.dim[0], values, &error));
    assert_ok(ua_npy_commit(file, &error));
    ua_npy_close(file);
}

static void arrays_get_their_channels_first_and_their_range_checked(void **state)
{
    (void)state;
    enum { AREA = 5 * 6, COUNT = 2 * AREA * 3 };
    const uint8_t *last = counting(COUNT);
    uint8_t first[COUNT];
    double unit[COUNT];
    for (int i = 0; i < COUNT; i++) {
        first[i / (3 * AREA) * 3 * AREA + i % 3 * AREA + i / 3 % AREA] = last[i];
        unit[i] = last[i] / 255.0;
    }
    write_npy("last.npz", UA_SHAPE(2, 5, 6, 3), UA_AS_U8, last);
    write_npy("unit.npy", UA_SHAPE(2, 3 * AREA), UA_AS_F64, unit);
    assert_done(prepare("last.npz", "last.h5", ""));
    check_values("last.h5", "x", UA_SHAPE(2, 3, 5, 6), first);
    assert_done(prepare("last.npz", "kept.h5", "--channels first"));
    check_values("kept.h5", "x", UA_SHAPE(2, 5, 6, 3), last);
    assert_done(prepare("unit.npy", "unit.h5", "--shape 5,6,3 --white 1"));
    check_values("unit.h5", "x", UA_SHAPE(2, 3, 5, 6), first);
    assert_exit(prepare("unit.npy", "real.h5", "--shape 5,6,3"), 0, "pass --white 1");
    assert_near(read_array(scratch_path("real.h5"), "x").values[AREA], (float)unit[1], 0);

    assert_exit(prepare("unit.npy", "no/x.h5", "--white 0.5"), 1, "row 1: 0.501961 is not between");
    assert_exit(prepare("unit.npy", "no/x.h5", "--shape 5,6,3 --size 4"), 1, "give their range");
    assert_exit(prepare("unit.npy", "no/x.h5", "--size 4"), 1, "needs grey or RGB images");
    assert_exit(prepare("unit.npy", "no/x.h5", "--shape 7,7"), 1, "cannot take the --shape");
    assert_exit(prepare("unit.npy", "no/x.h5", "--black 1"), 2, "--white");
    assert_string_equal(folder_listing(scratch_path("no")), "");
}

/* Eight images in classes 0 and 2, and three broken ones among them. */
static const char *class_folders(const char *root)
{
    static const char *const places[][2] = {
        {"Cat", "alpha.PNG"}, {"Cat", "cmyk.jpg"},       {"Cat/kitten", "colour.jpg"},
        {"dog", "deep.png"},  {"dog", "grey.jpeg"},      {"dog", "palette.png"},
        {"dog", "png.JPEG"},  {"dog", "progressive.JPG"}};
    for (int i = 0; i < UA_COUNT(places); i++) {
        const contents image = contents_of(text_of("tests/io/files/images/%s", places[i][1]));
        make_folder(text_of("%s/%s", root, places[i][0]));
        scratch_file(text_of("%s/%s/%s", root, places[i][0], places[i][1]), image.bytes,
                     image.size);
    }
    make_folder(text_of("%s/ant", root));
    make_folder(text_of("%s/.cache", root));
    scratch_text(text_of("%s/Cat/broken.jpg", root), "\xff\xd8 and no more");
    scratch_text(text_of("%s/dog/empty.png", root), "");
    scratch_text(text_of("%s/dog/z.webp", root), "RIFF");
    scratch_text(text_of("%s/dog/._deep.png", root), "what macOS leaves");
    scratch_text(text_of("%s/README.txt", root), "pets");
    return scratch_path(root);
}

static void class_folders_lose_only_their_broken_files(void **state)
{
    (void)state;
    class_folders("pets");
    const char *said = assert_done(prepare("pets", "pets.h5", "--size 6")).err;
    assert_contains(said, "Cat/broken.jpg: a broken JPEG");
    assert_contains(said, "dog/empty.png: it is empty");
    assert_contains(said, "dog/z.webp: not a PNG, JPEG,");
    assert_contains(said, "3 of 11 files could not be read");
    assert_contains(said, "ant has no images");
    const char *out = scratch_path("pets.h5");
    assert_string_equal(read_attribute(out, "/", "class_names"), "Cat\nant\ndog");
    assert_string_equal(read_attribute(out, "/", "skipped"),
                        "Cat/broken.jpg\ndog/empty.png\ndog/z.webp");
    check_values("pets.h5", "y", UA_SHAPE(8), (const uint8_t[]){0, 0, 0, 2, 2, 2, 2, 2});

    ua_error error;
    ua_arrays *pillow;
    uint8_t last[6][9][3];
    assert_ok(ua_arrays_open("tests/io/files/images.npz", &pillow, &error));
    assert_ok(ua_arrays_read(pillow, "progressive.JPG", 0, 6, UA_AS_U8, last, &error));
    ua_arrays_close(pillow);
    const float *x = read_array(out, "x").values + 7L * 3 * 36;
    for (int i = 0; i < 3 * 36; i++)
        assert_int_equal((int)x[i], last[i / 6 % 6][1 + i % 6][i / 36]);

    assert_done(prepare("pets", "threads.h5", "--size 6 --threads 3"));
    assert_true(same_contents(out, scratch_path("threads.h5")));
    assert_exit(prepare("pets/ant", "no.h5", "--size 6"), 1, "holds no images");
    assert_exit(prepare("pets/Cat", "no.h5", "--size 6"), 1, "alpha.PNG is in no class's folder");
    assert_done(prepare("pets/Cat", "cats.h5", "--size 6 --no-labels"));
    assert_false(has_array(scratch_path("cats.h5"), "y"));
}

/* An encoder that copies, and may end the job in one of its calls. */
typedef struct {
    int calls, last_call;
    bool kills;
    sig_atomic_t stop;
} copier;

static ua_status copy_images(void *network, const float *images, int64_t count, float *moments,
                             ua_error *error)
{
    (void)error;
    copier *c = network;
    c->stop = ++c->calls == c->last_call;
    if (c->stop && c->kills)
        raise(SIGKILL);
    memcpy(moments, images, (size_t)count * 3 * 36 * sizeof *images);
    return UA_OK;
}

static ua_status run_job(const char *source, const char *out, copier *c, double save_every,
                         ua_error *error)
{
    ua_raw raw;
    const ua_latent_encoder encoder = {copy_images, c,     UA_SHAPE(3, 6, 6), 2,
                                       "none",      "f32", .scale = 1,        .flips = true};
    const ua_prepare_job job = {scratch_path(out), .encoder = &encoder, .threads = 1,
                                .save_every = save_every, .stop = &c->stop};
    ua_status status = ua_raw_open(&raw, source, &(ua_raw_options){.size = 6}, NULL, error);
    if (status == UA_OK)
        status = ua_prepare(&raw, &job, error);
    ua_raw_close(&raw);
    return status;
}

static void kill_job(const char *source, const char *out, int call, double save_every)
{
    ua_error error;
    int status;
    const pid_t child = fork();
    if (child == 0)
        _exit((int)run_job(source, out, &(copier){.last_call = call, .kills = true}, save_every,
                           &error));
    assert_true(waitpid(child, &status, 0) == child && WIFSIGNALED(status));
    assert_false(ua_file_exists(scratch_path(out)));
}

static void a_killed_job_goes_on_to_the_same_bytes(void **state)
{
    (void)state;
    ua_error error;
    const char *source = class_folders("zoo"), *whole = scratch_path("whole.h5");
    copier all = {0};
    assert_ok(run_job(source, "whole.h5", &all, 1e6, &error));
    make_folder("resumed");
    for (int call = 1; call <= all.calls; call++)
        for (int saves = 0; saves < 2; saves++) {
            copier rest = {0};
            kill_job(source, "resumed/a.h5", call, saves ? 0 : 1e6);
            assert_ok(run_job(source, "resumed/a.h5", &rest, 1e6, &error));
            assert_int_equal(rest.calls, saves ? all.calls - call + 1 : all.calls);
            assert_true(same_contents(whole, scratch_path("resumed/a.h5")));
            assert_string_equal(folder_listing(scratch_path("resumed")), "a.h5");
            remove(scratch_path("resumed/a.h5"));
        }
    copier rest = {0};
    assert_refused(run_job(source, "b.h5", &(copier){.last_call = 2}, 1e6, &error),
                   "stopped after 4 of 11");
    assert_ok(run_job(source, "b.h5", &rest, 1e6, &error));
    assert_true(rest.calls == all.calls - 2 && same_contents(whole, scratch_path("b.h5")));

    assert_done(prepare("zoo", "zoo.h5", "--size 6"));
    const stored_array x = read_array(scratch_path("zoo.h5"), "x");
    const stored_array views = read_array(whole, "moments");
    assert_true(ua_shape_equal(views.shape, UA_SHAPE(8, 2, 3, 6, 6)));
    for (int i = 0; i < x.count; i++) {
        const float *plain = views.values + i + i / 108 * 108L;
        assert_near(plain[0], x.values[i] / 127.5F - 1, 0);
        assert_near(plain[108 + 5 - 2 * (i % 6)], plain[0], 0); /* its place in the mirror */
    }
}

static void a_job_on_an_archive_goes_on_too(void **state)
{
    (void)state;
    ua_error error;
    const char *files = "b/2.png a/1.png b/1.png a/3.png a/2.png";
    put_pictures("packed", files);
    const char *source = pack("packed.tar.xz", "packed", "", files);
    copier rest = {0};
    assert_ok(run_job(source, "at-once.h5", &(copier){0}, 1e6, &error));
    kill_job(source, "twice.h5", 2, 0);
    assert_ok(run_job(source, "twice.h5", &rest, 1e6, &error));
    assert_true(rest.calls == 2 &&
                same_contents(scratch_path("at-once.h5"), scratch_path("twice.h5")));
    kill_job(source, "mixed.h5", 2, 0);
    put_picture("packed/a/1.png", 4, 4, 99);
    pack("packed.tar.xz", "packed", "", files);
    assert_refused(run_job(source, "mixed.h5", &rest, 1e6, &error), "begun with other files");
}

static void the_source_is_never_replaced(void **state)
{
    (void)state;
    scratch_h5("own.h5", {"x", UA_SHAPE(2, 2), .values = (float[]){1, 2, 3, 4}});
    assert_exit(prepare("own.h5", "./own.h5", "--overwrite"), 2, "own.h5 is an input");
}

static void unfinished_work_is_not_mixed_with_another_job(void **state)
{
    (void)state;
    ua_error error;
    const char *source = class_folders("farm");
    kill_job(source, "farm.h5", 3, 0);
    assert_exit(prepare("farm", "farm.h5", "--size 5"), 1, "begun with other files or flags");
    scratch_text("farm/dog/empty.png", "no longer");
    assert_refused(run_job(source, "farm.h5", &(copier){0}, 0, &error), "begun with other files");
    assert_done(prepare("farm", "farm.h5", "--size 5 --overwrite"));
    assert_done(prepare("farm", "fresh.h5", "--size 5"));
    assert_true(same_contents(scratch_path("farm.h5"), scratch_path("fresh.h5")));

    kill_job(source, "short.h5", 3, 0);
    assert_int_equal(truncate(scratch_path("short.h5.partial"), 2000), 0);
    assert_refused(run_job(source, "short.h5", &(copier){0}, 0, &error), "partial is cut short");
}

#define VAE "--vae tests/nn/files/vae"

static void latents_are_the_vaes_of_each_image_and_its_mirror(void **state)
{
    (void)state;
    enum { ROWS = 3, PIXELS = 3 * 16 * 24, MOMENTS = 8 * 2 * 3 };
    const uint8_t *bytes = counting((int64_t)ROWS * PIXELS);
    float images[ROWS][2][PIXELS], expected[ROWS * 2 * MOMENTS];
    for (int row = 0; row < ROWS; row++)
        for (int i = 0; i < PIXELS; i++)
            images[row][0][i] = images[row][1][i + 23 - 2 * (i % 24)] =
                (float)bytes[row * PIXELS + i] / 127.5F - 1;
    ua_error error;
    ua_vae *vae;
    const ua_vae_options options = {UA_VAE_ENCODE, UA_SHAPE(3, 16, 24), 1};
    assert_ok(ua_vae_open(plain_context().compute, "tests/nn/files/vae", options, &vae, &error));
    assert_ok(ua_vae_run(vae, &images[0][0][0], 2L * ROWS, expected, &error));
    ua_vae_close(vae);

    write_npy("wide.npy", UA_SHAPE(ROWS, 3, 16, 24), UA_AS_U8, bytes);
    assert_done(prepare("wide.npy", "latents.h5", VAE " --batch 2"));
    const stored_array moments = read_array(scratch_path("latents.h5"), "moments");
    assert_true(ua_shape_equal(moments.shape, UA_SHAPE(ROWS, 2, 8, 2, 3)));
    assert_close(moments.values, expected, moments.count, 1e-5); /* another batch's rounding */
    assert_string_equal(read_attribute(scratch_path("latents.h5"), "/", "latent.scale"), "0.18215");
    assert_done(prepare("wide.npy", "once.h5", VAE " --no-flips"));
    assert_close(read_array(scratch_path("once.h5"), "moments").values + MOMENTS,
                 expected + 2L * MOMENTS, MOMENTS, 1e-5);
}

static void latents_are_standardised_by_channel(void **state)
{
    (void)state;
    const char *recorded = "tests/nn/files/results.safetensors";
    const stored_array images = read_tensor(recorded, "ldm-images");
    write_npy("ldm.npy", images.shape, UA_AS_F32, images.values);
    assert_exit(prepare("ldm.npy", "ldm.h5", "--vae tests/nn/files/ldm/vae.pt"), 2,
                "pass --vae-stats");
    assert_done(prepare("ldm.npy", "ldm.h5",
                        "--vae tests/nn/files/ldm/vae.pt --no-flips --vae-stats "
                        "tests/nn/files/ldm/latents_stats.pt"));
    const stored_array moments = read_array(scratch_path("ldm.h5"), "moments");
    const stored_array expected = read_tensor(recorded, "ldm-standardised-moments");
    assert_int_equal(moments.count, expected.count);
    assert_close(moments.values, expected.values, moments.count, 2e-5); /* fifty layers in f32 */
    assert_string_equal(read_attribute(scratch_path("ldm.h5"), "/", "latent.scale"), "1");
}

/* The columns of the paper's table of hyper-parameters. */
static const struct {
    const char *name, *data;
    double images, epochs, batch, lr, head_lr, beta2, warmup, clip, ema;
} stages[] = {
    {"cifar10/pretrain", "32.h5", 50000, 1000, 128, 1e-4, 0, 0.95, 0, 0, 0.999},
    {"cifar10/finetune", "32.h5", 50000, 100, 128, 1e-6, 1e-5, 0.999, 10000, 1, 0.999},
    {"imagenet128/pretrain", "128.h5", 1281167, 900, 1024, 2e-4, 0, 0.999, 0, 0, 0.9999},
    {"imagenet128/finetune", "128.h5", 1281167, 100, 1024, 2e-5, 2e-5, 0.999, 1000, 1, 0.9999},
    {"imagenet256/finetune", "256.h5", 1281167, 90, 512, 1e-5, 1e-5, 0.999, 1000, 1, 0.9999},
};

static double number_at(const ua_settings *config, const char *key)
{
    const ua_setting *found = ua_settings_find(config, key);
    double value = 0;
    require(!found || ua_parse_real(found->value, &value), "%s is not a number", key);
    return value;
}

static void each_stage_of_the_paper_has_its_values_and_plans_on_prepared_data(void **state)
{
    (void)state;
    make_folder("one/class");
    const contents image = contents_of("tests/io/files/images/colour.jpg");
    scratch_file("one/class/a.jpg", image.bytes, image.size);
    assert_done(prepare("one", "32.h5", "--size 32"));
    assert_done(prepare("one", "128.h5", VAE " --size 128 --batch 1"));
    assert_done(prepare("one", "256.h5", VAE " --size 256 --batch 1"));
    for (int i = 0; i < UA_COUNT(stages); i++) {
        ua_error error;
        ua_settings config = {0};
        const char *path = text_of("configs/paper/%s.yaml", stages[i].name);
        assert_ok(ua_settings_read_yaml(&config, path, &error));
        assert_near(number_at(&config, "train.steps"),
                    stages[i].epochs * stages[i].images / stages[i].batch, 0.5);
        assert_near(number_at(&config, "train.batch"), stages[i].batch, 0);
        assert_near(number_at(&config, "train.lr"), stages[i].lr, 0);
        assert_near(number_at(&config, "train.head_lr"), stages[i].head_lr, 0);
        assert_near(number_at(&config, "train.beta1"), 0.9, 0);
        assert_near(number_at(&config, "train.beta2"), stages[i].beta2, 0);
        assert_near(number_at(&config, "train.warmup"), stages[i].warmup, 0);
        assert_near(number_at(&config, "train.clip"), stages[i].clip, 0);
        assert_near(number_at(&config, "train.ema"), stages[i].ema, 0);
        ua_settings_release(&config);
        assert_done(uaflow("train %s --dry-run " ON_CPU " --set 'data.path=%s'", path,
                           scratch_path(stages[i].data)));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(cifar_reads_the_same_in_both_forms),
        cmocka_unit_test(idx_finds_its_labels),
        cmocka_unit_test(a_newer_data_set_is_refused),
        cmocka_unit_test(arrays_get_their_channels_first_and_their_range_checked),
        cmocka_unit_test(class_folders_lose_only_their_broken_files),
        cmocka_unit_test(a_killed_job_goes_on_to_the_same_bytes),
        cmocka_unit_test(a_job_on_an_archive_goes_on_too),
        cmocka_unit_test(the_source_is_never_replaced),
        cmocka_unit_test(unfinished_work_is_not_mixed_with_another_job),
        cmocka_unit_test(latents_are_the_vaes_of_each_image_and_its_mirror),
        cmocka_unit_test(latents_are_standardised_by_channel),
        cmocka_unit_test(each_stage_of_the_paper_has_its_values_and_plans_on_prepared_data),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
