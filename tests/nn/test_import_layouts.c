/* Finding the weights in a checkpoint: its EMA, under wrappers' names, and over shards. */
#include "tests/nn/checkpoints.h"

#define SIT "from=sit heads=2 "

static checkpoint *with_ema(const char *raw, const char *ema)
{
    return add_network(checkpoint_of(raw, TINY_DIT, RAW), ema, TINY_DIT, EMA);
}

static void leave_out(checkpoint *c, const char *name)
{
    const int at = (int)(tensor_in(c, name) - c->tensors);
    for (int i = at; i + 1 < c->count; i++) {
        c->tensors[i] = c->tensors[i + 1];
        c->seeds[i] = c->seeds[i + 1];
    }
    c->count--;
}

static void expect_ema_or_raw(checkpoint *c, const char *prefix)
{
    expect_model(c, SIT, TINY_DIT);
    expect_weights(TINY_DIT, EMA, text_of("the EMA weights (%s*)", prefix));
    expect_model(c, SIT "raw=true", TINY_DIT);
    expect_weights(TINY_DIT, RAW, "the raw weights");
}

static void each_packages_ema_is_found(void **state)
{
    (void)state;
    /* The raw weights, their EMA, a tensor that comes with it, and the prefix that is told. */
    const char *const layouts[][4] = {
        {"ema.online_model.", "ema.ema_model.", "ema.initted", "ema.ema_model."}, /* ema_pytorch */
        {"online_model.", "ema_model.", "step", "ema_model."},
        {"state_dict.", "state_dict_ema.module.", "epoch", "state_dict_ema."}, /* timm */
        {"model.", "mean.module.", "mean.n_averaged", "mean."},                /* AveragedModel */
        {"state_dict.net.", "callbacks.EMACallback.net.", "x", "callbacks.EMACallback.net."},
        {"current_model_state.net.", "state_dict.net.", "x", "state_dict.net."}, /* Lightning */
        {"ema.model.", "ema.shadow_params.", "ema.num_updates", "ema.shadow_params."},
        {"schema.", "ema.shadow_params.", "ema.collected_params.0", "ema.shadow_params."},
    };
    for (int i = 0; i < UA_COUNT(layouts); i++)
        for (int ema_first = 0; ema_first < 2; ema_first++) {
            const char *const *layout = layouts[i];
            checkpoint *c = ema_first ? add_network(checkpoint_of(layout[1], TINY_DIT, EMA),
                                                    layout[0], TINY_DIT, RAW)
                                      : with_ema(layout[0], layout[1]);
            add_tensor(c, layout[2], UA_SHAPE(1), 0);
            expect_ema_or_raw(c, layout[3]);
        }
}

static void the_first_of_two_averages_is_taken_unless_asked(void **state)
{
    (void)state;
    enum { SECOND = 3000 };
    ua_error error;
    checkpoint *c = add_network(with_ema("model.", "model_ema1."), "model_ema2.", TINY_DIT, SECOND);
    expect_model(c, SIT, TINY_DIT);
    expect_weights(TINY_DIT, EMA, "--weights model_ema2.");
    expect_model(c, SIT "weights=model_ema2", TINY_DIT);
    expect_weights(TINY_DIT, SECOND, "(model_ema2.*)");
    assert_refused(import(c, SIT "weights=model_ema", &error),
                   "model., model_ema1. or model_ema2.");
}

static void an_ema_whose_names_lost_their_dots(void **state)
{
    (void)state;
    checkpoint *c = with_ema("model.diffusion_model.", "");
    for (int i = c->count / 2; i < c->count; i++) {
        char *name = scratch(256, 1), *end = name;
        for (const char *at = c->tensors[i].name; *at; at++)
            if (*at != '.')
                *end++ = *at;
        c->tensors[i].name = text_of("model_ema.diffusion_model%s", name);
    }
    expect_ema_or_raw(c, "model_ema.diffusion_model");
}

/* The first tensor of a DiT is pos_embed. */
static void what_an_ema_leaves_out_comes_from_the_raw_weights(void **state)
{
    (void)state;
    enum { BY_NAME, AS_A_LIST, IN_THE_OPTIMISER, FORMS };
    for (int form = 0; form < FORMS; form++) {
        checkpoint *c = with_ema("model.", "");
        const int count = c->count / 2;
        for (int i = 0; i < count; i++) {
            const char **name = &c->tensors[count + i].name;
            *name = form == BY_NAME     ? text_of("ema.%s", *name)
                    : form == AS_A_LIST ? text_of("ema.shadow_params.%d", i - 1)
                                        : text_of("optimizer.state.%d.ema", i);
        }
        leave_out(c, c->tensors[count].name);
        c->seeds[0] = EMA;
        expect_model(c, SIT "classes=3; model.path=linear", TINY_DIT);
        expect_weights(TINY_DIT, EMA, "the EMA weights");
        assert_null(strstr(said(), "warning"));
    }
    checkpoint *frozen = with_ema("model.", "ema.");
    leave_out(frozen, "ema.t_embedder.mlp.0.bias");
    expect_model(frozen, SIT, TINY_DIT);
    assert_contains(said(),
                    "warning: the EMA lacks 1 of the tensors, such as t_embedder.mlp.0.bias");
}

static void an_ema_that_cannot_be_used_is_named(void **state)
{
    (void)state;
    /* One flat vector; and a list whose one tensor could be any of several biases. */
    const ua_stored_tensor averages[] = {{"ema.flat", UA_SHAPE(99)},
                                         {"ema.shadow_params.0", UA_SHAPE(16)}};
    for (int i = 0; i < UA_COUNT(averages); i++) {
        checkpoint *c = checkpoint_of("model.", TINY_DIT, RAW);
        add_tensor(c, averages[i].name, averages[i].shape, EMA);
        expect_model(c, SIT, TINY_DIT);
        expect_weights(TINY_DIT, RAW, text_of("it has an EMA, at %s,", averages[i].name));
    }
}

static const char *new_folder(const char *name)
{
    ua_error error;
    assert_ok(ua_folder_create(scratch_path(name), &error));
    return scratch_path(name);
}

static void an_ema_in_a_file_of_its_own(void **state)
{
    (void)state;
    ua_error error;
    const char *run = new_folder("run");
    const char *raw = written(checkpoint_of("", TINY_DIT, RAW), text_of("%s/model010000.pt", run));
    written(checkpoint_of("", TINY_DIT, EMA), text_of("%s/ema_0.9999_010000.pt", run));
    assert_ok(import_path(raw, SIT, &error));
    expect_weights(TINY_DIT, RAW, "ema_0.9999_010000.pt looks like their EMA");
    assert_ok(import_path(run, SIT, &error));
    expect_weights(TINY_DIT, EMA, "the EMA weights");
    written(checkpoint_of("", TINY_DIT, EMA), text_of("%s/ema_0.9999_020000.pt", run));
    assert_refused(import_path(run, SIT, &error), "name the file");

    checkpoint *both = add_network(checkpoint_of("model.", TINY_DIT, RAW), "ema.", TINY_DIT, EMA);
    assert_ok(import_path(written(both, text_of("%s/with_ema.pt", run)), "raw=true " SIT, &error));
    expect_weights(TINY_DIT, RAW, "took the raw weights");
}

static void wrappers_names_are_passed_over_anywhere(void **state)
{
    (void)state;
    checkpoint *c = checkpoint_of("", TINY_DIT, RAW);
    for (int i = 0; i < c->count; i++) {
        const char *name = c->tensors[i].name;
        if (ua_starts_with(name, "blocks.0."))
            name = text_of("blocks.0._fsdp_wrapped_module._checkpoint_wrapped_module._orig_mod.%s",
                           name + strlen("blocks.0."));
        c->tensors[i].name = text_of("_orig_mod.module.%s", name);
    }
    expect_model(c, SIT, TINY_DIT);
    expect_weights(TINY_DIT, RAW, "the raw weights");
}

static void parts_for_training_are_left_out(void **state)
{
    (void)state;
    ua_error error;
    checkpoint *c = checkpoint_of("", TINY_DIT, RAW);
    add_tensor(c, "logvar_linear.weight", UA_SHAPE(1, 16), 0);
    add_tensor(c, "critic.0.weight", UA_SHAPE(1, 16), 0);
    assert_refused(import(c, SIT, &error), "give --drop critic");
    expect_model(c, SIT "drop=other,critic", TINY_DIT);
    expect_weights(TINY_DIT, RAW, "left out critic");
}

/* Deals the tensors out in turn. */
static const char *write_shards(const char *folder, const char *first, const char *second)
{
    const char *const names[] = {first, second}, *map = "";
    const checkpoint *all = checkpoint_of("", TINY_DIT, RAW);
    for (int shard = 0; shard < 2; shard++) {
        checkpoint *c = scratch(1, sizeof *c);
        for (int i = shard; i < all->count; i += 2) {
            add_tensor(c, all->tensors[i].name, all->tensors[i].shape, all->seeds[i]);
            map = text_of("%s%s\"%s\": \"%s\"", map, *map ? ", " : "", all->tensors[i].name,
                          names[shard]);
        }
        written(c, text_of("%s/%s", new_folder(folder), names[shard]));
    }
    return scratch_text(text_of("%s/model.safetensors.index.json", folder),
                        text_of("{\"weight_map\": {%s}}", map));
}

static void shards_are_joined(void **state)
{
    (void)state;
    ua_error error;
    const char *second = scratch_path("parts/model-00002-of-00002.safetensors");
    const char *index =
        write_shards("parts", "model-00001-of-00002.safetensors", strrchr(second, '/') + 1);
    write_shards("odd", "a.safetensors", "b.safetensors");
    const char *const sources[] = {index, scratch_path("parts"), second, scratch_path("odd"),
                                   scratch_path("odd/b.safetensors")};
    for (int i = 0; i < UA_COUNT(sources); i++) {
        assert_ok(import_path(sources[i], SIT, &error));
        expect_weights(TINY_DIT, RAW, "from 2 shards");
    }
    assert_exit(uaflow("import %s --from sit --heads 2 --overwrite --out %s", index, second), 2,
                "is an input");
    assert_int_equal(remove(index), 0);
    assert_ok(import_path(scratch_path("parts"), SIT, &error));
    assert_int_equal(remove(second), 0);
    assert_refused(import_path(scratch_path("parts"), SIT, &error),
                   "sharded, and model-00002-of-00002.safetensors is missing");
}

static void what_is_not_a_set_of_shards_is_refused(void **state)
{
    (void)state;
    ua_error error;
    new_folder("bad");
    const char *outside = written(checkpoint_of("", TINY_DIT, RAW), SOURCE);
    const char *const indexes[][2] = {
        {"{\"weight_map\": {\"a\": \"../upstream.safetensors\"}}", "the index's own folder"},
        {text_of("{\"weight_map\": {\"a\": \"%s\"}}", outside), "the index's own folder"},
        {"{\"weight_map\": {\"a\": 1}}", "the index's own folder"},
        {"{\"weight_map\": []}", "expected a weight_map"},
        {"{", "line 1"},
    };
    for (int i = 0; i < UA_COUNT(indexes); i++)
        assert_refused(import_path(scratch_text("bad/m.index.json", indexes[i][0]), SIT, &error),
                       indexes[i][1]);
    const char *fsdp = new_folder("fsdp");
    assert_refused(import_path(fsdp, SIT, &error), "holds no weights");
    assert_refused(import_path(scratch_text("fsdp/__0_0.distcp", "x"), SIT, &error),
                   "dcp_to_torch");
    assert_refused(import_path(fsdp, SIT, &error), "torch.distributed.checkpoint");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_packages_ema_is_found),
        cmocka_unit_test(the_first_of_two_averages_is_taken_unless_asked),
        cmocka_unit_test(an_ema_whose_names_lost_their_dots),
        cmocka_unit_test(what_an_ema_leaves_out_comes_from_the_raw_weights),
        cmocka_unit_test(an_ema_that_cannot_be_used_is_named),
        cmocka_unit_test(an_ema_in_a_file_of_its_own),
        cmocka_unit_test(wrappers_names_are_passed_over_anywhere),
        cmocka_unit_test(parts_for_training_are_left_out),
        cmocka_unit_test(shards_are_joined),
        cmocka_unit_test(what_is_not_a_set_of_shards_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
