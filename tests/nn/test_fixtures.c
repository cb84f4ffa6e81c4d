/* Checkpoints in upstream's layouts, imported, against PyTorch's velocities and derivatives. */
#include "tests/support/command.h"
#include "tests/support/fixtures.h"

/* With our GEMMs and with oneDNN's. */
static void check(void (*fixture)(fixture_run, const char *), const char *model, bool bf16)
{
    fixture((fixture_run){built("uaflow"), ON_CPU " --products own", .bf16 = bf16}, model);
    fixture((fixture_run){built("uaflow"), ON_CPU " --products onednn", .bf16 = bf16}, model);
}

/* The state is the model's name. */
static void in_f32(void **state)
{
    check(check_velocity_fixture, *state, false);
}

static void in_bf16(void **state)
{
    check(check_velocity_fixture, *state, true);
}

static void with_a_tangent_in_time(void **state)
{
    check(check_time_fixture, *state, false);
    check(check_time_fixture, *state, true);
}

static void gradients(void **state)
{
    for (int way = 0; way < 4; way++)
        check_gradient_fixture((fixture_run){built("uaflow"), ON_CPU, .bf16 = way & 1}, *state,
                               way & 2);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        named_case(dit, in_f32),
        named_case(dit_sigma, in_f32),
        named_case(adm, in_f32),
        named_case(adm_additive, in_f32),
        named_case(unet2d, in_f32),
        named_case(unet2d_other, in_f32),
        named_case(dit, in_bf16),
        named_case(dit_sigma, in_bf16),
        named_case(adm, in_bf16),
        named_case(adm_additive, in_bf16),
        named_case(unet2d, in_bf16),
        named_case(unet2d_other, in_bf16),
        named_case(dit, with_a_tangent_in_time),
        named_case(dit_sigma, with_a_tangent_in_time),
        named_case(adm, with_a_tangent_in_time),
        named_case(adm_additive, with_a_tangent_in_time),
        named_case(unet2d, with_a_tangent_in_time),
        named_case(unet2d_other, with_a_tangent_in_time),
        named_case(lightning_dit, in_f32),
        named_case(lightning_dit, in_bf16),
        named_case(lightning_dit, with_a_tangent_in_time),
        named_case(lightning_dit, gradients),
        named_case(jit, in_f32),
        named_case(jit, in_bf16),
        named_case(jit, with_a_tangent_in_time),
        named_case(jit, gradients),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
