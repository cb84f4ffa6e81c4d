#include "tests/support/models.h"

#include <jansson.h>
#include <math.h>

#include "core/text.h"
#include "tests/support/command.h"

ua_context plain_context(void)
{
    static ua_device *device;
    ua_error error;
    if (!device)
        assert_ok(ua_device_create(&(ua_device_options){UA_DEVICE_CPU, 1, .products = UA_GEMM_OWN},
                                   &device, &error));
    return (ua_context){.compute = {device, UA_F32}, .ranks = UA_ONE_RANK};
}

ua_settings settings_of(const char *prefix, const char *assignments)
{
    ua_settings settings = {0};
    ua_error error;
    for (const char *at = assignments; *(at += strspn(at, " ")); at += strcspn(at, " "))
        assert_ok(ua_settings_assign(&settings,
                                     text_of("%s%.*s", prefix, (int)strcspn(at, " "), at), &error));
    return settings;
}

void assign_options(const ua_option *fields, void *options, const char *assignments)
{
    ua_error error;
    ua_settings settings = settings_of("", assignments);
    assert_ok(ua_sections_read(&(ua_section){"", fields, options}, 1, &settings, false, &error));
    ua_settings_release(&settings);
}

ua_model *model_of(const char *keys)
{
    ua_error error;
    ua_model_spec spec;
    ua_section sections[UA_SPEC_SECTIONS];
    ua_settings settings = settings_of("model.", keys);
    assert_ok(ua_spec_read(&settings, &spec, &error));
    ua_spec_sections(&spec, sections); /* again, to refuse a mistyped key */
    assert_ok(ua_sections_read(sections, UA_SPEC_SECTIONS, &settings, false, &error));
    ua_settings_release(&settings);
    ua_model *model;
    assert_ok(ua_model_create(&spec, 0, &model, &error));
    return model;
}

ua_status read_disturbed(void *context, int param, float *values, ua_error *error)
{
    const ua_shape shape = ((const ua_model *)context)->params.items[param].shape;
    const int64_t count = ua_shape_count(shape);
    const float inputs = (float)count / (float)shape.dim[0];
    const float *noise = random_floats((uint64_t)param, count, 0.5F / sqrtf(inputs + 16));
    UA_TRY(ua_model_read(context, param, values, error));
    for (int64_t i = 0; i < count; i++)
        values[i] += noise[i];
    return UA_OK;
}

const char *scratch_model(const char *name, const char *keys)
{
    ua_error error;
    ua_model *model = model_of(keys);
    assert_ok(ua_model_save(model, scratch_path(name), read_disturbed, model, &error));
    ua_model_destroy(model);
    return scratch_path(name);
}

const char *write_arrays(const char *name, const named_array *arrays)
{
    ua_error error;
    ua_h5 *file;
    assert_ok(ua_h5_create(scratch_path(name), &file, &error));
    for (const named_array *a = arrays; a->name; a++) {
        assert_ok(ua_h5_add(file, a->name, a->shape, a->type, &error));
        assert_ok(ua_h5_write(file, a->name, 0, a->shape.dim[0], a->values, &error));
    }
    assert_ok(ua_h5_commit(file, &error));
    ua_h5_close(file);
    return scratch_path(name);
}

const char *scratch_points(const char *name, ua_shape sample)
{
    const ua_shape shape = ua_shape_batched(5, sample);
    const int64_t count = ua_shape_count(shape);
    return scratch_h5(name, {"x", shape, .values = random_floats(1, count, 1)},
                      {"t", UA_SHAPE(5), .values = (float[]){0, 0.25F, 0.5F, 0.875F, 1}},
                      {"y", UA_SHAPE(5), (int32_t[]){2, 0, 1, 1, 2}, UA_I32},
                      {"v", shape, .values = random_floats(2, count, 1)});
}

static ua_h5 *opened(const char *path)
{
    ua_error error;
    ua_h5 *file;
    assert_ok(ua_h5_open(path, &file, &error));
    return file;
}

static stored_array room_for(ua_shape shape)
{
    const int64_t count = ua_shape_count(shape);
    return (stored_array){shape, count, scratch(count, sizeof(float))};
}

stored_array read_array(const char *path, const char *name)
{
    ua_error error;
    ua_shape shape;
    ua_h5 *file = opened(path);
    assert_ok(ua_h5_shape(file, name, &shape, &error));
    const stored_array array = room_for(shape);
    assert_ok(ua_h5_read(file, name, 0, shape.dim[0], UA_F32, array.values, &error));
    ua_h5_close(file);
    return array;
}

bool has_array(const char *path, const char *name)
{
    ua_h5 *file = opened(path);
    const bool has = ua_h5_has(file, name);
    ua_h5_close(file);
    return has;
}

const char *read_attribute(const char *path, const char *group, const char *key)
{
    ua_error error;
    ua_settings attributes = {0};
    ua_h5 *file = opened(path);
    assert_ok(ua_h5_read_attributes(file, group, &attributes, &error));
    const ua_setting *found = ua_settings_find(&attributes, key);
    require(found, "%s has no attribute %s", path, key);
    const char *value = text_of("%s", found->value);
    ua_settings_release(&attributes);
    ua_h5_close(file);
    return value;
}

void check_arrays(const char *path, const char *name, const char *other_path,
                  const char *other_name, double tolerance, const char *file, int line)
{
    const stored_array got = read_array(path, name), expected = read_array(other_path, other_name);
    if (!ua_shape_equal(got.shape, expected.shape))
        fail_at(file, line, "%s of %s is %s; expected %s", name, path,
                ua_shape_text(got.shape).text, ua_shape_text(expected.shape).text);
    check_near(relative_error(got.values, expected.values, got.count), 0, tolerance,
               text_of("the relative error of %s in %s", name, path), file, line);
}

stored_array read_tensor(const char *path, const char *name)
{
    ua_error error;
    ua_safetensors *file;
    assert_ok(ua_safetensors_open(path, &file, &error));
    const int index = ua_safetensors_find(file, name);
    require(index >= 0, "%s has no tensor %s", path, name);
    const stored_array array = room_for(ua_safetensors_tensor(file, index)->shape);
    assert_ok(ua_safetensors_read(file, index, array.values, &error));
    ua_safetensors_close(file);
    return array;
}

stored_array read_tensors(const char *path, const char *prefix)
{
    ua_error error;
    ua_safetensors *file;
    assert_ok(ua_safetensors_open(path, &file, &error));
    int64_t most = 0, count = 0;
    for (int i = 0; i < ua_safetensors_count(file); i++)
        most += ua_shape_count(ua_safetensors_tensor(file, i)->shape);
    float *values = scratch(most, sizeof *values);
    for (int i = 0; i < ua_safetensors_count(file); i++)
        if (ua_starts_with(ua_safetensors_tensor(file, i)->name, prefix)) {
            assert_ok(ua_safetensors_read(file, i, values + count, &error));
            count += ua_shape_count(ua_safetensors_tensor(file, i)->shape);
        }
    ua_safetensors_close(file);
    require(count > 0, "%s has no tensor %s*", path, prefix);
    return (stored_array){UA_SHAPE(count), count, values};
}

stored_array read_metric(const char *run, const char *key)
{
    int64_t bytes, count = 0;
    const char *line = file_contents(text_of("%s/metrics.jsonl", run), &bytes);
    float *values = scratch(bytes, sizeof *values);
    for (size_t length; *line; line += length + 1) {
        length = strcspn(line, "\n");
        json_t *record = json_loadb(line, length, 0, NULL);
        const json_t *value = json_object_get(record, key);
        require(line[length] && json_is_number(value) &&
                    json_integer_value(json_object_get(record, "step")) == count + 1,
                "%s: expected step %d with %s, found %.*s", run, (int)count + 1, key, (int)length,
                line);
        values[count++] = (float)json_number_value(value);
        json_decref(record);
    }
    return (stored_array){UA_SHAPE(count), count, values};
}

/* A new UNet's u hardly depends on t, so its differences would be mostly rounding. */
static ua_status read_sensitive_to_time(void *context, int param, float *values, ua_error *error)
{
    const ua_param *p = &((const ua_model *)context)->params.items[param];
    UA_TRY(read_disturbed(context, param, values, error));
    if (strstr(p->name, "time_embed") || strstr(p->name, "diffusion_step_encoder"))
        for (int64_t i = 0; i < ua_shape_count(p->shape); i++)
            values[i] *= 5;
    return UA_OK;
}

/* Rows of x, t and label 0, and their tangents if `dt` is given. Returns the file of results. */
static const char *velocity_at(const char *line, ua_shape shape, const float *x, const float *t,
                               const float *v, const float *dt)
{
    const ua_shape rows = UA_SHAPE(shape.dim[0]);
    const char *in =
        scratch_h5("points-in-time.h5", {"x", shape, .values = x}, {"t", rows, .values = t},
                   {"y", rows, scratch(shape.dim[0], sizeof(int32_t)), UA_I32},
                   {dt ? "dt" : NULL, rows, .values = dt}, {"v", shape, .values = v});
    const char *out = scratch_path("velocities-in-time.h5");
    assert_done(run_command("%s --in %s --out %s --overwrite", line, in, out));
    return out;
}

/* The slope of u along (v, dt), from the CPU. Differences of sixth order allow long steps, and the
 * mean over steps from `step` to twice that takes most of f32's rounding out of them. */
static float *central_differences(const char *model, ua_shape sample, const float *x, float t,
                                  const float *v, float dt, float step)
{
    static const double weights[] = {-1, 9, -45, 0, 45, -9, 1};
    enum {
        STENCIL = UA_COUNT(weights),
        MIDDLE = STENCIL / 2,
        LENGTHS = 64,
        ROWS = LENGTHS * STENCIL
    };
    const int64_t size = ua_shape_count(sample);
    float *points = scratch(ROWS * size, sizeof *points), times[ROWS], steps[ROWS];
    for (int row = 0; row < ROWS; row++) {
        const int length = LENGTHS + row / STENCIL;
        steps[row] = step * (float)length / LENGTHS;
        const float offset = steps[row] * (float)(row % STENCIL - MIDDLE);
        times[row] = t + offset * dt;
        for (int64_t i = 0; i < size; i++)
            points[row * size + i] = x[i] + offset * v[i];
    }
    const char *line = text_of("'%s' velocity %s " ON_CPU, built("uaflow"), model);
    const float *u =
        read_array(velocity_at(line, ua_shape_batched(ROWS, sample), points, times, NULL, NULL),
                   "u")
            .values;
    float *slope = scratch(size, sizeof *slope);
    for (int64_t i = 0; i < size; i++) {
        double sum = 0;
        for (int row = 0; row < ROWS; row++)
            sum += weights[row % STENCIL] * (double)u[row * size + i] / (60 * (double)steps[row]);
        slope[i] = (float)(sum / LENGTHS);
    }
    return slope;
}

void check_time_derivative(const char *program, const char *flags, const char *keys, float step)
{
    ua_error error;
    ua_model *described = model_of(keys);
    const ua_shape sample = described->spec.shape;
    const int64_t size = ua_shape_count(sample);
    const char *model = scratch_path("in-time.safetensors");
    assert_ok(ua_model_save(described, model, read_sensitive_to_time, described, &error));
    ua_model_destroy(described);

    /* The first row moves t alone, and the second x too. */
    float *x = random_floats(1, 2 * size, 1), *v = random_floats(2, 2 * size, 0.5F);
    const float t[] = {0.375F, 0.75F}, dt[] = {1, -0.5F};
    memset(v, 0, (size_t)size * sizeof *v);
    const char *line = text_of("'%s' velocity %s %s", program, model, flags);
    const float *jvp =
        read_array(velocity_at(line, ua_shape_batched(2, sample), x, t, v, dt), "jvp").values;
    for (int row = 0; row < 2; row++) {
        const int64_t at = row * size;
        const float *slope =
            central_differences(model, sample, x + at, t[row], v + at, dt[row], step);
        print_message("%.14s: %s within %.1e of central differences\n", keys,
                      row ? "J v + dt du/dt" : "du/dt", relative_error(jvp + at, slope, size));
        assert_close(jvp + at, slope, size, 1e-4);
    }
}
