/* Fine-tuning on other labels than a model has, and on its own samples. */
#include "tests/support/command.h"
#include "tests/support/models.h"

enum { ROWS = 10 };
#define UNET2D                                                                                     \
    "network=unet2d shape=3,4,4 classes=3 block_out_channels=8 norm_num_groups=2 "                 \
    "layers_per_block=1 down_block_types=DownBlock2D up_block_types=UpBlock2D "
/* So small a step changes no weight that matters, which shows where training starts. */
#define STILL "--set train.lr=1e-20 --set train.steps=1 --set train.batch=2 "

static ua_shape shape_of(const char *keys)
{
    ua_model *model = model_of(keys);
    const ua_shape shape = model->spec.shape;
    ua_model_destroy(model);
    return shape;
}

static const char *data_of(ua_shape sample, int classes)
{
    int32_t labels[ROWS];
    for (int i = 0; i < ROWS; i++)
        labels[i] = classes > 0 ? i % classes : 0;
    const ua_shape shape = ua_shape_batched(ROWS, sample);
    return scratch_h5("data.h5", {"x", shape, .values = random_floats(1, ua_shape_count(shape), 1)},
                      {classes > 0 ? "y" : NULL, UA_SHAPE(ROWS), labels, UA_I32});
}

static const char *run; /* the folder of the latest */

static command fine_tune(const char *model, const char *data, const char *flags)
{
    static int runs;
    run = scratch_path(text_of("run-%d", runs++));
    return uaflow("train %s --init %s --out %s --set data.path=%s %s " ON_CPU,
                  scratch_text("empty.yaml", "seed: 0\n"), model, run, data, flags);
}

static const char *tuned(void)
{
    return text_of("%s/model.safetensors", run);
}

static const float *velocity_for(const char *model, ua_shape sample, int32_t label)
{
    const char *points = scratch_h5(
        "point.h5",
        {"x", ua_shape_batched(1, sample), .values = random_floats(2, ua_shape_count(sample), 1)},
        {"t", UA_SHAPE(1), .values = (float[]){0.4F}}, {"y", UA_SHAPE(1), &label, UA_I32});
    assert_done(uaflow("velocity %s --in %s --out %s --overwrite " ON_CPU, model, points,
                       scratch_path("u.h5")));
    return read_array(scratch_path("u.h5"), "u").values;
}

static void assert_same_velocity(const char *model, int32_t label, const char *other,
                                 int32_t other_label, ua_shape sample)
{
    assert_close(velocity_for(model, sample, label), velocity_for(other, sample, other_label),
                 ua_shape_count(sample), 1e-5);
}

static void every_network_loses_and_gains_classes_from_its_null_label(void **state)
{
    (void)state;
    const char *const networks[] = {TINY_DIT, TINY_ADM, TINY_MLP, UNET2D};
    for (int i = 0; i < UA_COUNT(networks); i++) {
        const ua_shape sample = shape_of(networks[i]);
        const char *base = scratch_model("base", networks[i]);
        assert_exit(fine_tune(base, data_of(sample, 0), STILL "--set model.classes=0"), 0,
                    "loses its 3 classes");
        const char *unlabelled = tuned();
        assert_same_velocity(unlabelled, -1, base, -1, sample);
        assert_exit(fine_tune(unlabelled, data_of(sample, 5), STILL "--set model.classes=5"), 0,
                    "from 0 to 5 classes");
        assert_same_velocity(tuned(), 4, base, -1, sample);
    }
}

static void data_with_more_classes_get_new_embeddings_unless_the_old_are_kept(void **state)
{
    (void)state;
    const ua_shape sample = shape_of(TINY_MLP);
    const char *base = scratch_model("base", TINY_MLP), *data = data_of(sample, 7);
    assert_true(relative_error(velocity_for(base, sample, 2), velocity_for(base, sample, -1), 2) >
                1e-3);
    assert_exit(fine_tune(base, data, STILL), 0, "from 3 to 7 classes: 0 keep");
    assert_same_velocity(tuned(), 2, base, -1, sample);
    assert_exit(fine_tune(base, data, STILL "--set train.keep_labels=true"), 0, "3 keep");
    assert_same_velocity(tuned(), 2, base, 2, sample);
    assert_same_velocity(tuned(), 3, base, -1, sample);
    assert_same_velocity(tuned(), -1, base, -1, sample);

    /* The command that began a run also resumes it, but cannot change its classes again. */
    const char *again = text_of("train %s --init %s --out %s --set data.path=%s --resume " ON_CPU,
                                scratch_path("empty.yaml"), base, run, data);
    assert_exit(uaflow("%s --set train.steps=2", again), 0, "resuming");
    assert_exit(uaflow("%s --set model.classes=8", again), 1, "model.classes is 8, but");
}

static void a_model_without_a_null_label_trains_or_gains_one(void **state)
{
    (void)state;
    const char *base = scratch_model("base", TINY_MLP "null_label=false");
    assert_done(fine_tune(base, data_of(UA_SHAPE(2), 3), STILL));
    assert_exit(fine_tune(base, data_of(UA_SHAPE(2), 3), STILL "--set train.label_dropout=0.1"), 1,
                "has no null label");
    assert_done(fine_tune(base, data_of(UA_SHAPE(2), 3), STILL "--set model.null_label=true"));
    const float *old = read_tensor(base, "label_emb.weight").values;
    const stored_array table = read_tensor(tuned(), "label_emb.weight");
    const int64_t width = table.shape.dim[1];
    assert_int_equal(table.shape.dim[0], 4);
    assert_close(table.values, old, 3 * width, 1e-7);
    for (int64_t i = 0; i < width; i++)
        assert_near(table.values[3 * width + i], (old[i] + old[width + i] + old[2 * width + i]) / 3,
                    1e-6);
}

static void what_would_be_a_mistake_is_named(void **state)
{
    (void)state;
    const char *base = scratch_model("base", TINY_MLP);
    assert_exit(fine_tune(base, data_of(UA_SHAPE(2), 0), STILL), 1, "or model.classes=0");
    assert_exit(fine_tune(base, data_of(UA_SHAPE(2), 2), STILL), 0, "set model.classes=2");
    assert_exit(fine_tune(base, data_of(UA_SHAPE(2), 5), "--set train.loss=nll --set train.lr=0"),
                1, "cannot learn what its 5 new labels mean");
    assert_exit(fine_tune(base, data_of(UA_SHAPE(2), 3), STILL "--set model.prediction=v"), 1,
                "model.prediction is v, but");
}

static void a_model_that_loses_its_classes_loses_its_default_guidance(void **state)
{
    (void)state;
    assert_done(fine_tune(scratch_model("base", TINY_MLP), data_of(UA_SHAPE(2), 3),
                          STILL "--set sample.cfg=1"));
    assert_done(fine_tune(tuned(), data_of(UA_SHAPE(2), 0), STILL "--set model.classes=0"));
    assert_done(
        uaflow("sample %s --num 2 --steps 2 --out %s " ON_CPU, tuned(), scratch_path("unguided")));
}

/* Release 0.1.0 would pass over the newer key, and sample on another grid. */
static void a_newer_sampling_default_makes_a_newer_format(void **state)
{
    (void)state;
    const char *const flags[] = {"--set sample.steps=3", "--set sample.shift=3"};
    for (int i = 0; i < UA_COUNT(flags); i++) {
        assert_done(fine_tune(scratch_model("base", TINY_MLP), data_of(UA_SHAPE(2), 3),
                              text_of(STILL "%s", flags[i])));
        const char *const files[] = {tuned(),
                                     text_of("%s/checkpoints/step-00000001.safetensors", run)};
        for (int k = 0; k < UA_COUNT(files); k++)
            assert_contains(file_contents(files[k], NULL) + 8,
                            text_of("\"uaflow.format\":\"%d\"", i + 1));
    }
}

static void a_head_is_fitted_on_a_models_own_samples(void **state)
{
    (void)state;
    const char *const models[] = {TINY_DIT, TINY_DIT "classes=0 path=ddpm prediction=v"};
    for (int i = 0; i < UA_COUNT(models); i++) {
        const char *base = scratch_model("base", models[i]),
                   *own = scratch_path(text_of("own-%d", i));
        run = scratch_path(text_of("head-%d", i));
        assert_done(uaflow("sample %s --num 32 --steps 4 --out %s " ON_CPU, base, own));
        assert_done(uaflow("train head --init %s --set data.path=%s/samples.h5 --set "
                           "train.steps=30 --out %s " ON_CPU,
                           base, own, run));
        assert_same_velocity(base, 1, tuned(), 1, shape_of(models[i]));
        const stored_array sigma = read_metric(run, "sigma");
        assert_true(sigma.values[0] == 1 && sigma.values[29] != 1);
        assert_done(uaflow("sample %s --num 32 --steps 4 --var-every 1 --out %s/again " ON_CPU,
                           tuned(), own));
        const char *again = text_of("%s/again/samples.h5", own);
        assert_true(has_array(again, "variance"));
        assert_arrays_close(again, "x", text_of("%s/samples.h5", own), "x", 1e-5);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_network_loses_and_gains_classes_from_its_null_label),
        cmocka_unit_test(data_with_more_classes_get_new_embeddings_unless_the_old_are_kept),
        cmocka_unit_test(a_model_without_a_null_label_trains_or_gains_one),
        cmocka_unit_test(what_would_be_a_mistake_is_named),
        cmocka_unit_test(a_model_that_loses_its_classes_loses_its_default_guidance),
        cmocka_unit_test(a_newer_sampling_default_makes_a_newer_format),
        cmocka_unit_test(a_head_is_fitted_on_a_models_own_samples),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
