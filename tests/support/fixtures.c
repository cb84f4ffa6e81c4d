#include "tests/support/fixtures.h"

#include <math.h>
#include <stdlib.h>

#include "core/file.h"
#include "core/text.h"
#include "io/safetensors.h"
#include "tests/support/command.h"
#include "tests/support/models.h"

/* bf16 rounds each operand of a GEMM by up to 2^-8, and the layers add these errors up. */
static const double F32_TOLERANCE = 1e-4, SAMPLE_TOLERANCE = 1e-3, BF16_TOLERANCE = 5e-2;

typedef struct {
    const char *title, *folder;
} fixture_set;
static const fixture_set ours = {"ours", OUR_FIXTURES}, upstream = {"upstream", UPSTREAM_FIXTURES};

/* Whether upstream's fixtures are wanted, are there, and should have a case of this name. */
static bool upstream_too(fixture_run run, const char *name)
{
    const char *const only_ours[] = {"adm_additive",  "unet2d",    "unet2d_other",
                                     "lightning_dit", "jit",       "midpoint",
                                     "rk4",           "one_probe", NULL};
    return !run.ours_only && ua_file_exists(upstream.folder) && ua_find_name(only_ours, name) < 0;
}

/* A fixture that is a model file already needs no import. */
static const char *imported(fixture_run run, fixture_set set, const char *name)
{
    const char *native = text_of("%s/%s.safetensors", set.folder, name);
    if (ua_file_exists(native))
        return native;
    const char *model = scratch_path(text_of("%s-%s.safetensors", set.title, name));
    const char *folder = text_of("%s/%s", set.folder, name);
    if (ua_file_exists(model))
        return model;
    if (ua_is_folder(folder))
        assert_done(run_command("'%s' import %s --out %s", run.program, folder, model));
    else
        assert_done(run_command("'%s' import %s/%s.pth --from %s --out %s", run.program, set.folder,
                                name, strstr(name, "adm") ? "adm --heads 1" : "lfm --heads 2",
                                model));
    return model;
}

static const char *flags_of(fixture_run run)
{
    return text_of("--overwrite %s --precision %s", run.flags, run.bf16 ? "bf16" : "f32");
}

static double tolerance_of(fixture_run run, double in_f32)
{
    return run.bf16 ? BF16_TOLERANCE : in_f32;
}

/* Returns the error as text, for the log. */
static const char *compare(const char *result, const char *fixture, const char *group,
                           const char *name, double tolerance)
{
    const char *wanted = text_of("%s%s", group, name);
    assert_arrays_close(result, name, fixture, wanted, tolerance);
    const stored_array got = read_array(result, name);
    return text_of(" %s %.1e", name,
                   relative_error(got.values, read_array(fixture, wanted).values, got.count));
}

/* Returns the path of the result. */
static const char *check_velocity(fixture_run run, fixture_set set, const char *model,
                                  const char *fixture)
{
    const char *const arrays[] = {"u", "log_sigma", "jvp", "vjp"};
    const char *result = scratch_path("fixture-result.h5"), *errors = "";
    assert_done(run_command("'%s' velocity %s --in %s --out %s %s", run.program,
                            imported(run, set, model), fixture, result, flags_of(run)));
    const bool has_head = has_array(fixture, "log_sigma");
    assert_int_equal(has_array(result, "log_sigma"), has_head);
    for (int i = 0; i < UA_COUNT(arrays); i++)
        if (has_head || strcmp(arrays[i], "log_sigma") != 0)
            errors =
                text_of("%s%s", errors,
                        compare(result, fixture, "", arrays[i], tolerance_of(run, F32_TOLERANCE)));
    print_message("%s%s:%s\n", fixture, run.bf16 ? " in bf16" : "", errors);
    return result;
}

void check_velocity_fixture(fixture_run run, const char *model)
{
    check_velocity(run, ours, model, text_of("%s/%s.h5", ours.folder, model));
    if (upstream_too(run, model))
        check_velocity(run, upstream, model, text_of("%s/%s.h5", upstream.folder, model));
}

void check_time_fixture(fixture_run run, const char *model)
{
    const char *fixture = text_of("%s/%s_dt.h5", ours.folder, model);
    const stored_array got = read_array(check_velocity(run, ours, model, fixture), "jvp");
    const float *expected = read_array(fixture, "jvp").values;
    const int64_t rows = got.shape.dim[0], size = got.count / rows;
    double worst[2] = {0}; /* v is 0 in the even rows */
    for (int64_t row = 0; row < rows; row++) {
        const double error = relative_error(got.values + row * size, expected + row * size, size);
        require(error <= tolerance_of(run, F32_TOLERANCE), "row %d is off by %g", (int)row, error);
        worst[row % 2] = fmax(worst[row % 2], error);
    }
    print_message("  in the worst row: du/dt %.1e, J v + dt du/dt %.1e\n", worst[0], worst[1]);
}

/* With beta1 = 0, AdamW's mean after one step is the gradient. */
void check_gradient_fixture(fixture_run run, const char *model, bool recompute)
{
    static int runs;
    const char *fixture = text_of("%s/%s_gradients.safetensors", ours.folder, model);
    const char *config =
        scratch_text("gradients.yaml",
                     text_of("seed: 0\ndata: {path: %s/%s_data.h5}\ntrain: {loss: cufm, steps: 1, "
                             "batch: 5, label_dropout: 0.3, beta1: 0, clip: 0, recompute: %s}\n",
                             ours.folder, model, recompute ? "true" : "false"));
    const char *folder = scratch_path(text_of("gradients-%d", runs++));
    assert_done(run_command("'%s' train %s --init %s --out %s %s --precision %s", run.program,
                            config, imported(run, ours, model), folder, run.flags,
                            run.bf16 ? "bf16" : "f32"));
    const char *checkpoint = text_of("%s/checkpoints/step-00000001.safetensors", folder);
    assert_int_equal(read_tensors(checkpoint, "mean/").count, read_tensors(fixture, "mean/").count);
    ua_error error;
    ua_safetensors *file;
    assert_ok(ua_safetensors_open(fixture, &file, &error));
    double worst = 0;
    for (int i = 0; i < ua_safetensors_count(file); i++) {
        const char *name = ua_safetensors_tensor(file, i)->name;
        const stored_array expected = read_tensor(fixture, name);
        const double off =
            relative_error(read_tensor(checkpoint, name).values, expected.values, expected.count);
        require(off <= tolerance_of(run, F32_TOLERANCE), "%s is off by %g", name, off);
        worst = fmax(worst, off);
    }
    ua_safetensors_close(file);
    print_message("%s%s: worst %.1e\n", fixture, run.bf16 ? " in bf16" : "", worst);
}

static void check_sampler(fixture_run run, fixture_set set, const char *group)
{
    const char *fixture = text_of("%s/sampler.h5", set.folder), *folder = scratch_path("fixture");
    const char *samples = text_of("%s/samples.h5", folder), *prefix = text_of("%s/", group);
    const double stated = strtod(read_attribute(fixture, group, "variance_tolerance"), NULL);
    assert_done(run_command("'%s' sample %s --noise %s --out %s %s %s", run.program,
                            imported(run, set, "dit_sigma"), fixture, folder,
                            read_attribute(fixture, group, "flags"), flags_of(run)));
    print_message(
        "%s, %s%s:%s%s%s\n", fixture, group, run.bf16 ? " in bf16" : "",
        compare(samples, fixture, prefix, "x", tolerance_of(run, fmin(stated, SAMPLE_TOLERANCE))),
        compare(samples, fixture, prefix, "variance", tolerance_of(run, stated)),
        compare(samples, fixture, prefix, "score", tolerance_of(run, stated)));
}

void check_sampler_fixture(fixture_run run, const char *group)
{
    check_sampler(run, ours, group);
    if (upstream_too(run, group))
        check_sampler(run, upstream, group);
}
