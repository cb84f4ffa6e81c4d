/* A process that a launcher started with others must never train alone. The launchers here are just
 * their variables. `make test-bundle` runs the real ones of Open MPI and MPICH. */
#include "core/file.h"
#include "tests/ranks/jobs.h"

static void expect_refusal(const char *environment, const char *words)
{
    assert_exit(train((job){1, .environment = environment}, "refused", ""), 1, words);
    assert_false(ua_file_exists(scratch_path("refused")));
}

static void an_mpi_that_cannot_be_loaded_is_an_error(void **state)
{
    (void)state;
    const char *const launchers[] = {
        "OMPI_COMM_WORLD_SIZE=2", "PMI_SIZE=2",  "MV2_COMM_WORLD_SIZE=2",
        "SLURM_STEP_NUM_TASKS=2", "PMIX_RANK=0", "PMI_ID=1"};
    for (int i = 0; i < UA_COUNT(launchers); i++)
        expect_refusal(text_of("UAFLOW_MPI=absent.so %s", launchers[i]), "MPI cannot be loaded");
}

static void a_library_that_is_no_mpi_is_named(void **state)
{
    (void)state;
    (void)mpirun(2); /* skips a build without MPI */
    expect_refusal("UAFLOW_MPI=libm.so.6 PMI_SIZE=2", "libm.so.6 is of neither Open MPI's family");
}

static void one_rank_needs_no_mpi(void **state)
{
    (void)state;
    assert_done(train((job){1, .environment = "UAFLOW_MPI=absent.so"}, "plain", ""));
    assert_done(
        train((job){1, .environment = "UAFLOW_MPI=absent.so SLURM_STEP_NUM_TASKS=1 PMIX_RANK=0"},
              "one-task", ""));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_mpi_that_cannot_be_loaded_is_an_error),
        cmocka_unit_test(a_library_that_is_no_mpi_is_named),
        cmocka_unit_test(one_rank_needs_no_mpi),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
