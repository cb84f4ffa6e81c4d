/* `uaflow import` of one network in each container and number type. The files are written here;
 * tests/data/ holds the readers against files that PyTorch wrote. */
#include <math.h>
#include <zip.h>

#include "tests/support/command.h"
#include "tests/support/models.h"

typedef enum { SAFETENSORS, ZIP, LEGACY, CONTAINERS } container;
typedef enum { F32, F16, BF16, TYPES } number_type;

static ua_model *model;
static int64_t total;

/* Element i of all tensors, end to end. Each type holds it exactly. */
static float value_at(int64_t i)
{
    return (float)(i * 37 % 251 - 125) / 64;
}

static uint16_t half_of(float value)
{
    int exponent;
    const float fraction = frexpf(fabsf(value), &exponent);
    const int bits = (value < 0) << 15 | (exponent + 14) << 10 | ((int)(fraction * 2048) & 1023);
    return (uint16_t)(value == 0 ? 0 : bits);
}

static void put_values(FILE *out, number_type type)
{
    for (int64_t i = 0; i < total; i++) {
        const float value = value_at(i);
        const uint16_t narrow = type == F16 ? half_of(value) : ua_to_bf16(value);
        fwrite(type == F32 ? (const void *)&value : &narrow, type == F32 ? 4 : 2, 1, out);
    }
}

static void put_safetensors(FILE *out, number_type type)
{
    const char *const names[] = {"F32", "F16", "BF16"}, *header = "";
    int begin = 0;
    for (const ua_param *p = model->params.items; p < model->params.items + model->params.count;
         p++) {
        const int end = begin + (int)ua_shape_count(p->shape) * (type == F32 ? 4 : 2);
        header = text_of("%s%c\"%s\":{\"dtype\":\"%s\",\"shape\":%s,\"data_offsets\":[%d,%d]}",
                         header, begin ? ',' : '{', p->name, names[type],
                         ua_shape_text(p->shape).text, begin, end);
        begin = end;
    }
    fwrite(&(uint64_t){strlen(header) + 1}, 8, 1, out);
    fprintf(out, "%s}", header);
    put_values(out, type);
}

static void put_int(FILE *out, char opcode, int64_t value)
{
    fputc(opcode, out);
    fwrite(&(int32_t){(int32_t)value}, 4, 1, out);
}

static void put_text(FILE *out, const char *text)
{
    put_int(out, 'X', (int64_t)strlen(text));
    fputs(text, out);
}

/* The pickle of _rebuild_tensor_v2(storage, offset, shape, strides, False, {}). */
static void put_view(FILE *out, number_type type, container kind, ua_shape shape, int64_t offset)
{
    const char *const storages[] = {"Float", "Half", "BFloat16"};
    fputs("ctorch._utils\n_rebuild_tensor_v2\n((", out);
    put_text(out, "storage");
    fprintf(out, "ctorch\n%sStorage\n", storages[type]);
    put_text(out, "0");
    put_text(out, "cpu");
    put_int(out, 'J', total);
    fputs(kind == LEGACY ? "NtQ" : "tQ", out);
    put_int(out, 'J', offset);
    fputc('(', out);
    for (int axis = 0; axis < shape.rank; axis++)
        put_int(out, 'J', shape.dim[axis]);
    fputs("t(", out);
    for (int64_t axis = 0, stride = ua_shape_count(shape); axis < shape.rank; axis++)
        put_int(out, 'J', stride /= shape.dim[axis]);
    fputs("t\x89}tR", out);
}

/* A dictionary of views into one storage. */
static void put_state_dict(FILE *out, number_type type, container kind)
{
    fputs("\x80\x02}(", out);
    for (int64_t i = 0, offset = 0; i < model->params.count; i++) {
        put_text(out, model->params.items[i].name);
        put_view(out, type, kind, model->params.items[i].shape, offset);
        offset += ua_shape_count(model->params.items[i].shape);
    }
    fputs("u.", out);
}

/* The magic number, the version, the system, the object, its storages' keys, and their data. */
static void put_legacy(FILE *out, number_type type)
{
    fputs("\x80\x02\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19.\x80\x02M\xe9\x03.\x80\x02}.",
          out);
    put_state_dict(out, type, LEGACY);
    fputs("\x80\x02]", out);
    put_text(out, "0");
    fputs("a.", out);
    fwrite(&total, 8, 1, out);
    put_values(out, type);
}

static const char *written(container kind, number_type type)
{
    const char *path = scratch_path("upstream"), *parts = scratch_path("parts");
    FILE *out = fopen(kind == ZIP ? parts : path, "wb");
    require(out, "cannot write a checkpoint");
    if (kind != ZIP) {
        (kind == LEGACY ? put_legacy : put_safetensors)(out, type);
        assert_int_equal(fclose(out), 0);
        return path;
    }
    put_state_dict(out, type, ZIP);
    const long split = ftell(out);
    put_values(out, type);
    assert_int_equal(fclose(out), 0);
    zip_t *zip = zip_open(path, ZIP_CREATE | ZIP_TRUNCATE, NULL);
    assert_non_null(zip);
    zip_file_add(zip, "archive/data.pkl", zip_source_file(zip, parts, 0, split), 0);
    zip_file_add(zip, "archive/data/0", zip_source_file(zip, parts, (zip_uint64_t)split, -1), 0);
    assert_int_equal(zip_set_file_compression(zip, 1, ZIP_CM_STORE, 0), 0);
    assert_int_equal(zip_close(zip), 0);
    return path;
}

static void every_format_gives_the_same_model(void **state)
{
    (void)state;
    for (int i = 0; i < CONTAINERS * TYPES; i++) {
        const char *target = scratch_path(text_of("model%d", i));
        assert_exit(uaflow("import %s --from sit --heads 2 --out %s",
                           written((container)(i / TYPES), (number_type)(i % TYPES)), target),
                    0, "took the raw weights");
        const stored_array got = read_tensors(target, "");
        assert_int_equal(got.count, total);
        for (int64_t k = 0; k < total; k++)
            assert_near(got.values[k], value_at(k), 0);
    }
}

static void a_cut_file_gets_one_short_message(void **state)
{
    (void)state;
    const char *target = scratch_path("unmade");
    for (int kind = 0; kind < CONTAINERS; kind++) {
        int64_t size;
        const char *bytes = file_contents(written((container)kind, F16), &size);
        const int64_t cuts[] = {0, 200, size - 100};
        for (int i = 0; i < UA_COUNT(cuts); i++) {
            const char *path = scratch_file("cut", bytes, (size_t)cuts[i]);
            const char *said =
                assert_exit(uaflow("import %s --from sit --heads 2 --out %s", path, target), 1,
                            path)
                    .err;
            require(strcspn(said, "\n") == strlen(said) - 1 && strlen(said) < strlen(path) + 140,
                    "expected one short line: %s", said);
            assert_contains(said, cuts[i] > 0 ? "cut short" : "empty");
            if (cuts[i] > 200 && kind != ZIP) /* a zip's names are lost with its end */
                assert_contains(said, ": tensor ");
            assert_false(ua_file_exists(target));
        }
    }
}

int main(void)
{
    model = model_of(TINY_DIT);
    total = ua_params_total(&model->params);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_format_gives_the_same_model),
        cmocka_unit_test(a_cut_file_gets_one_short_message),
    };
    const int failed = cmocka_run_group_tests(tests, NULL, NULL);
    ua_model_destroy(model);
    return failed;
}
