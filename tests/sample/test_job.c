/* Whole sampling jobs: where samples start, and what lands in the folder. */
#include <math.h>
#include <png.h>
#include <stdlib.h>
#include <unistd.h>

#include "core/random.h"
#include "sample/baselines/embedding.h"
#include "sample/intervals.h"
#include "tests/sample/jobs.h"

enum { SIZE = 2 * 4 * 4 };
static const char *dit;

/* Other batches add the same terms in another order. */
static const double ROUNDING = 1e-5;

#define job(...) job_of(dit, text_of(__VA_ARGS__))

static void expect_labels(const char *path, const float *labels, int64_t count)
{
    const stored_array y = read_array(path, "y");
    assert_int_equal(y.count, count);
    assert_close(y.values, labels, count, 0);
}

static void the_file_holds_samples_variances_and_settings(void **state)
{
    (void)state;
    const char *path = job("num=7 seed=3 cfg=0.5");
    expect_shape(path, "x", "[7, 2, 4, 4]");
    expect_shape(path, "variance", "[7, 2, 4, 4]");
    expect_shape(path, "score", "[7]");
    expect_labels(path, (float[]){0, 1, 2, 0, 1, 2, 0}, 7);
    const char *const attributes[][2] = {{"seed", "3"},
                                         {"cfg", "0.5"},
                                         {"steps", "5"},
                                         {"cov", "jvp"},
                                         {"score", "top"},
                                         {"solver", "heun"},
                                         {"uaflow.kind", "samples"}};
    for (int i = 0; i < UA_COUNT(attributes); i++)
        assert_string_equal(read_attribute(path, "/", attributes[i][0]), attributes[i][1]);
    assert_string_equal(folder_listing(beside(path, "")), "ranked.png samples.h5 samples.png");

    const char *plain = job("num=7 seed=3 cfg=0.5 var_every=0");
    assert_arrays_close(plain, "x", path, "x", ROUNDING);
    assert_false(has_array(plain, "variance") || has_array(plain, "score"));

    const char *points = job_of(scratch_model("mlp", TINY_MLP "sigma=true classes=0"), "num=9");
    expect_shape(points, "variance", "[9, 2]");
    assert_false(has_array(points, "y"));
    assert_string_equal(read_attribute(points, "/", "score"), "sum");
    assert_string_equal(folder_listing(beside(points, "")), "samples.h5 scatter.png");
}

static void a_sample_depends_only_on_the_seed_and_its_index(void **state)
{
    (void)state;
    const char *const models[] = {dit, scratch_model("adm", TINY_ADM "sigma=true")};
    const char *keys = "steps=3 probes=2 ucfg=2 ucg=1 seed=4";
    for (int m = 0; m < UA_COUNT(models); m++) {
        const char *whole = job_of(models[m], text_of("%s num=7", keys));
        for (int batch = 1; batch <= 3; batch += 2) {
            const char *parts = job_of(models[m], text_of("%s num=7 batch=%d", keys, batch));
            assert_arrays_close(parts, "x", whole, "x", ROUNDING);
            assert_arrays_close(parts, "variance", whole, "variance", ROUNDING);
            assert_arrays_close(parts, "y", whole, "y", 0);
        }
        const float *x = read_array(whole, "x").values;
        const stored_array fewer = read_array(job_of(models[m], text_of("%s num=2", keys)), "x");
        const char *other = job_of(models[m], text_of("%s num=2 seed=5", keys));
        assert_close(fewer.values, x, fewer.count, ROUNDING);
        assert_true(relative_error(read_array(other, "x").values, x, fewer.count) > 0.5);
    }
}

/* start x + (1 - start) noise, for five rows. */
static const char *noised(const float *x, float start, uint64_t seed, const int32_t *labels)
{
    float *values = scratch(5 * SIZE, sizeof *values);
    for (int i = 0; i < 5 * SIZE; i++) {
        const ua_draw_key key = {seed, .sample = (uint32_t)(i / SIZE)};
        values[i] = start * x[i] + (1 - start) * ua_draw_normal(key, UA_DRAW_START_NOISE, i % SIZE);
    }
    return scratch_h5("noised.h5", {"x", UA_SHAPE(5, 2, 4, 4), .values = values},
                      {labels ? "y" : NULL, UA_SHAPE(5), labels, UA_I32});
}

static void starts_come_from_noise_a_file_or_data(void **state)
{
    (void)state;
    const char *data = scratch_points("data.h5", UA_SHAPE(2, 4, 4));
    const float *x = read_array(data, "x").values;
    assert_arrays_close(job("noise=%s batch=2", noised(x, 0, 8, NULL)), "x", job("num=5 seed=8"),
                        "x", ROUNDING);

    const char *from_data = job("data=%s start=0.75 seed=8 batch=2", data);
    const char *from_points =
        job("noise=%s start=0.75 seed=8", noised(x, 0.75F, 8, (int32_t[]){2, 0, 1, 1, 2}));
    assert_arrays_close(from_data, "x", from_points, "x", ROUNDING);
    assert_arrays_close(from_data, "variance", from_points, "variance", ROUNDING);
    expect_labels(from_data, (float[]){2, 0, 1, 1, 2}, 5);
    assert_close(read_array(job("data=%s start=0.9999", data), "x").values, x, 5 * SIZE, 1e-3);

    expect_labels(job("data=%s num=2 label=1", data), (float[]){1, 1}, 2);
    expect_labels(job("noise=%s num=3 label=-1", data), (float[]){-1, -1, -1}, 3);
}

static void a_unet_samples_at_any_size(void **state)
{
    (void)state;
    ua_error error;
    const char *sizeless = scratch_model("sizeless", TINY_ADM "shape=3,0,0 sigma=true");
    assert_refused(try_job(sizeless, "unmade", "", NULL, &error), "pass --size");
    assert_refused(try_job(sizeless, "unmade", "size=5", NULL, &error), "multiples of 2");
    expect_shape(job_of(sizeless, "size=6 num=1 steps=1"), "x", "[1, 3, 6, 6]");
    const char *wide = scratch_points("wide.h5", UA_SHAPE(3, 2, 6));
    expect_shape(job_of(sizeless, text_of("noise=%s steps=1", wide)), "x", "[5, 3, 2, 6]");
}

static void the_path_is_recorded(void **state)
{
    (void)state;
    enum { ROWS = 3, STEPS = 5 };
    const char *keys = "num=3 batch=2 cov=none cfg=0.5";
    const char *maps = job("%s record=maps", keys), *means = job("%s record=means", keys);
    assert_arrays_close(maps, "x", job("%s", keys), "x", ROUNDING);
    expect_shape(maps, "path_sigma", "[3, 5, 2, 4, 4]");
    expect_shape(means, "path_variance", "[3, 5]");
    assert_close(read_array(maps, "path_t").values, ((float[]){0, 0.2F, 0.4F, 0.6F, 0.8F}), STEPS,
                 0);

    const float *sigma = read_array(maps, "path_sigma").values;
    const float *variance = read_array(maps, "path_variance").values;
    const float *last = read_array(maps, "variance").values;
    const float *lambda = read_array(means, "path_lambda").values;
    const float *mean_sigma = read_array(means, "path_sigma").values;
    const float spans[STEPS] = {0.4F, 0, 0.4F, 0, 0.2F};
    for (int at = 0; at < ROWS * STEPS; at++) {
        float sum = 0;
        for (int i = at * SIZE; i < (at + 1) * SIZE; i++) {
            const float before = at % STEPS > 0 ? variance[i - SIZE] : 0;
            assert_near(variance[i], before + powf(spans[at % STEPS] * sigma[i], 2), 1e-6);
            sum += sigma[i];
        }
        assert_near(mean_sigma[at], sum / SIZE, 1e-6);
        assert_near(lambda[at], 0.5, 0);
        if (at % STEPS == STEPS - 1)
            assert_close(variance + at * SIZE, last + at / STEPS * SIZE, SIZE, 0);
        else /* sigma is fresh between the updates too */
            assert_true(relative_error(sigma + at * SIZE, sigma + (at + 1) * SIZE, SIZE) > 0);
    }
}

/* Two steps make two updates, and only the second can be negative: it then leaves a 0. */
static void the_share_clamped_is_reported(void **state)
{
    (void)state;
    const char *path = job("num=6 batch=4 steps=2 var_every=1 cfg=30");
    const stored_array variance = read_array(path, "variance");
    float zeros[6] = {0}, total = 0;
    for (int i = 0; i < variance.count; i++)
        if (variance.values[i] == 0)
            zeros[i / SIZE]++, total++;
    assert_true(total > 0);
    assert_close(read_array(path, "clamped").values, zeros, 6, 0);
    assert_near(strtod(read_attribute(path, "/", "clamped_share"), NULL), total / (2 * 6 * SIZE),
                1e-7);
}

static void the_most_certain_are_kept_in_their_order(void **state)
{
    (void)state;
    const char *all = job("num=10 record=means");
    const char *kept = job("num=10 record=means keep=0.3");
    const float *scores = read_array(all, "score").values;
    const stored_array index = read_array(kept, "index");
    assert_int_equal(index.count, 3);
    for (int k = 0; k < 3; k++) {
        const int row = (int)index.values[k];
        int better = 0;
        for (int i = 0; i < 10; i++)
            better += scores[i] < scores[row];
        assert_true(better < 3 && (k == 0 || index.values[k] > index.values[k - 1]));
        const char *const names[] = {"x", "variance", "score", "y", "path_sigma"};
        for (int n = 0; n < UA_COUNT(names); n++) {
            const stored_array from = read_array(all, names[n]);
            const int64_t size = from.count / 10;
            assert_close(read_array(kept, names[n]).values + k * size, from.values + row * size,
                         size, 0);
        }
    }
    expect_shape(job("num=10 keep=0.001"), "score", "[1]");
}

static void single_images_are_named_by_their_index(void **state)
{
    (void)state;
    const char *grey = scratch_model("grey", TINY_DIT "shape=1,4,6 sigma=true");
    const char *path = job_of(grey, "num=6 keep=0.2 png=true");
    const int index = (int)read_array(path, "index").values[0];
    assert_string_equal(folder_listing(beside(path, "images")),
                        text_of("%06d.png %06d_uncertainty.png", index, index));
    png_image image = {.version = PNG_IMAGE_VERSION};
    uint8_t bytes[24];
    assert_true(
        png_image_begin_read_from_file(&image, beside(path, text_of("images/%06d.png", index))));
    assert_true(image.width == 6 && image.height == 4);
    image.format = PNG_FORMAT_GRAY;
    assert_true(png_image_finish_read(&image, NULL, bytes, 0, NULL));
    const float *x = read_array(path, "x").values;
    for (int i = 0; i < 24; i++)
        assert_near(bytes[i], fminf(fmaxf((x[i] + 1) * 127.5F, 0), 255), 0.501);
}

static void overwriting_leaves_no_picture_of_the_old_samples(void **state)
{
    (void)state;
    ua_error error;
    assert_ok(try_job(dit, "again", "num=3 png=true", NULL, &error));
    assert_ok(try_job(dit, "again", "num=1 png=true overwrite=true", NULL, &error));
    assert_string_equal(folder_listing(scratch_path("again/images")),
                        "000000.png 000000_uncertainty.png");
    scratch_text("again/images/mine.png", "not ours");
    assert_ok(try_job(dit, "again", "num=2 var_every=0 overwrite=true", NULL, &error));
    assert_string_equal(folder_listing(scratch_path("again")), "images samples.h5 samples.png");
    assert_string_equal(folder_listing(scratch_path("again/images")), "mine.png");
}

/* A label out of range in its third batch stops the job, as a kill would. */
static void an_unfinished_job_goes_on(void **state)
{
    (void)state;
    ua_error error;
    const char *noise = noised(random_floats(1, 5 * SIZE, 1), 0, 0, (int32_t[]){0, 1, 2, 0, 7});
    const char *keys = text_of("noise=%s batch=2 solver=sde shift=2", noise),
               *expected = job("%s num=4", keys);
    for (int overwrite = 0; overwrite < 2; overwrite++) {
        const char *folder = text_of("cut%d", overwrite);
        const char *spool = scratch_path(text_of("%s/samples.unfinished", folder));
        assert_refused(try_job(dit, folder, keys, NULL, &error), "y, row 4");
        assert_refused(try_job(dit, folder, text_of("%s seed=1", keys), NULL, &error),
                       "whose seed differs");
        assert_refused(try_job(dit, folder, text_of("%s shift=1", keys), NULL, &error),
                       "whose shift differs");
        assert_refused(try_job(dit, folder, text_of("%s sde_noise=2", keys), NULL, &error),
                       "whose sde_noise differs");
        int64_t size;
        file_contents(spool, &size);
        assert_int_equal(truncate(spool, size - 9), 0);

        FILE *log = fopen(scratch_path("log"), "w");
        assert_ok(try_job(dit, folder,
                          text_of("%s num=4 overwrite=%s", keys, overwrite ? "yes" : "no"), log,
                          &error));
        fclose(log);
        assert_contains(file_contents(scratch_path("log"), NULL), "resuming after 3 samples");
        assert_arrays_close(text_of("%s/samples.h5", scratch_path(folder)), "variance", expected,
                            "variance", ROUNDING);
        assert_false(ua_file_exists(spool));
    }
    assert_refused(try_job(dit, "cut2", keys, NULL, &error), "y, row 4");
    assert_ok(try_job(dit, "cut2", "num=4 seed=1 overwrite=true", NULL, &error));
    assert_arrays_close(scratch_path("cut2/samples.h5"), "x", job("num=4 seed=1"), "x", 0);
}

#define TINY_LATENT TINY_DIT "shape=4,2,2 sigma=true"
#define VAE "tests/nn/files/vae"
#define CLIP "tests/nn/files/clip"

/* Bytes [count, 3, 16, 16], as floats. */
static float *decoded(const float *latents, int count)
{
    ua_error error;
    ua_decoder decoder;
    uint8_t *bytes = scratch(count, 3 * 16 * 16);
    float *values = scratch(count * 3 * 16 * 16, sizeof(float));
    assert_ok(ua_decoder_open(&decoder, plain_context().compute, VAE,
                              (ua_latent_scaling_options){0}, UA_SHAPE(4, 2, 2), &error));
    assert_ok(ua_decoder_run(&decoder, latents, count, bytes, &error));
    ua_decoder_close(&decoder);
    for (int i = 0; i < count * 3 * 16 * 16; i++)
        values[i] = bytes[i];
    return values;
}

static void latents_are_decoded_and_drawn_at_the_size_of_their_images(void **state)
{
    (void)state;
    ua_error error;
    const char *model = scratch_model("latent", TINY_LATENT);
    const char *path = job_of(model, "num=6 batch=4 keep=0.5 png=true vae=" VAE);
    const stored_array image = read_array(path, "image");
    expect_shape(path, "image", "[3, 3, 16, 16]");
    assert_close(image.values, decoded(read_array(path, "x").values, 3), image.count, 0);
    for (int map = 0; map < 2; map++) {
        png_image png = {.version = PNG_IMAGE_VERSION};
        const char *name = text_of("images/%06d%s.png", (int)read_array(path, "index").values[0],
                                   map ? "_uncertainty" : "");
        assert_true(png_image_begin_read_from_file(&png, beside(path, name)));
        assert_true(png.width == 16 && png.height == 16);
        png_image_free(&png);
    }
    assert_refused(try_job(model, "refused", "method=uaflow_clip features=" CLIP, NULL, &error),
                   "decode latents with --vae");
}

/* 0.3643 is twice the usual scale. */
static void the_statistics_and_the_scale_reach_the_decoder(void **state)
{
    (void)state;
    ua_error error;
    const char *model = scratch_model("latent", TINY_LATENT);
    const char *path = job_of(model, "num=2 vae_scale=0.3643 vae=" VAE);
    stored_array x = read_array(path, "x");
    for (int64_t i = 0; i < x.count; i++)
        x.values[i] /= 2;
    const stored_array image = read_array(path, "image");
    assert_close(image.values, decoded(x.values, 2), image.count, 0);
    assert_refused(try_job(model, "refused",
                           "vae_stats=tests/nn/files/ldm/latents_stats.pt vae=" VAE, NULL, &error),
                   "each of the VAE's 4 latent channels");
    assert_refused(try_job(model, "refused", "vae_scale=2", NULL, &error), "need --vae");
}

/* Of two values, the variance is the square of half their gap. */
static void a_feature_network_scores_decoded_draws(void **state)
{
    (void)state;
    enum { LATENT = 16, PIXELS = 3 * 16 * 16, FEATURES = 10 };
    ua_error error;
    const char *path = job_of(scratch_model("latent", TINY_LATENT),
                              "num=1 method=uaflow_clip draws=2 vae=" VAE " features=" CLIP);
    const float *x = read_array(path, "x").values, *variance = read_array(path, "variance").values;
    float draws[2 * LATENT], features[2 * FEATURES];
    for (int i = 0; i < 2 * LATENT; i++) {
        const ua_draw_key key = {.step = 5, .stream = (uint32_t)i / LATENT};
        draws[i] = x[i % LATENT] +
                   sqrtf(variance[i % LATENT]) * ua_draw_normal(key, UA_DRAW_STATE, i % LATENT);
    }
    float *images = decoded(draws, 2);
    for (int i = 0; i < 2 * PIXELS; i++)
        images[i] = images[i] / 127.5F - 1;
    ua_extractor *clip;
    assert_ok(
        ua_extractor_open(plain_context().compute, CLIP, (ua_extractor_options){0}, &clip, &error));
    assert_ok(ua_extractor_run(clip, images, UA_SHAPE(2, 3, 16, 16), features, &error));
    ua_extractor_close(clip);
    double expected = 0;
    for (int i = 0; i < FEATURES; i++)
        expected += pow((double)(features[i] - features[FEATURES + i]) / 2, 2);
    assert_true(expected > 0);
    assert_near(read_array(path, "score").values[0], expected, 1e-3 * expected);
}

/* A fit that quadruples each variance, with errors that are uniform from -1 to 3. */
static void intervals_come_from_the_models_calibration(void **state)
{
    (void)state;
    ua_error error;
    ua_method method;
    ua_calibration *fit = scratch(1, sizeof *fit);
    *fit = (ua_calibration){2, {0, 1e4F}, .squared_error = {0, 4e4F}};
    for (int i = 0; i < UA_QUANTILES; i++)
        fit->quantiles[i] = 4 * (float)i / (UA_QUANTILES - 1) - 1;
    ua_model *model = model_of(TINY_MLP "sigma=true");
    assert_ok(ua_method_of(model, &method, &error));
    assign_options(ua_method_option_table, &method, "steps=5 var_every=2");
    assert_ok(ua_method_settle(&method, &model->spec, &error));
    assert_ok(ua_calibration_write(fit, &method, 0, &model->notes, &error));
    assert_ok(ua_model_save(model, scratch_path("calibrated"), read_disturbed, model, &error));
    ua_model_destroy(model);

    const char *path = job_of(scratch_path("calibrated"), "num=5 batch=2 interval=0.9");
    const float *x = read_array(path, "x").values, *variance = read_array(path, "variance").values;
    float lower[10], upper[10];
    for (int i = 0; i < 10; i++) {
        lower[i] = x[i] - 0.8F * 2 * sqrtf(variance[i]);
        upper[i] = x[i] + 2.8F * 2 * sqrtf(variance[i]);
    }
    assert_close(read_array(path, "lower").values, lower, 10, ROUNDING);
    assert_close(read_array(path, "upper").values, upper, 10, ROUNDING);
    assert_refused(
        try_job(scratch_path("calibrated"), "refused", "interval=0.9 shift=2", NULL, &error),
        "calibrated with shift = 1");
    assert_refused(try_job(dit, "refused", "interval=0.9", NULL, &error), "uaflow calibrate");
}

int main(void)
{
    dit = scratch_model("dit.safetensors", TINY_DIT "sigma=true");
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_file_holds_samples_variances_and_settings),
        cmocka_unit_test(a_sample_depends_only_on_the_seed_and_its_index),
        cmocka_unit_test(starts_come_from_noise_a_file_or_data),
        cmocka_unit_test(a_unet_samples_at_any_size),
        cmocka_unit_test(the_path_is_recorded),
        cmocka_unit_test(the_share_clamped_is_reported),
        cmocka_unit_test(the_most_certain_are_kept_in_their_order),
        cmocka_unit_test(single_images_are_named_by_their_index),
        cmocka_unit_test(overwriting_leaves_no_picture_of_the_old_samples),
        cmocka_unit_test(an_unfinished_job_goes_on),
        cmocka_unit_test(latents_are_decoded_and_drawn_at_the_size_of_their_images),
        cmocka_unit_test(the_statistics_and_the_scale_reach_the_decoder),
        cmocka_unit_test(a_feature_network_scores_decoded_draws),
        cmocka_unit_test(intervals_come_from_the_models_calibration),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
