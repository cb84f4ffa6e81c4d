/* What the import of a diffusers folder says and refuses. test_fixtures.c checks its values. */
#include "core/file.h"
#include "tests/support/command.h"
#include "tests/support/fixtures.h"
#include "tests/support/models.h"

#define UNET "unet/config.json"
#define SCHEDULER "scheduler/scheduler_config.json"
#define INDEX "model_index.json"

/* A new copy of a pipeline's folder. */
static const char *pipeline(void)
{
    static int copies;
    const char *folder = scratch_path(text_of("pipeline-%d", copies++));
    assert_done(run_command("cp -r %s/unet2d_other %s", OUR_FIXTURES, folder));
    return folder;
}

/* Adds JSON members to one of its files. The last of two equal keys counts. */
static const char *with(const char *folder, const char *file, const char *members)
{
    const char *path = text_of("%s/%s", folder, file);
    char *text = file_contents(path, NULL);
    *strrchr(text, '}') = '\0';
    assert_int_equal(rename(scratch_text("edited", text_of("%s, %s}", text, members)), path), 0);
    return folder;
}

static const char *model_path(void)
{
    return scratch_path("model.safetensors");
}

static command import(const char *source, const char *flags)
{
    remove(model_path());
    return uaflow("import %s --out %s %s", source, model_path(), flags);
}

static ua_model_spec imported_spec(const char *source, const char *flags)
{
    ua_error error;
    ua_model *model;
    assert_done(import(source, flags));
    assert_ok(ua_model_open(model_path(), &model, &error));
    const ua_model_spec spec = model->spec;
    ua_model_destroy(model);
    return spec;
}

static const char *stored_default(const char *key)
{
    ua_error error;
    ua_model *model;
    assert_ok(ua_model_open(model_path(), &model, &error));
    const ua_setting *setting = ua_settings_find(&model->defaults, key);
    const char *value = text_of("%s", setting ? setting->value : "");
    ua_model_destroy(model);
    return value;
}

static void what_we_lack_is_refused_by_name(void **state)
{
    (void)state;
    const char *const cases[][3] = {
        {UNET, "\"cross_attention_dim\": 8, \"_class_name\": \"UNet2DConditionModel\"",
         "UNet2DConditionModel"},
        {UNET, "\"new_option\": 1", "unknown key new_option"},
        {UNET, "\"time_embedding_type\": \"fourier\"", "time_embedding_type"},
        {UNET, "\"class_embed_type\": \"timestep\"", "class_embed_type"},
        {UNET, "\"down_block_types\": [\"SkipDownBlock2D\", \"DownBlock2D\"]", "SkipDownBlock2D"},
        {UNET, "\"up_block_types\": [\"UpBlock2D\"]", "up_block_types"},
        {UNET, "\"resnet_time_scale_shift\": \"spatial\"", "resnet_time_scale_shift"},
        {UNET, "\"downsample_padding\": 2", "downsample_padding"},
        {UNET, "\"norm_num_groups\": 3", "norm_num_groups"},
        {UNET, "\"attention_head_dim\": 64", "attention_head_dim"},
        {UNET, "\"in_channels\": 3", "out_channels"},
        {UNET, "\"sample_size\": 5", "multiples of 2"},
        {UNET, "\"layers_per_block\": 2", "down_blocks.0.resnets.1"},
        {UNET, "\"add_attention\": false", "mid_block.attentions.0"},
        {UNET, "\"act_fn\": ", "config.json, line"},
        {SCHEDULER, "\"_class_name\": \"ScoreSdeVeScheduler\"", "ScoreSdeVeScheduler"},
        {SCHEDULER, "\"trained_betas\": [0.1, 0.2]", "trained_betas"},
        {SCHEDULER, "\"rescale_betas_zero_snr\": true", "rescale_betas_zero_snr"},
        {SCHEDULER, "\"beta_schedule\": \"laplace\"", "laplace"},
        {SCHEDULER, "\"prediction_type\": \"flow_prediction\"", "flow_prediction"},
        {SCHEDULER, "\"use_flow_sigmas\": true", "use_flow_sigmas"},
        {SCHEDULER, "\"snr_shift_scale\": 3", "unknown key snr_shift_scale"},
        {INDEX, "\"vqvae\": [\"diffusers\", \"VQModel\"]", "vqvae"},
    };
    for (int i = 0; i < UA_COUNT(cases); i++) {
        assert_exit(import(with(pipeline(), cases[i][0], cases[i][1]), ""), 1, cases[i][2]);
        assert_false(ua_file_exists(model_path()));
    }
}

static void each_part_of_a_pipeline_finds_its_scheduler(void **state)
{
    (void)state;
    const char *const parts[] = {"", "unet", "unet/diffusion_pytorch_model.fp16.safetensors"};
    for (int i = 0; i < UA_COUNT(parts); i++) {
        const char *source = text_of("%s/unet2d_other/%s", OUR_FIXTURES, parts[i]);
        const ua_parameterisation flow = imported_spec(source, "").flow;
        assert_int_equal(flow.prediction, UA_PREDICT_V);
        assert_int_equal(flow.betas.levels, 200);
    }
}

static void a_flow_scheduler_gives_a_reversed_velocity(void **state)
{
    (void)state;
    const char *members = "\"_class_name\": \"FlowMatchEulerDiscreteScheduler\", \"shift\": 3.0";
    const ua_parameterisation flow = imported_spec(with(pipeline(), SCHEDULER, members), "").flow;
    assert_true(flow.path == UA_PATH_LINEAR && flow.prediction == UA_PREDICT_VELOCITY);
    assert_true(flow.reverse_time && flow.time_scale == 200);
    assert_string_equal(stored_default("sample.shift"), "3");
}

static void a_path_that_is_given_replaces_the_schedule_and_its_sampler(void **state)
{
    (void)state;
    const ua_parameterisation flow =
        imported_spec(OUR_FIXTURES "/unet2d_other", "--set model.path=linear").flow;
    assert_true(flow.path == UA_PATH_LINEAR && flow.prediction == UA_PREDICT_VELOCITY);
    assert_string_equal(stored_default("sample.solver"), "euler");
    assert_string_equal(stored_default("sample.grid"), "");
}

static void it_tells_what_it_assumed_and_left_out(void **state)
{
    (void)state;
    assert_exit(import(OUR_FIXTURES "/unet2d", ""), 0, "clip_sample is not applied");
    assert_exit(import(OUR_FIXTURES "/unet2d", ""), 0, "downsample_padding 0");
    const char *folder = with(pipeline(), INDEX, "\"requires_safety_checker\": false");
    assert_exit(import(folder, ""), 0, "learned variance");
    assert_exit(import(folder, ""), 0, "--classes 4");
    assert_true(imported_spec(folder, "--classes 4").null_label);
    assert_exit(import(folder, "--classes 3"), 1, "has 5 rows");

    assert_int_equal(remove(text_of("%s/%s", folder, SCHEDULER)), 0);
    assert_exit(import(folder, ""), 1, "scheduler_config.json");
    assert_int_equal(remove(text_of("%s/%s", folder, INDEX)), 0);
    assert_exit(import(folder, ""), 0, "assumed");
}

static void a_trainers_ema_is_preferred(void **state)
{
    (void)state;
    const char *folder = pipeline();
    assert_done(run_command("cp -r %s/unet %s/unet_ema", folder, folder));
    with(folder, "unet_ema/config.json", "\"decay\": 0.9999, \"sample_size\": 8");
    assert_int_equal(imported_spec(folder, "").shape.dim[1], 8);
    assert_int_equal(imported_spec(folder, "--raw").shape.dim[1], 4);
}

static void an_import_samples_with_its_own_defaults(void **state)
{
    (void)state;
    const char *out = scratch_path("samples");
    assert_done(import(OUR_FIXTURES "/unet2d", ""));
    assert_done(uaflow("sample %s --method tweedie --num 2 --out %s " ON_CPU, model_path(), out));
    assert_string_equal(stored_default("sample.solver"), "dpm2m");
    assert_int_equal(read_array(text_of("%s/samples.h5", out), "variance").count, 2 * 3 * 4 * 4);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(what_we_lack_is_refused_by_name),
        cmocka_unit_test(each_part_of_a_pipeline_finds_its_scheduler),
        cmocka_unit_test(a_flow_scheduler_gives_a_reversed_velocity),
        cmocka_unit_test(a_path_that_is_given_replaces_the_schedule_and_its_sampler),
        cmocka_unit_test(it_tells_what_it_assumed_and_left_out),
        cmocka_unit_test(a_trainers_ema_is_preferred),
        cmocka_unit_test(an_import_samples_with_its_own_defaults),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
