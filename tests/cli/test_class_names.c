/* Class names on their way from the data to the model, its samples and their pictures. */
#include <sys/stat.h>

#include "include/uaflow.h"
#include "tests/cli/commands.h"
#include "tests/cli/files.h"

#define NAMES "ant\n../<b>c'at\n猫"
#define MODEL "named/model.safetensors"
/* So small a step changes no weight that matters, which shows where training starts. */
#define STILL "--set train.lr=1e-20 --set train.steps=1"

/* Row i has the value and the label of place i modulo the length of `labels`, a text of digits. */
static const char *data_named(const char *path, const char *names, const char *labels)
{
    const int classes = (int)strlen(labels);
    float *x = random_floats(1, (int64_t)DATA_ROWS * 32, 0.1F);
    int32_t y[DATA_ROWS];
    for (int i = 0; i < DATA_ROWS * 32; i++) {
        y[i / 32] = labels[i / 32 % classes] - '0';
        x[i] += 0.5F * (float)(i / 32 % classes);
    }
    ua_error error;
    ua_h5 *file;
    ua_settings attributes = {0};
    assert_ok(ua_h5_create(path, &file, &error));
    assert_ok(ua_h5_add(file, "x", UA_SHAPE(DATA_ROWS, 2, 4, 4), UA_F32, &error));
    assert_ok(ua_h5_write(file, "x", 0, DATA_ROWS, x, &error));
    assert_ok(ua_h5_add(file, "y", UA_SHAPE(DATA_ROWS), UA_I32, &error));
    assert_ok(ua_h5_write(file, "y", 0, DATA_ROWS, y, &error));
    assert_ok(ua_settings_set(&attributes, "class_names", names, "", &error));
    assert_ok(ua_h5_write_attributes(file, "/", &attributes, &error));
    assert_ok(ua_h5_commit(file, &error));
    ua_h5_close(file);
    ua_settings_release(&attributes);
    return path;
}

static command train_on(const char *data, const char *out, const char *flags)
{
    return uaflow(
        TRAIN("config.yaml") " --quiet --set train.loss=nll --set data.path=%s --out %s %s", data,
        out, flags);
}

static int make_named_model(void **state)
{
    make_inputs(state);
    assert_done(train_on(data_named("named.h5", NAMES, "012"), "named", "--init dit"));
    return 0;
}

/* Through the C API, with | after each. */
static const char *names_in(const char *run)
{
    uaflow_model *model;
    assert_int_equal(uaflow_model_open(text_of("%s/model.safetensors", run), &model, NULL),
                     UAFLOW_OK);
    const char *all = "";
    for (int64_t i = 0; i < uaflow_model_describe(model)->classes; i++) {
        const char *name = uaflow_model_class_name(model, i);
        all = text_of("%s%s|", all, name ? name : "");
    }
    assert_null(uaflow_model_class_name(model, -1));
    assert_null(uaflow_model_class_name(model, uaflow_model_describe(model)->classes));
    uaflow_model_close(model);
    return all;
}

static void assert_same_embedding(const char *run, int64_t label, int64_t old_label)
{
    const char *table = "y_embedder.embedding_table.weight";
    assert_close(read_tensor(text_of("%s/model.safetensors", run), table).values + 16 * label,
                 read_tensor(MODEL, table).values + 16 * old_label, 16, 1e-6); /* the EMA rounds */
}

static void the_model_and_its_checkpoints_keep_the_names_in_the_old_format(void **state)
{
    (void)state;
    assert_string_equal(names_in("named"), "ant|../<b>c'at|猫|");
    const char *const files[] = {MODEL, "named/checkpoints/step-00000003.safetensors"};
    for (int i = 0; i < UA_COUNT(files); i++) {
        assert_info(info_of(files[i]), "class 2", "猫");
        assert_info(info_of(files[i]), "uaflow.format", "1");
    }
}

static void a_label_may_be_a_name(void **state)
{
    (void)state;
    assert_done(uaflow(SAMPLE(MODEL) " --label 猫 --out by-name"));
    assert_done(uaflow(SAMPLE(MODEL) " --label 2 --out by-number"));
    assert_true(same_contents("by-name/samples.h5", "by-number/samples.h5"));
    assert_string_equal(read_attribute("by-name/samples.h5", "/", "class_names"), NAMES);
    assert_exit(uaflow(SAMPLE(MODEL) " --label dog --out no"), 2, "the model has \"ant\",");
    assert_exit(uaflow(SAMPLE("dit") " --label ant --out no"), 2, "classes have no names");

    assert_done(train_on("data.h5", "digits", "--set data.class_names=1,10,2"));
    assert_exit(uaflow(SAMPLE("digits/model.safetensors") " --label 1 --quiet --out one"), 0,
                "warning: label 1 is taken as a class's number");
    assert_near(read_array("one/samples.h5", "y").values[0], 1, 0);
    assert_exit(uaflow(SAMPLE("digits/model.safetensors") " --label 10 --out no"), 1, "name:10");
    assert_exit(train_on("data.h5", "no", "--set data.class_names=a,b"), 1, "labels 0 to 2");
}

static void the_names_reach_the_pictures_and_overwriting_finds_only_its_own(void **state)
{
    (void)state;
    assert_done(uaflow(SAMPLE(MODEL) " --num 3 --png --out pictures"));
    assert_string_equal(
        folder_listing("pictures/images"),
        "000000_ant.png 000000_ant_uncertainty.png 000001_____b_c_at.png "
        "000001_____b_c_at_uncertainty.png 000002_猫.png 000002_猫_uncertainty.png");
    scratch_text("pictures/images/000000_retouched.png", "mine");
    assert_done(uaflow(SAMPLE("dit") " --num 1 --png --out pictures --overwrite"));
    assert_string_equal(folder_listing("pictures/images"),
                        "000000.png 000000_retouched.png 000000_uncertainty.png");

    const char *const lists[] = {"bee,b,c", "uncertainty,b,c"};
    for (int i = 0; i < 2; i++) {
        assert_done(train_on("data.h5", text_of("twin%d", i),
                             text_of("--set data.class_names=%s", lists[i])));
        assert_done(uaflow(
            SAMPLE("twin%d/model.safetensors") " --label 0 --num 1 --png --out sheet%d", i, i));
    }
    assert_string_equal(folder_listing("sheet1/images"),
                        "000000_uncertainty_.png 000000_uncertainty__uncertainty.png");
    assert_arrays_close("sheet0/samples.h5", "x", "sheet1/samples.h5", "x", 0);
    assert_false(same_contents("sheet0/samples.png", "sheet1/samples.png"));
    assert_false(same_contents("sheet0/ranked.png", "sheet1/ranked.png"));
}

static void fine_tuning_matches_classes_by_name(void **state)
{
    (void)state;
    data_named("subset.h5", "猫\nant", "01");
    const command subset = train_on("subset.h5", "subset", "--init " MODEL);
    assert_exit(subset, 0, "warning: \"猫\" is class 0 in subset.h5, but class 2 in the model");
    assert_string_equal(names_in("subset"), "ant|../<b>c'at|猫|");
    assert_string_equal(
        assert_done(train_on(data_named("same.h5", NAMES, "20"), "same", "--init " MODEL)).err, "");
    assert_close(read_tensors("subset/model.safetensors", "").values,
                 read_tensors("same/model.safetensors", "").values, read_tensors(MODEL, "").count,
                 0);

    assert_done(
        train_on(data_named("mixed.h5", "bee\nant", "01"), "mixed", STILL " --init " MODEL));
    assert_string_equal(names_in("mixed"), "bee|ant|");
    assert_same_embedding("mixed", 0, 3); /* no label */
    assert_same_embedding("mixed", 1, 0);

    assert_done(
        train_on(data_named("others.h5", "a\nb\nc", "012"), "others", STILL " --init " MODEL));
    assert_string_equal(names_in("others"), "a|b|c|");
    assert_same_embedding("others", 1, 1);
}

static void data_without_names_do_not_inherit_them_unasked(void **state)
{
    (void)state;
    assert_exit(train_on("data.h5", "lost", "--init " MODEL), 0,
                "warning: data.h5 has no class names");
    assert_string_equal(names_in("lost"), "|||");
    assert_done(train_on("data.h5", "kept", "--set train.keep_labels=true --init " MODEL));
    assert_done(train_on("data.h5", "kept", "--resume --set train.steps=4"));
    assert_string_equal(names_in("kept"), "ant|../<b>c'at|猫|");
}

static double same_class_in(const char *reference, const char *words)
{
    const command ended = uaflow(
        "eval named.h5 --reference %s --out eval --overwrite --json --quiet " ON_CPU, reference);
    const char *member = strstr(assert_exit(ended, 0, words).out, "\"same_class\": ");
    assert_non_null(member);
    return strtod(member + strlen("\"same_class\": "), NULL);
}

static void data_that_are_numbered_otherwise_are_matched_or_told_of(void **state)
{
    (void)state;
    data_named("turned.h5", "猫\nant\n../<b>c'at", "120");
    assert_exit(uaflow(SAMPLE(MODEL) " --data turned.h5 --start 0.5 --quiet --out turned"), 0,
                "renumbered by their names");
    assert_close(read_array("turned/samples.h5", "y").values, ((float[]){0, 1, 2, 0}), 4, 0);
    assert_exit(uaflow(CALIBRATE(MODEL) " --data turned.h5 --out fit"), 0, "renumbered");
    assert_done(uaflow(CALIBRATE(MODEL) " --data named.h5 --out plain-fit"));
    assert_arrays_close("fit/reconstructions/t0.5/samples.h5", "x",
                        "plain-fit/reconstructions/t0.5/samples.h5", "x", 0);
    assert_exit(uaflow(LAPLACE(MODEL) " --data turned.h5 --out laplace"), 0, "renumbered");
    assert_exit(uaflow(SAMPLE(MODEL) " --noise turned.h5 --out noise"), 0,
                "taken by their numbers");
    assert_near(same_class_in("turned.h5", "compared by name"), 1, 0);

    data_named("renamed.h5", "ant\ncat\n猫", "012");
    const char *warning = "warning: class 1 is \"cat\" in renamed.h5, but \"../<b>c'at\" in ";
    assert_exit(uaflow(SAMPLE(MODEL) " --data renamed.h5 --quiet --out renamed"), 0, warning);
    assert_near(same_class_in("renamed.h5", warning), 1, 0);
    assert_exit(uaflow(SAMPLE(MODEL) " --data %s --out no",
                       data_named("shifted.h5", "aardvark\nant", "01")),
                1, "the model has no class \"aardvark\"");
}

static void prepare_reads_the_names_beside_cifars_batches(void **state)
{
    (void)state;
    uint8_t records[2][3073] = {{0}, {1}};
    assert_int_equal(mkdir("cifar", 0777), 0);
    scratch_file("cifar/test_batch.bin", records, sizeof records);
    scratch_text("cifar/batches.meta.txt", "airplane\nautomobile\n\n");
    assert_done(uaflow(PREPARE("cifar") " --split test --out cifar.h5"));
    assert_done(uaflow(PREPARE("cifar.h5") " --grey --out grey.h5"));
    assert_string_equal(read_attribute("grey.h5", "/", "class_names"), "airplane\nautomobile");

    /* Python 2's pickles of {'data': [1, 1], 'labels': [0, 1]} and {'label_names': ['a', 'b']}. */
    static const char batch[] = "\x80\x02}(U\4data](K\1K\1eU\6labels](K\0K\1eu.";
    static const char meta[] = "\x80\x02}(U\13label_names](U\1aU\1beu.";
    scratch_file("cifar/data_batch_1", batch, sizeof batch - 1);
    scratch_file("cifar/batches.meta", meta, sizeof meta - 1);
    assert_done(uaflow(PREPARE("cifar/data_batch_1") " --out pickled.h5"));
    assert_string_equal(read_attribute("pickled.h5", "/", "class_names"), "a\nb");
}

static void fashion_mnist_is_told_from_other_data_by_its_labels(void **state)
{
    (void)state;
    int32_t y[] = {9, 0, 0, 3, 0, 2, 7, 2, 5, 5, 0, 9, 5, 5, 7, 9,
                   1, 0, 6, 4, 3, 1, 4, 8, 4, 3, 0, 2, 4, 4, 5, 3};
    for (int i = 0; i < 2; i++, y[31]++) {
        const char *data =
            scratch_h5(text_of("idx%d.h5", i), {"y", UA_SHAPE(32), y, UA_I32},
                       {"x", UA_SHAPE(32, 1, 4, 4), .values = random_floats(1, 512, 1)});
        assert_done(train_on(data, i == 0 ? "fashion" : "other", ""));
    }
    assert_contains(names_in("fashion"), "|Sneaker|Bag|Ankle boot|");
    assert_string_equal(names_in("other"), "||||||||||");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_model_and_its_checkpoints_keep_the_names_in_the_old_format),
        cmocka_unit_test(a_label_may_be_a_name),
        cmocka_unit_test(the_names_reach_the_pictures_and_overwriting_finds_only_its_own),
        cmocka_unit_test(fine_tuning_matches_classes_by_name),
        cmocka_unit_test(data_without_names_do_not_inherit_them_unasked),
        cmocka_unit_test(data_that_are_numbered_otherwise_are_matched_or_told_of),
        cmocka_unit_test(prepare_reads_the_names_beside_cifars_batches),
        cmocka_unit_test(fashion_mnist_is_told_from_other_data_by_its_labels),
    };
    return cmocka_run_group_tests(tests, make_named_model, NULL);
}
