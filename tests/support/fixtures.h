/* Checkpoints in upstream's layouts, against what PyTorch gives for them. Ours, in tests/fixtures,
 * are always there. Upstream's own classes gave the values in ../shared/fixtures, which may be
 * absent, and which has no du/dt and only some of the names. */
#ifndef UA_TESTS_SUPPORT_FIXTURES_H
#define UA_TESTS_SUPPORT_FIXTURES_H

#include <stdbool.h>

#define OUR_FIXTURES "tests/fixtures/files"
#define UPSTREAM_FIXTURES "../shared/fixtures"

typedef struct {
    const char *program, *flags; /* a uaflow, and where it computes */
    bool bf16;
    bool ours_only; /* leaves ../shared's out, where they would take too long */
} fixture_run;

/* The velocity, log sigma if the model has one, the JVP and the VJP. */
void check_velocity_fixture(fixture_run run, const char *model);
/* The same with a tangent in time. The JVP must match in each row, since some have du/dt alone. */
void check_time_fixture(fixture_run run, const char *model);
/* Each parameter's gradient in one step of training, with or without activation checkpointing. */
void check_gradient_fixture(fixture_run run, const char *model, bool recompute);
/* A group of sampler.h5, to the tolerance that it states. */
void check_sampler_fixture(fixture_run run, const char *group);

/* A cmocka test called NAME_TEST, whose state is the text NAME. */
// clang-format off
#define named_case(name, test) {#name "_" #test, test, .initial_state = (char[]){#name}}
// clang-format on

#endif
