/* Working out a network from the shapes of its tensors. */
#include "tests/nn/checkpoints.h"

static void lfm_under_any_prefix(void **state)
{
    (void)state;
    const char *const prefixes[] = {"", "module.", "model_dict.module.", "_orig_mod."};
    for (int i = 0; i < UA_COUNT(prefixes); i++) {
        const char *keys = text_of(TINY_DIT "reverse_time=true sigma=%s", i % 2 ? "yes" : "no");
        expect_model(checkpoint_of(prefixes[i], keys, RAW), "from=lfm heads=2", keys);
        expect_weights(keys, RAW, "the raw weights");
    }
}

static void dits_of_other_sizes(void **state)
{
    (void)state;
    const char *const cases[][2] = {
        {"shape=1,12,12 patch=4 width=24 depth=3 heads=3 mlp_width=40", "head_size=8"},
        {"classes=0", "heads=2"},
        {"null_label=false", "heads=2 classes=3"},
        {"width=384 heads=6 mlp_width=4", ""},
    };
    for (int i = 0; i < UA_COUNT(cases); i++) {
        const char *keys = text_of(TINY_DIT "%s", cases[i][0]);
        expect_model(checkpoint_of("", keys, RAW), text_of("from=sit %s", cases[i][1]), keys);
    }
    checkpoint *never_dropped = checkpoint_of("", TINY_DIT "null_label=false", RAW);
    never_dropped->metadata = "args.label_dropout=0.0";
    expect_model(never_dropped, "from=sit heads=2", TINY_DIT "null_label=false");
}

static void the_ema_is_preferred_in_either_order(void **state)
{
    (void)state;
    checkpoint *const both[] = {
        add_network(checkpoint_of("model.", TINY_DIT, RAW), "ema.", TINY_DIT, EMA),
        add_network(checkpoint_of("ema.", TINY_DIT, EMA), "model.", TINY_DIT, RAW),
        add_network(checkpoint_of("", TINY_DIT, RAW), "ema.", TINY_DIT, EMA)};
    for (int i = 0; i < UA_COUNT(both); i++) {
        expect_model(both[i], "from=sit heads=2", TINY_DIT);
        expect_weights(TINY_DIT, EMA, "the EMA weights (ema.*)");
        expect_model(both[i], "from=sit heads=2 raw=true", TINY_DIT);
        expect_weights(TINY_DIT, RAW, "the raw weights");
    }
}

/* Its rows are [pixel of a patch, 2C]. */
static void the_second_half_of_a_sit_is_dropped(void **state)
{
    (void)state;
    enum { PIXELS = 4, CHANNELS = 2 };
    expect_model(checkpoint_of("", TINY_DIT "sigma=true", RAW), "from=sit heads=2", TINY_DIT);
    assert_contains(said(), "was dropped");
    for (int bias = 0; bias < 2; bias++) {
        const char *name = bias ? "final_layer.linear.bias" : "final_layer.linear.weight";
        const stored_array kept = read_tensor(TARGET, name), all = read_tensor(SOURCE, name);
        const int64_t run = CHANNELS * (bias ? 1 : 16);
        assert_int_equal(kept.count, PIXELS * run);
        for (int pixel = 0; pixel < PIXELS; pixel++)
            assert_close(kept.values + pixel * run, all.values + 2 * pixel * run, run, 0);
    }
}

static void a_flow_matching_checkpoint_gives_its_shadows(void **state)
{
    (void)state;
    ua_error error;
    for (int sigma = 0; sigma < 2; sigma++) {
        const char *keys = text_of(TINY_ADM "sigma=%s", sigma ? "yes" : "no");
        checkpoint *c = checkpoint_of("model.model.", keys, RAW);
        add_network(c, "model.shadow_params.", keys, EMA);
        add_tensor(c, "optimizer.state.0.exp_avg", UA_SHAPE(3), 0);
        c->metadata = sigma ? "args.edm_schedule=true" : "args.edm_schedule=false";
        expect_model(c, "from=adm heads=2 size=4", keys);
        expect_weights(keys, EMA, "the EMA weights (model.shadow_params.*)");
        expect_model(c, "from=adm heads=2 size=4 raw=true", keys);
        expect_weights(keys, RAW, "the raw weights");
        ua_model *model;
        assert_ok(ua_model_open(TARGET, &model, &error));
        const ua_setting *grid = ua_settings_find(&model->defaults, "sample.grid");
        assert_string_equal(grid ? grid->value : "", sigma ? "edm" : "");
        ua_model_destroy(model);
    }
}

static void each_kind_of_unet_is_inferred(void **state)
{
    (void)state;
    const char *const resamples[] = {"pool", "conv", "block"};
    const char *const sizes[] = {"multipliers=1,2 attention=[]",
                                 "multipliers=2,1 depth=2 attention=1,2 classes=0",
                                 "multipliers=1,1,1 attention=1,4 scale_shift=false"};
    for (int i = 0; i < 9; i++) {
        const char *keys = text_of(TINY_ADM "resample=%s %s", resamples[i % 3], sizes[i / 3]);
        expect_model(checkpoint_of("model.", keys, RAW), "from=adm heads=2 size=4", keys);
    }
    const char *one_level = TINY_ADM "multipliers=1 depth=3 attention=1 shape=3,0,0 heads=1";
    expect_model(checkpoint_of("", one_level, RAW), "from=adm head_size=8",
                 text_of("%s head_size=8", one_level));
}

static void a_wrong_tensor_is_named(void **state)
{
    (void)state;
    ua_error error;
    const char *const names[] = {"m.pos_embed", "m.blocks.0.attn.proj.bias",
                                 "m.y_embedder.embedding_table.weight",
                                 "m.final_layer.linear.bias"};
    for (int i = 0; i < UA_COUNT(names); i++) {
        checkpoint *c = checkpoint_of("m.", TINY_DIT, RAW);
        ua_stored_tensor *tensor = tensor_in(c, names[i]);
        tensor->shape.dim[tensor->shape.rank - 1]++;
        assert_refused(import(c, "from=lfm heads=2", &error), text_of("%s is [", names[i]));
        tensor->shape = UA_SHAPE(0);
        assert_refused(import(c, "from=lfm heads=2", &error), text_of("%s is [0]", names[i]));
        tensor->name = "elsewhere";
        assert_refused(import(c, "from=lfm heads=2", &error), text_of("tensor %s", names[i]));
    }
    const char *const extras[] = {"m.h_embedder.mlp.0.weight",
                                  "m.log_sigma.final_layer.linear.bias"};
    for (int i = 0; i < UA_COUNT(extras); i++) {
        checkpoint *c = checkpoint_of("m.", TINY_DIT "sigma=true", RAW);
        add_tensor(c, extras[i], UA_SHAPE(8), 0);
        assert_refused(import(c, "from=lfm heads=2", &error), text_of("%s is no part", extras[i]));
    }
    checkpoint *c =
        add_network(checkpoint_of("model.", TINY_ADM, RAW), "shadow_params.", TINY_ADM, EMA);
    tensor_in(c, "shadow_params.7")->name = "elsewhere";
    assert_refused(import(c, "from=adm heads=2", &error), "shadow_params.7");
}

static void flags_that_do_not_fit_are_refused(void **state)
{
    (void)state;
    ua_error error;
    checkpoint *dit = checkpoint_of("", TINY_DIT, RAW);
    assert_refused(import(dit, "from=lfm", &error), "pass --heads");
    assert_refused(import(dit, "from=lfm heads=3", &error), "3 heads");
    assert_refused(import(dit, "from=lfm head_size=6", &error), "--head-size 6");
    assert_refused(import(dit, "from=lfm heads=2 classes=9", &error), "--classes 9");
    assert_refused(import(dit, "from=adm heads=2", &error), "as --from adm expects");
    assert_refused(import(dit, "from=lfm heads=2 size=8", &error), "--size is for a UNet");
    assert_refused(import(dit, "from=jit heads=2", &error), "no bottleneck");
    assert_refused(import(dit, "from=sit heads=2; model.pth=vp", &error), "model.path?");
    assert_refused(import(dit, "from=lfm heads=2; model.path=ddpm", &error), "reverse_time");
    checkpoint *adm = checkpoint_of("", TINY_ADM "classes=0", RAW);
    assert_refused(import(adm, "from=adm", &error), "pass --heads");
    assert_refused(import(adm, "from=adm heads=2 size=5", &error), "multiples of 2");
    assert_refused(import(adm, "from=adm heads=2 classes=3", &error), "label_emb.weight");
    assert_refused(import(adm, "from=sit heads=2", &error), "as --from sit expects");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(lfm_under_any_prefix),
        cmocka_unit_test(dits_of_other_sizes),
        cmocka_unit_test(the_ema_is_preferred_in_either_order),
        cmocka_unit_test(the_second_half_of_a_sit_is_dropped),
        cmocka_unit_test(a_flow_matching_checkpoint_gives_its_shadows),
        cmocka_unit_test(each_kind_of_unet_is_inferred),
        cmocka_unit_test(a_wrong_tensor_is_named),
        cmocka_unit_test(flags_that_do_not_fit_are_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
