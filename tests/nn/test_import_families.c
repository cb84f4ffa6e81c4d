/* Working out which project saved a checkpoint, and what follows from that. */
#include <math.h>
#include <stdlib.h>

#include "tests/nn/checkpoints.h"

#define DOUBLED "sigma=true "
#define DDPM "path=ddpm prediction=noise "
#define UNET TINY_ADM "classes=0 shape=3,0,0 "

static checkpoint *with_args(const char *keys, const char *args)
{
    checkpoint *c = checkpoint_of("ema.", keys, EMA);
    c->metadata = args;
    return c;
}

static const char *stored(const char *key)
{
    ua_error error;
    ua_model *model;
    assert_ok(ua_model_open(TARGET, &model, &error));
    const ua_setting *found = ua_settings_find(ua_safetensors_metadata(model->file), key);
    const char *value = text_of("%s", found ? found->value : "");
    ua_model_destroy(model);
    return value;
}

static void a_trainers_arguments_are_believed(void **state)
{
    (void)state;
    /* What is saved, its arguments, the model that it is, and its family. */
    const char *const cases[][4] = {
        {TINY_DIT DOUBLED, "args.model=SiT-S/2 args.path_type=Linear args.prediction=velocity",
         TINY_DIT, "sit"},
        {TINY_DIT, "args.path_type=GVP args.prediction=score", TINY_DIT "path=gvp prediction=score",
         "sit"},
        {TINY_DIT, "hyper_parameters.path_type=VP hyper_parameters.prediction=noise",
         TINY_DIT "path=vp prediction=noise", "sit"},
        {TINY_DIT, "args.model=SiT-S/2 args.path_type=cosine args.prediction=v",
         TINY_DIT "path=gvp reverse_time=true", "repa"},
        {TINY_DIT, "args.path_type=Linear args.proj_coeff=0.5", TINY_DIT, "sit"},
        {TINY_DIT DOUBLED, "args.model=DiT-S/2", TINY_DIT DDPM, "dit"},
        {TINY_DIT, "args.model_type=DiT-B/2 args.use_origin_adm=false args.num_classes=4",
         TINY_DIT "reverse_time=true classes=4 null_label=false", "lfm"},
        {TINY_DIT, "config.model.model_type=LightningDiT-B/1 config.transport.path_type=Linear",
         TINY_DIT, "lightningdit"},
        {UNET, "args.edm_schedule=false", UNET, "adm"},
        {UNET, "args.use_origin_adm=true args.image_size=32 args.f=8",
         UNET "shape=3,4,4 reverse_time=true attention_order=old", "lfm"},
        {UNET DOUBLED, "args.noise_schedule=cosine args.use_new_attention_order=true",
         UNET DDPM "beta_schedule=cosine", "guided-diffusion"},
        {UNET,
         "args.diffusion_steps=2000 args.predict_xstart=true args.rescale_timesteps=true "
         "args.num_heads_upsample=4",
         UNET "path=ddpm prediction=data levels=2000 beta_start=5e-5 beta_end=0.01 time_scale=0.5 "
              "up_heads=4 attention_order=old",
         "guided-diffusion"},
        {UNET, "config.linear_start=0.0015 config.linear_end=0.0195 config.parameterization=v",
         UNET "path=ddpm prediction=v beta_schedule=scaled_linear beta_start=0.0015 "
              "beta_end=0.0195 attention_order=old",
         "guided-diffusion"},
    };
    for (int i = 0; i < UA_COUNT(cases); i++) {
        expect_model(with_args(cases[i][0], cases[i][1]), "heads=2", cases[i][2]);
        assert_contains(said(), text_of("family: %s (", cases[i][3]));
    }
    ua_error error;
    checkpoint *other = with_args(TINY_DIT, "args.path_type=Cubic");
    assert_refused(import(other, "heads=2", &error), "its path is \"Cubic\"");
    expect_model(other, "heads=2; model.path=vp", TINY_DIT "path=vp");
}

static void a_config_nearby_is_believed(void **state)
{
    (void)state;
    ua_error error;
    assert_ok(ua_folder_create(scratch_path("run/checkpoints"), &error));
    checkpoint *c = with_args(TINY_DIT, "");
    c->path = scratch_path("run/checkpoints/0400000.pt");
    scratch_text("run/args.json", "{\"path_type\": \"linear\", \"prediction\": \"v\",\n"
                                  "\t\"num_heads\": 2, \"num_classes\": 3, \"resume\": null}");
    expect_model(c, "", TINY_DIT "reverse_time=true");
    assert_null(strstr(said(), "warning"));
    assert_string_equal(stored("sample.solver"), "sde");
    assert_string_equal(stored("sample.cfg"), "0.8");
    assert_string_equal(stored("sample.guidance_start"), "0.3");

    scratch_text("run/checkpoints/config.yaml",
                 "vae: {num_heads: 1}\nmodel: {num_heads: 4}\ntransport: {path_type: GVP}\n");
    expect_model(c, "", TINY_DIT "path=gvp heads=4");
    assert_string_equal(stored("sample.solver"), "");
    c->metadata = "args.path_type=VP"; /* the file's own word comes first */
    expect_model(c, "heads=2", TINY_DIT "path=vp");
    assert_contains(said(), "warning: took 2 heads as asked, though the file tells of 4");
    checkpoint *stray = with_args(TINY_DIT DOUBLED, "args.model=DiT-S/2");
    stray->path = c->path;
    expect_model(stray, "heads=2", TINY_DIT DDPM);
    assert_contains(said(), "config.yaml, which contradicts the arguments in the file");
    scratch_text("run/checkpoints/config.yaml", "[");
    expect_model(c, "heads=2", TINY_DIT "path=vp");
    assert_contains(said(), "warning: could not read all of its config");
}

static void a_bare_file_needs_its_family(void **state)
{
    (void)state;
    ua_error error;
    checkpoint *c = with_args(TINY_DIT DOUBLED, "");
    assert_refused(import(c, "heads=2", &error), "--from dit, sit, lfm or lightningdit");
    assert_refused(import(with_args(TINY_DIT, ""), "heads=2", &error), "lfm, repa or");
    assert_refused(import(with_args(UNET, ""), "heads=2", &error),
                   "--from guided-diffusion, torchcfm, adm or lfm");
    c->path = scratch_path("DiT-XL-2-256x256.pt");
    expect_model(c, "heads=2", TINY_DIT DDPM);
    assert_contains(said(), "warning: assumed --from dit");
    expect_model(c, "from=sit heads=2", TINY_DIT);
    assert_contains(said(), "but it looks like dit");
    assert_refused(import(with_args(TINY_MLP, ""), "", &error), "no network that uaflow knows");
    add_tensor(c = with_args(TINY_MLP, ""),
               "transformer_blocks.0.norm1.emb.timestep_embedder.linear_1.weight", UA_SHAPE(2), 0);
    assert_refused(import(c, "", &error), "diffusers' port of DiT");
}

static stored_array velocity(const char *model, const char *points)
{
    const char *out = scratch_path("u.h5");
    assert_done(uaflow("velocity %s --in %s --out %s --overwrite " ON_CPU, model, points, out));
    return read_array(out, "u");
}

/* At level k, u = (x - network(x / c, k)) / t, where c = |(t, 1 - t)|. */
static void a_dit_predicts_noise_whatever_the_flag_says(void **state)
{
    (void)state;
    enum { LEVEL = 300, SIZE = 2 * 4 * 4 };
    double signal = 1;
    for (int k = 0; k <= LEVEL; k++)
        signal *= 1 - (1e-4 + (0.02 - 1e-4) * k / 999);
    const double t = 1 / (1 + sqrt(1 / signal - 1));
    float *x = random_floats(1, SIZE, 1), scaled[SIZE], expected[SIZE];
    for (int i = 0; i < SIZE; i++)
        scaled[i] = (float)((double)x[i] / hypot(t, 1 - t));
    const ua_shape shape = UA_SHAPE(1, 2, 4, 4);

    expect_model(with_args(TINY_DIT DOUBLED, ""), "from=sit heads=2; model.time_scale=600",
                 TINY_DIT "time_scale=600");
    const stored_array noise =
        velocity(TARGET, scratch_h5("own.h5", {"x", shape, scaled, UA_F32},
                                    {"t", UA_SHAPE(1), (float[]){0.5F}, UA_F32}));
    for (int i = 0; i < SIZE; i++)
        expected[i] = (float)((double)(x[i] - noise.values[i]) / t);

    expect_model(with_args(TINY_DIT DOUBLED, "args.model=DiT-S/2"), "from=sit heads=2",
                 TINY_DIT DDPM);
    assert_contains(said(), "warning: read it as --from dit, not sit");
    assert_contains(said(), "prediction: noise");
    const stored_array u =
        velocity(TARGET, scratch_h5("ours.h5", {"x", shape, x, UA_F32},
                                    {"t", UA_SHAPE(1), (float[]){(float)t}, UA_F32}));
    assert_close(u.values, expected, SIZE, 1e-4);
}

/* Rows [q k v][head][channel] become [head][q k v][channel]. */
static ua_status read_in_old_order(void *context, int param, float *values, ua_error *error)
{
    enum { HEADS = 2 };
    const ua_param *p = &((const ua_model *)context)->params.items[param];
    const int64_t run = ua_shape_count(p->shape) / 3 / HEADS;
    float *rows = strstr(p->name, ".qkv.") ? scratch(run * 3 * HEADS, sizeof *rows) : values;
    UA_TRY(ua_model_read(context, param, rows, error));
    for (int64_t i = 0; rows != values && i < (int64_t)3 * HEADS; i++)
        memcpy(values + (i % HEADS * 3 + i / HEADS) * run, rows + i * run,
               (size_t)run * sizeof *rows);
    return UA_OK;
}

static void the_old_attention_order_gives_the_same_field(void **state)
{
    (void)state;
    ua_error error;
    ua_model *model;
    const char *modern = scratch_model("new.safetensors", TINY_ADM "classes=0");
    const char *points = scratch_points("points.h5", UA_SHAPE(3, 4, 4));
    assert_ok(ua_model_open(modern, &model, &error));
    assert_ok(ua_model_save(model, SOURCE, read_in_old_order, model, &error));
    ua_model_destroy(model);
    assert_ok(import_path(SOURCE, "from=torchcfm heads=2", &error));
    const char *const models[] = {modern, TARGET};
    const char *const results[] = {scratch_path("new.h5"), scratch_path("old.h5")};
    for (int i = 0; i < 2; i++)
        assert_done(uaflow("velocity %s --in %s --out %s " ON_CPU, models[i], points, results[i]));
    assert_arrays_close(results[1], "u", results[0], "u", 1e-6);
    assert_arrays_close(results[1], "jvp", results[0], "jvp", 1e-6);
    assert_arrays_close(results[1], "vjp", results[0], "vjp", 1e-6);
}

static void torchcfms_layout_has_the_old_order(void **state)
{
    (void)state;
    checkpoint *c = add_network(checkpoint_of("net_model.", UNET, RAW), "ema_model.", UNET, EMA);
    expect_model(c, "from=adm heads=2", UNET "attention_order=old");
    expect_weights(UNET, EMA, "read it as --from torchcfm"); /* its rows stay as they are */
    assert_exit(uaflow("import %s --heads 2 --quiet --overwrite --out %s", SOURCE, TARGET), 0,
                "warning: assumed the old attention order");
    expect_model(c, "; model.heads=2 model.attention_order=new", UNET);
    assert_null(strstr(said(), "warning"));
    expect_model(c, "heads=1", UNET "heads=1");
    assert_null(strstr(said(), "warning"));
}

static void guided_diffusion_has_no_null_label(void **state)
{
    (void)state;
    const char *keys = TINY_ADM "null_label=false ";
    expect_model(with_args(text_of("%s" DOUBLED, keys), ""),
                 "from=guided-diffusion heads=2 size=4; model.levels=4000",
                 text_of("%s" DDPM
                         "attention_order=old levels=4000 beta_start=2.5e-5 beta_end=0.005",
                         keys));
    assert_contains(said(), "warning: assumed a linear noise schedule");
    assert_contains(said(), "DDPM's learned variance, was dropped");
    assert_contains(said(), "give --classes 2");
}

static void repa_loses_its_projectors_and_its_old_names(void **state)
{
    (void)state;
    const char *keys = TINY_DIT "depth=3 reverse_time=true";
    checkpoint *c = checkpoint_of("", keys, EMA);
    for (int i = 0; i < c->count; i++) {
        const char *name = c->tensors[i].name;
        if (ua_starts_with(name, "blocks.") && name[7] > '0')
            c->tensors[i].name = text_of("decoder_blocks.%c%s", name[7] - 1, name + 8);
    }
    add_tensor(c, "projectors.0.0.weight", UA_SHAPE(16, 16), 0);
    const char *const flags[] = {"heads=2", "from=lfm heads=2", "from=sit heads=2"};
    for (int i = 0; i < UA_COUNT(flags); i++) {
        expect_model(c, flags[i], keys);
        expect_weights(keys, EMA, "left out projectors");
    }
}

#define BLOCK TINY_DIT "norm=rms mlp=swiglu rope=true "

static void lightningdit_tells_its_heads_by_its_rope(void **state)
{
    (void)state;
    checkpoint *c = with_args(BLOCK "shape=4,4,4", "");
    add_tensor(c, "ema.feat_rope.freqs_cos", UA_SHAPE(4, 8), 0);
    expect_model(c, "", BLOCK "shape=4,4,4");
    assert_string_equal(stored("sample.steps"), "249");
    assert_string_equal(stored("sample.cfg"), "5.7");
    assert_string_equal(stored("sample.guidance_channels"), "3");
    add_tensor(c, "ema.projectors.0.0.weight", UA_SHAPE(16, 16), 0); /* it stays in forward time */
    expect_model(c, "", BLOCK "shape=4,4,4");
    const char *other = BLOCK "qk_norm=true adaln_shift=false mlp_width=20";
    expect_model(with_args(other, "config.model.use_rope=true config.sample.cfg_scale=10"), "",
                 other);
    assert_string_equal(stored("sample.cfg"), "9");
}

#define LDM "tests/nn/files/ldm/"
#define SCALING "--vae-stats " LDM "latents_stats.pt --vae-scale 1.5"

static const char *decoded(const char *model, const char *name, const char *flags)
{
    assert_done(uaflow("sample %s --num 2 --steps 2 --vae " LDM "vae.pt --out %s %s " ON_CPU, model,
                       scratch_path(name), flags));
    return text_of("%s/samples.h5", scratch_path(name));
}

static void the_latents_statistics_reach_the_decoder(void **state)
{
    (void)state;
    ua_error error;
    assert_ok(ua_folder_create(scratch_path("lightning"), &error));
    checkpoint *c = with_args(BLOCK "shape=6,2,2", "config.data.latent_multiplier=1.5");
    c->path = scratch_path("lightning/model.pt");
    assert_ok(import(c, "heads=2", &error));
    assert_contains(said(), "as --vae-stats, with --vae-scale 1.5");
    const char *asked = decoded(TARGET, "asked", SCALING);
    assert_done(run_command("cp " LDM "latents_stats.pt %s", scratch_path("lightning")));
    assert_ok(import(c, "heads=2", &error));
    assert_arrays_close(decoded(TARGET, "stored", ""), "image", asked, "image", 0);
}

static command train(const char *run, const char *data, const char *flags)
{
    const char *config = scratch_text("train.yaml", "train: {steps: 1, batch: 2}\n");
    return uaflow("train %s --out %s --set data.path=%s --set model.classes=0 %s " ON_CPU, config,
                  scratch_path(run), data, flags);
}

static void assert_remembers_scaling(const char *run)
{
    const char *model = scratch_path(text_of("%s/model.safetensors", run));
    assert_arrays_close(decoded(model, text_of("%s/stored", run), ""), "image",
                        decoded(model, text_of("%s/asked", run), SCALING), "image", 0);
    assert_contains(file_contents(model, NULL) + 8, "\"uaflow.format\":\"2\"");
}

static const char *prepared(const char *samples, const char *flags)
{
    const char *path = scratch_path("latents.h5");
    assert_done(uaflow("prepare %s --array image --vae " LDM "vae.pt --no-flips --out %s "
                       "--overwrite %s " ON_CPU,
                       samples, path, flags));
    return path;
}

static void the_latents_statistics_outlast_training(void **state)
{
    (void)state;
    ua_error error;
    assert_ok(ua_folder_create(scratch_path("tuning"), &error));
    assert_done(run_command("cp " LDM "latents_stats.pt %s", scratch_path("tuning")));
    checkpoint *c = with_args(BLOCK "shape=6,2,2", "config.data.latent_multiplier=1.5");
    c->path = scratch_path("tuning/model.pt");
    assert_ok(import(c, "heads=2", &error));
    const char *own = decoded(TARGET, "own", ""), *init = text_of("--init %s", TARGET);
    assert_done(train("resumed", own, init));
    assert_done(train("resumed", own, "--resume --set train.steps=2"));
    assert_remembers_scaling("resumed");

    const char *frozen = text_of("%s --set train.loss=nll --set train.lr=0", init);
    const char *latents = prepared(own, text_of("--vae-stats %s", TARGET));
    assert_done(train("frozen", latents, frozen));
    assert_done(
        train("new", latents, "--set model.width=16 --set model.heads=1 --set model.depth=1"));
    assert_remembers_scaling("new");

    latents = prepared(own, "--vae-scale 2");
    assert_exit(train("refused", latents, frozen), 1, "not scaled as the model's are");
    assert_exit(train("rescaled", latents, init), 0, "must learn the new scaling");
}

/* The variance is a random number, so some seeds make it negative. */
static void repa_es_batch_norm_gives_the_statistics(void **state)
{
    (void)state;
    ua_error error;
    int accepted = 0;
    enum { SEEDS = 6 };
    for (uint64_t seed = 1; seed <= SEEDS; seed++) {
        checkpoint *c = with_args(TINY_DIT "shape=1,4,4", "args.enc_type=dinov2");
        add_tensor(c, "ema.bn.running_mean", UA_SHAPE(1), RAW);
        add_tensor(c, "ema.bn.running_var", UA_SHAPE(1), seed);
        const float variance = *random_floats(seed, 1, 1);
        if (variance < 0) {
            assert_refused(import(c, "heads=2", &error), "ema.bn.running_var holds -");
            continue;
        }
        assert_ok(import(c, "heads=2", &error));
        assert_near(strtod(stored("latent.mean") + 1, NULL), *random_floats(RAW, 1, 1), 1e-6);
        assert_near(strtod(stored("latent.std") + 1, NULL), sqrtf(variance), 1e-6);
        accepted++;
    }
    assert_in_range(accepted, 1, SEEDS - 1);
}

static void jit_predicts_the_data(void **state)
{
    (void)state;
    ua_error error;
    const char *keys = BLOCK "qk_norm=true bottleneck=4 class_tokens=2 prediction=data ";
    checkpoint *c =
        with_args(text_of("%sdepth=12", keys), "args.model=JiT-B/16 args.noise_scale=2");
    expect_model(
        c, "classes=3",
        text_of("%sdepth=12 class_tokens_from=4 noise_scale=2 min_denominator=0.05", keys));
    assert_null(strstr(said(), "warning"));
    assert_string_equal(stored("sample.last_step"), "0.02");
    c = with_args(text_of("%sdepth=2", keys), "");
    assert_refused(import(c, "", &error), "--set model.class_tokens_from");
    expect_model(c, "; model.class_tokens_from=1",
                 text_of("%sdepth=2 class_tokens_from=1 min_denominator=0.05", keys));
    assert_contains(said(), "--set model.noise_scale");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_trainers_arguments_are_believed),
        cmocka_unit_test(a_config_nearby_is_believed),
        cmocka_unit_test(a_bare_file_needs_its_family),
        cmocka_unit_test(a_dit_predicts_noise_whatever_the_flag_says),
        cmocka_unit_test(the_old_attention_order_gives_the_same_field),
        cmocka_unit_test(torchcfms_layout_has_the_old_order),
        cmocka_unit_test(guided_diffusion_has_no_null_label),
        cmocka_unit_test(repa_loses_its_projectors_and_its_old_names),
        cmocka_unit_test(lightningdit_tells_its_heads_by_its_rope),
        cmocka_unit_test(the_latents_statistics_reach_the_decoder),
        cmocka_unit_test(the_latents_statistics_outlast_training),
        cmocka_unit_test(repa_es_batch_norm_gives_the_statistics),
        cmocka_unit_test(jit_predicts_the_data),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
