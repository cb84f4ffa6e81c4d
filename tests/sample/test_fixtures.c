/* The sampler against the cases of sampler.h5. */
#include "tests/support/command.h"
#include "tests/support/fixtures.h"

/* The state is the case's group. */
static void matches(void **state)
{
    check_sampler_fixture(built("uaflow"), ON_CPU, *state);
}

/* The two take 0.9 TFLOPs, which is minutes under the sanitisers. */
static void matches_with_4096_probes(void **state)
{
    if (SANITIZED)
        skip_because("it is slow under the sanitisers");
    matches(state);
}

#define CASE(group, test)                                                                          \
    {                                                                                              \
#group "_" #test, test, .initial_state = (char[])                                          \
        {                                                                                          \
#group                                                                                 \
        }                                                                                          \
    }

int main(void)
{
    const struct CMUnitTest tests[] = {
        CASE(euler, matches),
        CASE(heun, matches),
        CASE(cfg, matches),
        CASE(ucfg, matches),
        CASE(ucg, matches),
        CASE(both, matches),
        CASE(jvp, matches_with_4096_probes),
        CASE(jvp_cfg, matches_with_4096_probes),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
