#include <zip.h>

#include "core/file.h"
#include "io/torch/file.h"
#include "io/torch/pickle.h"
#include "tests/io/mutations.h"
#include "tests/support/fixtures.h"

#define FILES "tests/io/files/"
#define BYTES(literal) ((contents){(uint8_t *)(literal), sizeof(literal) - 1})

static ua_error error;

static ua_status read_all(const char *path, ua_error *failure)
{
    ua_torch_file *file;
    ua_status status = ua_torch_open(path, &file, failure);
    for (int i = 0; status == UA_OK && i < ua_torch_count(file); i++) {
        float *values =
            calloc((size_t)ua_shape_count(ua_torch_tensor(file, i)->shape), sizeof *values);
        if (ua_torch_is_real(file, i))
            status = ua_torch_read(file, i, values, failure);
        free(values);
    }
    ua_torch_close(file);
    return status;
}

/* What make_files.py saves: element [r, c] of each tensor is (first + r * down + c * across) / 4.
 */
static const struct {
    const char *name;
    ua_shape shape;
    int first, down, across;
} saved[] = {
    {"model.whole", {3, {2, 3, 4}}, 0, 4, 1}, {"model.transposed", {2, {6, 4}}, 0, 1, 6},
    {"model.window", {2, {2, 2}}, 8, 6, 2},   {"model.single", {0}, 5, 0, 0},
    {"model.repeated", {2, {2, 2}}, 1, 0, 1}, {"model.negated", {1, {2}}, -1, 0, -1},
    {"model.empty", {2, {0, 3}}, 0, 0, 0},    {"model.parameter", {1, {2}}, 4, 0, 1},
    {"model.tagged", {1, {3}}, 0, 0, 1},      {"model.steps", {0}, 0, 0, 0},
    {"types.0", {1, {24}}, 0, 0, 1},          {"types.1", {1, {24}}, 0, 0, 1},
    {"types.2.0", {1, {24}}, 0, 0, 1},
};

static void check_saved(const char *path)
{
    static const char *const scalars[][2] = {
        {"state.3.lr", "0.0001"}, {"args.name", "größe"},         {"args.ema", "true"},
        {"args.mult.1", "-2"},    {"args.seed", "1099511627776"}, {"others.5", "-8589934592"},
        {"loop.0", "7"}};
    ua_torch_file *file;
    float values[24];
    assert_ok(ua_torch_open(path, &file, &error));
    assert_int_equal(ua_torch_count(file), UA_COUNT(saved));
    for (int n = 0; n < UA_COUNT(saved); n++) {
        assert_int_equal(ua_torch_find(file, saved[n].name), n);
        assert_true(ua_shape_equal(ua_torch_tensor(file, n)->shape, saved[n].shape));
        if (strcmp(saved[n].name, "model.steps") == 0) {
            assert_refused(ua_torch_read(file, n, values, &error), "model.steps: expected f32");
            continue;
        }
        assert_ok(ua_torch_read(file, n, values, &error));
        for (int64_t i = 0, cols = ua_shape_cols(saved[n].shape);
             i < ua_shape_count(saved[n].shape); i++) {
            int64_t expected =
                saved[n].first + i / cols * saved[n].down + i % cols * saved[n].across;
            assert_near(4 * values[i], expected, 0);
        }
    }
    for (int n = 0; n < UA_COUNT(scalars); n++) {
        const char *text = ua_torch_scalar(file, scalars[n][0]);
        require(text && strcmp(text, scalars[n][1]) == 0, "%s is wrong", scalars[n][0]);
    }
    assert_null(ua_torch_scalar(file, "args.none"));
    assert_null(ua_torch_scalar(file, "loop.1.0"));
    ua_torch_close(file);
}

/* zip.pth with every entry deflated, and one replaced or, if its bytes are NULL, removed. */
static const char *repacked(const char *name, contents replacement)
{
    contents whole = contents_of(FILES "zip.pth");
    const char *path = scratch_file("repacked.pth", whole.bytes, whole.size);
    zip_t *zip = zip_open(path, 0, NULL);
    for (zip_uint64_t i = 0; i < (zip_uint64_t)zip_get_num_entries(zip, 0); i++) {
        bool chosen = strcmp(strchr(zip_get_name(zip, i, 0), '/') + 1, name) == 0;
        if (chosen && replacement.bytes)
            zip_file_replace(zip, i, zip_source_buffer(zip, replacement.bytes, replacement.size, 0),
                             0);
        zip_set_file_compression(zip, i, ZIP_CM_DEFLATE, 1);
        if (chosen && !replacement.bytes)
            zip_delete(zip, i);
    }
    assert_int_equal(zip_close(zip), 0);
    return path;
}

static void every_container_gives_the_same_tensors(void **state)
{
    (void)state;
    check_saved(FILES "zip.pth");
    check_saved(FILES "protocol5.pth");
    check_saved(FILES "legacy.pth");
    check_saved(repacked("byteorder", (contents){0}));

    ua_torch_file *file;
    float values[24];
    assert_ok(ua_torch_open(FILES "types.safetensors", &file, &error));
    assert_ok(ua_torch_read(file, ua_torch_find(file, "bf16"), values, &error));
    assert_near(values[23], 5.75, 0);
    assert_string_equal(ua_torch_scalar(file, "format"), "pt");
    ua_torch_close(file);

    assert_ok(ua_torch_open(repacked("byteorder", BYTES("big")), &file, &error));
    assert_ok(ua_torch_read(file, 0, values, &error));
    assert_memory_equal(&values[4], "\x3F\x80\0\0", 4); /* 1, turned around */
    ua_torch_close(file);
}

static void check_raw_and_ema_weights(const char *path)
{
    ua_torch_file *file;
    assert_ok(read_all(path, &error));
    assert_ok(ua_torch_open(path, &file, &error));
    int paired = 0;
    for (int i = 0; i < ua_torch_count(file); i++) {
        const ua_stored_tensor *raw = ua_torch_tensor(file, i);
        if (strstr(raw->name, "model.model.") != raw->name)
            continue;
        int shadow = ua_torch_find(file, text_of("model.shadow_params.%d", paired++));
        assert_true(shadow >= 0 &&
                    ua_shape_equal(ua_torch_tensor(file, shadow)->shape, raw->shape));
    }
    assert_true(paired > 100);
    ua_torch_close(file);
}

static void a_training_checkpoint_lists_raw_and_ema_weights_in_step(void **state)
{
    (void)state;
    check_raw_and_ema_weights(OUR_FIXTURES "/adm.pth");
    if (ua_file_exists(UPSTREAM_FIXTURES))
        check_raw_and_ema_weights(UPSTREAM_FIXTURES "/adm.pth");
}

static ua_status read_bytes(contents c)
{
    return read_all(scratch_file("bad.pth", c.bytes, c.size), &error);
}

static void cut_and_mismatched_files_name_the_tensor(void **state)
{
    (void)state;
    assert_refused(
        read_all(repacked("data/0", BYTES("1234")), &error),
        "repacked.pth: tensor model.whole: cut short: its storage takes 96 bytes, found 4");
    assert_refused(read_all(repacked("data/0", (contents){0}), &error),
                   "model.whole: its data is missing");
    assert_refused(read_all(repacked("data.pkl", (contents){0}), &error), "no data.pkl");
    assert_refused(read_all(repacked("byteorder", BYTES("middle")), &error), "little or big");

    contents zip = contents_of(FILES "zip.pth"), legacy = contents_of(FILES "legacy.pth");
    assert_refused(read_bytes((contents){zip.bytes, zip.size - 100}), "bad.pth: cut short");
    *place_of(zip, (float[]){5.5F, 5.75F}, 8) ^= 1;
    assert_refused(read_bytes(zip), "tensor model.whole: damaged: CRC error");

    for (size_t size = 0; size < legacy.size; size += 13)
        assert_refused(read_bytes((contents){legacy.bytes, size}), "bad.pth");
    size_t in_data = (size_t)(place_of(legacy, (float[]){5.5F, 5.75F}, 8) - legacy.bytes);
    assert_refused(read_bytes((contents){legacy.bytes, in_data}), "tensor model.whole: cut short");
    place_of(legacy, "K\x02K\x03K\x04\x87", 7)[1] = 3; /* the first size of its shape */
    assert_refused(read_bytes(legacy),
                   "tensor model.whole: shape [3, 3, 4] with strides [12, 4, 1]");

    assert_refused(read_bytes(BYTES("words!")), "not a PyTorch or safetensors file");
    assert_refused(read_bytes(BYTES("version https://git-lfs.github.com/spec/v1\n")), "Git LFS");
}

/* A file whose pickle is `start`, then `step` many times, then `end`. */
static const char *pickled(const char *start, const char *step, int times, const char *end)
{
    char *text = scratch(times * (int64_t)strlen(step) + 1024, 1);
    char *next = stpcpy(stpcpy(text, "\x80\x02"), start);
    for (int i = 0; i < times; i++)
        next = stpcpy(next, step);
    next = stpcpy(next, end);
    return repacked("data.pkl", (contents){(uint8_t *)text, (size_t)(next - text)});
}

static void pickles_stay_data_within_limits(void **state)
{
    (void)state;
    assert_refused(read_all(pickled("cos\nabort\n)R", "", 0, "."), &error),
                   "Python object (abort)");
    assert_refused(read_all(pickled("", "(", UA_PICKLE_MAX_MARKS + 1, "."), &error), "1,000 deep");
    assert_refused(read_all(pickled("N", "\x85", 10000, "."), &error), "more than 64 deep");
    assert_refused(read_all(pickled("N", "20", UA_PICKLE_MAX_OPCODES / 2, "."), &error), "opcodes");
    assert_refused(read_all(pickled("N", "2\x86", 30, "."), &error),
                   "2,000,000 values"); /* 2^30 paths */
    assert_refused(read_all(pickled("Nr\xFF\xFF\xFF\x7F", "", 0, "."), &error), "the memo passes");
    assert_refused(read_all(pickled("X\xFF\xFF\xFF\x7F", "", 0, "."), &error), "cut short");
    assert_refused(read_all(pickled("h\x01", "", 0, "."), &error), "a reference to nothing");
    assert_refused(read_all(pickled("N(\x85", "", 0, "."), &error), "the stack runs out");

    ua_torch_file *file; /* an OrderedDict and a large integer, as Python 2 writes them */
    const char *old =
        pickled("ccollections\nOrderedDict\n]](U\x01kI5000000000\nea\x85R", "", 0, ".");
    assert_ok(ua_torch_open(old, &file, &error));
    assert_string_equal(ua_torch_scalar(file, "k"), "5000000000");
    ua_torch_close(file);

    const char *hydra = pickled("comegaconf.dictconfig\nDictConfig\n)\x81}U\x08_content}U\x01k"
                                "comegaconf.nodes\nAnyNode\n)\x81}U\x04_valK\x07sbssb",
                                "", 0, ".");
    assert_ok(ua_torch_open(hydra, &file, &error));
    assert_string_equal(ua_torch_scalar(file, "k"), "7");
    ua_torch_close(file);
}

/* The legacy file has no checksums, so its damage reaches the pickle machine and the views. */
static void damaged_files_are_read_or_refused(void **state)
{
    (void)state;
    check_mutations(FILES "legacy.pth", read_all);
    check_mutations(FILES "zip.pth", read_all);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_container_gives_the_same_tensors),
        cmocka_unit_test(a_training_checkpoint_lists_raw_and_ema_weights_in_step),
        cmocka_unit_test(cut_and_mismatched_files_name_the_tensor),
        cmocka_unit_test(pickles_stay_data_within_limits),
        cmocka_unit_test(damaged_files_are_read_or_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
