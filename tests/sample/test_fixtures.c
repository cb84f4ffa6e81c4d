/* The sampler against the cases of sampler.h5. */
#include "tests/support/command.h"
#include "tests/support/fixtures.h"

/* The state is the case's group. */
static void matches(void **state)
{
    check_sampler_fixture((fixture_run){built("uaflow"), ON_CPU, .bf16 = false}, *state);
    check_sampler_fixture((fixture_run){built("uaflow"), ON_CPU, .bf16 = true}, *state);
}

/* Upstream's two take 0.9 TFLOPs, which is minutes under the sanitisers. */
static void matches_with_4096_probes(void **state)
{
    check_sampler_fixture((fixture_run){built("uaflow"), ON_CPU, .ours_only = SANITIZED}, *state);
    if (!SANITIZED)
        check_sampler_fixture(
            (fixture_run){built("uaflow"), ON_CPU, .bf16 = true, .ours_only = true}, *state);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        named_case(euler, matches),
        named_case(heun, matches),
        named_case(midpoint, matches),
        named_case(rk4, matches),
        named_case(cfg, matches),
        named_case(ucfg, matches),
        named_case(ucg, matches),
        named_case(both, matches),
        named_case(one_probe, matches),
        named_case(jvp, matches_with_4096_probes),
        named_case(jvp_cfg, matches_with_4096_probes),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
