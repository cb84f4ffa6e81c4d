#include "tests/support/fixtures.h"

#include <stdlib.h>

#include "tests/support/command.h"
#include "tests/support/models.h"

static const char *imported(const char *program, const char *name)
{
    const char *source = shared_path(text_of("fixtures/%s.pth", name));
    const char *model = scratch_path(text_of("%s.safetensors", name));
    if (!ua_file_exists(model))
        assert_done(run_command("'%s' import %s --from %s --out %s", program, source,
                                strcmp(name, "adm") == 0 ? "adm --heads 1" : "lfm --heads 2",
                                model));
    return model;
}

static void compare(const char *title, const char *path, const char *fixture, const char *group,
                    const char *name, double tolerance)
{
    const char *wanted = text_of("%s%s", group, name);
    assert_arrays_close(path, name, fixture, wanted, tolerance);
    const stored_array got = read_array(path, name);
    print_message("%s: %s within %.1e\n", title, name,
                  relative_error(got.values, read_array(fixture, wanted).values, got.count));
}

void check_velocity_fixture(const char *program, const char *flags, const char *name,
                            double tolerance)
{
    const char *const arrays[] = {"u", "log_sigma", "jvp", "vjp"};
    const char *fixture = shared_path(text_of("fixtures/%s.h5", name));
    const char *result = scratch_path("fixture-result.h5");
    assert_done(run_command("'%s' velocity %s --in %s --out %s --overwrite %s", program,
                            imported(program, name), fixture, result, flags));
    assert_int_equal(has_array(result, "log_sigma"), has_array(fixture, "log_sigma"));
    for (int i = 0; i < UA_COUNT(arrays); i++)
        if (has_array(fixture, arrays[i]))
            compare(name, result, fixture, "", arrays[i], tolerance);
}

void check_sampler_fixture(const char *program, const char *flags, const char *group)
{
    const char *fixture = shared_path("fixtures/sampler.h5");
    const char *folder = scratch_path(text_of("fixture-%s", group));
    const char *samples = text_of("%s/samples.h5", folder), *prefix = text_of("%s/", group);
    const double tolerance = strtod(read_attribute(fixture, group, "variance_tolerance"), NULL);
    assert_done(run_command("'%s' sample %s --noise %s --out %s --overwrite %s %s", program,
                            imported(program, "dit_sigma"), fixture, folder,
                            read_attribute(fixture, group, "flags"), flags));
    compare(group, samples, fixture, prefix, "x", 1e-3);
    compare(group, samples, fixture, prefix, "variance", tolerance);
    compare(group, samples, fixture, prefix, "score", tolerance);
}
