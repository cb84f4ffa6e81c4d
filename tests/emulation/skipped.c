/* Stands in for the tests that lack a header of CUDA, cuDNN or NCCL, so that a skip is counted. */
#include "tests/support/testing.h"

static void emulation_needs_nvidias_headers(void **state)
{
    (void)state;
    skip_because("a header of CUDA, cuDNN or NCCL is absent");
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(emulation_needs_nvidias_headers)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
