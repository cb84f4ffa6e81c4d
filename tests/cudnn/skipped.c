/* Takes the place of plans.c in a build without cuDNN, so that a skip is counted. */
#include "tests/support/testing.h"

static void the_real_cudnn_plans_every_convolution(void **state)
{
    (void)state;
    skip_because("cuDNN is not built in");
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(the_real_cudnn_plans_every_convolution)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
