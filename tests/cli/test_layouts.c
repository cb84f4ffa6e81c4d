/* uaflow prepare, on the layouts in which data sets come: in folders, and in archives. */
#include <math.h>
#include <unistd.h>

#include "tests/data/trees.h"

#define OUT scratch_path("out.h5")

static command prepare(const char *source, const char *flags)
{
    return uaflow("prepare '%s' --out '%s' --overwrite " ON_CPU " %s", scratch_path(source), OUT,
                  flags);
}

/* Each row's first value and its label, as in "1:0 2:1"; or "1 2" without labels. */
static const char *rows_written(void)
{
    const stored_array x = read_array(OUT, "x");
    const float *y = has_array(OUT, "y") ? read_array(OUT, "y").values : NULL;
    const char *rows = "";
    for (int64_t i = 0; i < x.shape.dim[0]; i++)
        rows = text_of("%s%s%g%s", rows, i > 0 ? " " : "",
                       (double)x.values[i * (x.count / x.shape.dim[0])],
                       y ? text_of(":%g", (double)y[i]) : "");
    return rows;
}

/* Sound input draws no warning. Yields what was said. */
#define assert_rows(source, flags, rows) check_rows(source, flags, rows, "", __LINE__)
#define assert_warned_rows(source, flags, rows, words)                                             \
    check_rows(source, flags, rows, words, __LINE__)

static const char *check_rows(const char *source, const char *flags, const char *rows,
                              const char *warning, int line)
{
    const char *said = check_exit(prepare(source, flags), 0, warning, __FILE__, line).err;
    if (strcmp(rows_written(), rows) != 0 || (strstr(said, "warning") != NULL) != (*warning != 0))
        fail_at(__FILE__, line, "%s gave the rows %s, and said: %s", source, rows_written(), said);
    return said;
}

static const char *class_names(void)
{
    return read_attribute(OUT, "/", "class_names");
}

static void an_archive_gives_the_rows_of_its_folder(void **state)
{
    (void)state;
    static const char *const endings[] = {"tar", "tar.gz", "tar.xz", "tar.zst", "tar.bz2", "zip"};
    static const char *const tops[] = {"", "pets/", "./", "/home/me/pets/", "../pets/", "pets/"};
    const char *rows = "1:0 2:0 3:0 4:1 5:2";
    put_pictures("pets", "cat/10.png cat/2.png cat/1/a.png cat-2/\xc3\xa9.png dog/a.png "
                         "dog/.b.png __MACOSX/dog/a.png");
    assert_rows("pets", "", rows);
    for (int i = 0; i < UA_COUNT(endings); i++) {
        const char *name = text_of("pets.%s", endings[i]);
        pack(name, "pets", tops[i],
             "dog/a.png cat/1/a.png dog/.b.png cat-2/\xc3\xa9.png __MACOSX/dog/a.png cat/2.png "
             "cat/10.png");
        assert_rows(name, "--threads 2", rows);
        assert_string_equal(class_names(), "cat\ncat-2\ndog");
    }
    pack("flat.zip", "pets/cat", "photos/", "2.png 10.png");
    assert_rows("flat.zip", "", "1 2");
    pack("download/all.tgz", "pets", "pets/", "dog/a.png cat/2.png");
    assert_rows("download", "", "2:0 5:1");
    pack("links.tar", "pets", "",
         "cat/2.png dog/b.png=cat/2.png dog/c.png>../dog/b.png dog/d.png>/x");
    assert_warned_rows("links.tar", "", "2:0 2:1 2:1", "links.tar/dog/d.png: it is a link");
}

static void a_damaged_archive_is_an_error(void **state)
{
    (void)state;
    static const char *const names[] = {"cut.tar",     "cut.tgz",     "cut.tar.xz",
                                        "cut.tar.zst", "cut.tar.bz2", "cut.zip"};
    int64_t size;
    put_pictures("whole", "1.png 2.png 3.png");
    for (int i = 0; i < UA_COUNT(names); i++) {
        const char *path = pack(names[i], "whole", "", "1.png 2.png 3.png");
        file_contents(path, &size);
        assert_int_equal(truncate(path, i == 0 ? 2048 : size - 5),
                         0); /* a tar, between two files */
        assert_exit(prepare(names[i], ""), 1, "cut short");
    }
    assert_int_equal(truncate(scratch_path("cut.tar"), 1560), 0);
    assert_exit(prepare("cut.tar", ""), 1, "cut short");
    char *bytes = file_contents(pack("crc.tgz", "whole", "", "1.png 2.png"), &size);
    bytes[size - 6] ^= 1;
    scratch_file("crc.tgz", bytes, (size_t)size);
    assert_exit(prepare("crc.tgz", ""), 1, "fails its check");
    put_text("text.tar", text_of("%01024d", 7));
    assert_exit(prepare("text.tar", ""), 1, "not a tar archive");
}

static void each_class_may_be_an_archive(void **state)
{
    (void)state;
    put_pictures("loose", "a.png b.png c.png");
    pack("net/n01443537.tar.xz", "loose", "", "c.png");
    pack("net/n01440764.tar", "loose", "n01440764/", "b.png a.png");
    assert_rows("net", "", "1:0 2:0 3:1");
    assert_string_equal(class_names(), "n01440764\nn01443537");
    for (int zip = 0; zip < 2; zip++) {
        const char *name = zip ? "net.zip" : "ILSVRC2012_img_train.tar";
        pack(name, "net", "", "n01443537.tar.xz n01440764.tar");
        assert_rows(name, "", "1:0 2:0 3:1");
    }
    pack("loose/backup.zip", "loose", "", "a.png");
    assert_warned_rows("loose", "", "1 2 3", "archives left out");
}

static void shards_follow_one_another(void **state)
{
    (void)state;
    put_pictures("first", "0.png 1.png");
    put_pictures("second", "x.png y.png 0.png");
    put_text("first/0.cls", "7\n");
    put_text("first/1.cls", "0");
    put_text("second/0.cls", "3");
    put_text("first/0.json", "{\"label\": \"dog\"}");
    put_text("first/1.json", "{\"url\": \"\", \"label\": \"cat\"}");
    put_text("second/0.json", "{\"label\": \"ant\"}");
    pack("wds/shard-9.tar", "first", "", "0.cls 0.png 1.png 1.cls");
    pack("wds/shard-10.tar.gz", "second", "", "0.png 0.cls");
    assert_rows("wds", "", "1:7 2:0 3:3");
    assert_rows("wds/shard-9.tar", "", "1:7 2:0");
    pack("named/set-train-000.tar", "first", "", "0.json 0.png 1.png 1.json");
    pack("named/set-val-000.tar", "second", "", "0.png 0.json");
    assert_rows("named", "", "1:2 2:1");
    assert_rows("named", "--split validation", "3:0");
    assert_string_equal(class_names(), "ant\ncat\ndog");
    pack("bare/00000.tar", "first", "", "0.png 1.png");
    pack("bare/00001.tar", "second", "", "0.png");
    assert_rows("bare", "", "1 2 3");
    pack("bare/00001.tar", "second", "", "0.png 0.cls");
    assert_exit(prepare("bare", ""), 1, "00000.tar/0.png has no label in the .cls files");
    put_text("first/0.txt", "a caption");
    pack("short/0.tar", "first", "", "0.png 0.txt");
    pack("short/1.tar", "second", "", "0.png");
    assert_rows("short", "", "1 3");
    pack("short/0.tar", "first", "", "0.png");
    assert_rows("short", "", "1:0 3:1");
    put_pictures("fields", "a.input.png b.input.png b.mask.png");
    put_text("fields/a.output.cls", "4");
    put_text("fields/b.output.cls", "2");
    pack("fields-000.tar", "fields", "", "a.input.png a.output.cls b.input.png b.output.cls");
    assert_rows("fields-000.tar", "", "1:4 2:2");
    pack("fields-000.tar", "fields", "", "a.input.png b.input.png b.mask.png");
    assert_warned_rows("fields-000.tar", "", "1 2 3", "b.mask.png have one key");
}

static void splits_are_never_classes(void **state)
{
    (void)state;
    const char *files = "train/b/1.png train/c/1.png valid/a/1.png valid/c/1.png test/images/1.png";
    put_pictures("set", files);
    pack("set.tar", "set", "set/", files);
    for (int packed = 0; packed < 2; packed++) {
        const char *source = packed ? "set.tar" : "set";
        assert_contains(assert_rows(source, "", "1:1 2:2"), "reading the split train");
        assert_rows(source, "--split val", "3:0 4:2");
        assert_string_equal(class_names(), "a\nb\nc");
        assert_rows(source, "--split test", "5");
    }
    assert_rows("set", "--split all --no-labels", "5 1 2 3 4");
    put_pictures("flat", "seg_train/1.png seg_train/2.png seg_test/1.png");
    assert_rows("flat", "", "1 2");
    assert_exit(prepare("flat", "--split val"), 1, "has no split val: choose train or test");
    put_pictures("inner", "cat/train/1.png cat/test/1.png dog/train/1.png");
    assert_rows("inner", "", "1:0 3:1");
    put_pictures("only", "train/cat/1.png train/dog/1.png");
    assert_rows("only", "", "1:0 2:1");
    assert_exit(prepare("only", "--split test"), 2, "has no split test");
    put_pictures("vehicles", "bus/1.png test_tube/1.png train/1.png van/1.png");
    assert_rows("vehicles", "", "1:0 2:1 3:2 4:3");
    put_pictures("things", "bullet_train/1.png test_tube/1.png");
    assert_warned_rows("things", "", "1:0 2:1", "its folders are read as classes");
    put_pictures("unlike", "TrainingSet/1.png test_images/1.png val2017/1.png");
    assert_rows("unlike", "", "1");
    put_pictures("pairs", "trainA/1.png trainB/1.png testA/1.png");
    assert_exit(prepare("pairs", ""), 1, "both trainA and trainB");
}

static void lists_give_the_labels(void **state)
{
    (void)state;
    const char *list = "edm/dataset.json";
    put_pictures("edm", "00000/a.png 00000/b.png 00001/c.png");
    put_text(list, "{\"x\": [1], \"labels\": [[\"00001/c.png\", 0], [\"00000/a.png\", 7],\n"
                   "[\"00000/b.png\", 2.0]]}");
    assert_contains(assert_rows("edm", "", "1:7 2:2 3:0"), "dataset.json");
    pack("edm.zip", "edm", "", "00000/a.png 00000/b.png 00001/c.png dataset.json");
    assert_rows("edm.zip", "", "1:7 2:2 3:0");
    put_text(list, "{\"labels\": {\"00001/c.png\": 0, \"00000/a.png\": 7, \"00000/b.png\": 2}}");
    assert_rows("edm", "", "1:7 2:2 3:0");
    put_text(list,
             "{\"labels\": {\"00001/c.png\": 0, \"00000/a.png\": 7, \"00000/b.png\": \"NA\"}}");
    assert_exit(prepare("edm", ""), 1, "b.png has the label NA");
    put_text(list,
             "{\"labels\": {\"00001/c.png\": 0, \"00000/a.png\": 7, \"00000/b.png\": \"2x\"}}");
    assert_warned_rows("edm", "", "1:2 2:1 3:0", "\"2x\" among numbers");
    put_text(list, "{\"labels\": null}");
    assert_rows("edm", "", "1 2 3");
    put_text(list, "{\"labels\": [[\"00000/a.png\", 1], [\"00001/c.png\", 1]]}");
    assert_exit(prepare("edm", ""), 1, "00000/b.png has no label in");
    put_text(list, "{\"labels\": [[\"00000/a.png\", 0.5]]}");
    assert_exit(prepare("edm", ""), 1, "has the label 0.5");
    put_text(list, "{\"labels\": [[\"00000/a.png\", [0, 1]]]}");
    assert_exit(prepare("edm", ""), 1, "has the label [...]");
    put_text(list, "{\"labels\": [[\"00000/a.png\", 1]");
    assert_exit(prepare("edm", ""), 1, "dataset.json: not valid JSON");
    assert_rows("edm", "--no-labels", "1 2 3");

    put_pictures("hub", "train/a.png train/b.png test/a.png");
    put_text("hub/train/metadata.csv", "text,label,file_name\n\"a, b\",dog,a.png\n,cat,b.png\n"
                                       ",cat,gone.png\n");
    put_text("hub/test/metadata.jsonl", "{\"label\": \"ant\", \"file_name\": \"a.png\"}\n\n");
    assert_warned_rows("hub", "", "1:2 2:1", "not there: 1, such as train/gone.png");
    put_pictures("captions", "a/1.png b/1.png");
    put_text("captions/metadata.csv", "file_name,text\na/1.png,a cat\n");
    assert_warned_rows("captions", "", "1:0 2:1", "metadata.csv is not used");
    put_text("captions/metadata.csv", "file_name,category\na/1.png,photo\nb/1.png,photo\n");
    assert_warned_rows("captions", "", "1:0 2:0", "differ from the folders");
    put_text("captions/metadata.csv", "file_name,label\na/1.png,4\nb/1.png,2\n");
    assert_rows("captions", "", "1:4 2:2");
    put_pictures("contest", "images/a.png images/b.png");
    put_text("contest/labels.csv", "file_name,label\nb.png,4\na.png,2\n");
    assert_rows("contest", text_of("--labels '%s'", scratch_path("contest/labels.csv")), "1:2 2:4");
}

static void images_of_one_size_need_no_size(void **state)
{
    (void)state;
    put_text("wide/0.png", "broken");
    for (int i = 1; i < 300; i++)
        put_picture(text_of("wide/%03d.png", i), 5, 3, 9);
    assert_done(prepare("wide", ""));
    assert_true(ua_shape_equal(read_array(OUT, "x").shape, UA_SHAPE(299, 3, 3, 5)));
    for (int i = 0; i < 2; i++) { /* one that is measured at the start, and one that is not */
        put_picture(text_of("wide/%03d.png", 201 + i), 3, 5, 9);
        const char *said = assert_exit(prepare("wide", ""), 2, "001.png is 5 x 3, but").err;
        assert_contains(said, text_of("%03d.png is 3 x 5", 201 + i));
        put_picture("wide/201.png", 5, 3, 9);
    }
}

static void latents_may_have_a_file_each(void **state)
{
    (void)state;
    static const int indices[] = {2, 10, 1};
    for (int i = 0; i < 3; i++) {
        const float x[8] = {(float)indices[i], -1}, y = (float)(5 - i);
        put_array(text_of("cache/features/%d.npy", indices[i]), UA_SHAPE(1, 2, 2, 2), x);
        put_array(text_of("cache/labels/%d.npy", indices[i]), UA_SHAPE(1), &y);
        put_text(text_of("texts/label_%03d.txt", indices[i]), text_of("%d\n", 5 - i));
        put_array(text_of("classes/c%d/%d.npz", i % 2, i), UA_SHAPE(2, 2, 2), x);
    }
    const char *rows = "1:3 2:5 10:4",
               *labels = text_of("--labels '%s'", scratch_path("cache/labels"));
    assert_rows("cache/features", labels, rows);
    assert_true(ua_shape_equal(read_array(OUT, "x").shape, UA_SHAPE(3, 2, 2, 2)));
    pack("features.tgz", "cache", "", "features/10.npy features/1.npy features/2.npy");
    assert_rows("features.tgz", text_of("--labels '%s'", scratch_path("texts")), rows);
    put_array("y.npy", UA_SHAPE(3), (const float[]){3, 5, 4});
    assert_rows("cache/features", text_of("--labels '%s'", scratch_path("y.npy")), rows);
    assert_rows("classes", "", "2:0 1:0 10:1");
    assert_exit(prepare("cache", ""), 1, "give a folder of labels apart");
    const float *many = random_floats(1, 200, 1);
    for (int i = 0; i < 2; i++) {
        put_array(i ? "sets/x_train.npy" : "sets/x_test.npy", UA_SHAPE(100, 2), many);
        put_array(text_of("parts/%d.npy", i), UA_SHAPE(100, 2), many);
    }
    assert_exit(prepare("sets", ""), 1, "a file of arrays for each split: give one of them");
    assert_exit(prepare("parts", ""), 0, "each file is read as one sample of [100, 2]");
    remove(scratch_path("cache/labels/10.npy"));
    assert_exit(prepare("cache/features", labels), 1, "features/10.npy has no label");
    put_text("cache/features/2.npy", "\x93NUMPY");
    pack("features.zip", "cache/features", "", "1.npy 10.npy 2.npy");
    assert_exit(prepare("features.zip", ""), 1, "features.zip/2.npy: ");
}

static void cached_moments_become_log_variances(void **state)
{
    (void)state;
    enum { HALF = 4 * 3 * 3 };
    float *values = random_floats(1, 2L * HALF, 1);
    for (int i = HALF; i < 2 * HALF; i++)
        values[i] = i == HALF ? 0 : expf(-1.5F);
    for (int i = 0; i < 2; i++) {
        put_array(text_of("vae-sd/00000/img-mean-std-%08d.npy", i), UA_SHAPE(8, 3, 3), values);
        put_array(text_of("unnamed/%d.npy", i), UA_SHAPE(8, 3, 3), values);
    }
    put_text("vae-sd/dataset.json", "{\"labels\": [[\"00000/img-mean-std-00000000.npy\", 4], "
                                    "[\"00000/img-mean-std-00000001.npy\", 1]]}");
    assert_done(prepare("vae-sd", ""));
    const stored_array moments = read_array(OUT, "moments");
    assert_true(ua_shape_equal(moments.shape, UA_SHAPE(2, 1, 8, 3, 3)));
    assert_memory_equal(moments.values, values, HALF * sizeof *values);
    assert_near(moments.values[HALF], -30, 0);
    assert_near(moments.values[HALF + 1], -3, 1e-6); /* the rounding of exp and log */
    assert_near(read_array(OUT, "y").values[0], 4, 0);
    assert_string_equal(read_attribute(OUT, "/", "latent.scale"), "0.18215");
    assert_exit(prepare("unnamed", ""), 0, "--moments std");
    assert_done(prepare("unnamed", "--moments std --vae-scale 0.5"));
    assert_string_equal(read_attribute(OUT, "/", "latent.scale"), "0.5");
}

static void cifar_is_read_in_its_archive(void **state)
{
    (void)state;
    uint8_t record[1 + 3 * 32 * 32] = {0};
    const char *names = "batches.meta.txt";
    put_text("cifar/batches.meta.txt", "a\nb\nc\nd\ne\nf\n");
    for (uint8_t batch = 5; batch >= 1; batch--) {
        record[0] = batch;
        record[1] = (uint8_t)(10 * batch);
        scratch_file(text_of("cifar/data_batch_%d.bin", batch), record, sizeof record);
        names = text_of("%s data_batch_%d.bin", names, batch);
    }
    pack("cifar-10-binary.tar.gz", "cifar", "cifar-10-batches-bin/", names);
    assert_rows("cifar-10-binary.tar.gz", "", "10:1 20:2 30:3 40:4 50:5");
    assert_string_equal(class_names(), "a\nb\nc\nd\ne\nf");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_archive_gives_the_rows_of_its_folder),
        cmocka_unit_test(a_damaged_archive_is_an_error),
        cmocka_unit_test(each_class_may_be_an_archive),
        cmocka_unit_test(shards_follow_one_another),
        cmocka_unit_test(splits_are_never_classes),
        cmocka_unit_test(lists_give_the_labels),
        cmocka_unit_test(images_of_one_size_need_no_size),
        cmocka_unit_test(latents_may_have_a_file_each),
        cmocka_unit_test(cached_moments_become_log_variances),
        cmocka_unit_test(cifar_is_read_in_its_archive),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
