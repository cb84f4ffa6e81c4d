/* uaflow selftest */
#include <math.h>

#include "benchmarks/bench/trial.h"
#include "cli/command.h"
#include "core/progress.h"
#include "kernels/conformance/conformance.h"

typedef struct {
    bool thorough;
    enum { ALL, KERNELS, RUNS } part;
} selftest_flags;

#define AT(member) offsetof(selftest_flags, member)

static const char *const part_names[] = {"all", "kernels", "runs", NULL};

static const ua_option option_table[] = {
    {"thorough", UA_OPTION_BOOL, AT(thorough), "false",
     .help = "add large cases; advised on a new GPU"},
    {"part", UA_OPTION_CHOICE, AT(part), "all",
     "what to check: the kernels, short runs of training and sampling, or both",
     .choices = part_names},
    {0},
};

typedef struct {
    cli_call *call;
    int passed, failed;
    double worst; /* the largest fraction of its tolerance that a case of this kernel used */
} test_counts;

static FILE *failures_of(const test_counts *all)
{
    return all->call->summary ? all->call->summary : stderr;
}

static void note_case(void *context, const ua_conformance_result *result)
{
    test_counts *all = context;
    if (result->tolerance > 0)
        all->worst = fmax(all->worst, result->error / result->tolerance);
    if (!result->passed)
        ua_log(failures_of(all), "  FAILED %s %s: %s", result->group, result->description,
               result->failure);
}

static ua_status check_kernels(ua_device *device, ua_conformance_options options, test_counts *all,
                               ua_error *error)
{
    cli_call *call = all->call;
    ua_log(call->summary, "\nkernel              cases  failed  worst error / tolerance");
    options.report = note_case;
    options.context = all;
    for (int i = 0; (options.group = ua_conformance_group(i)); i++) {
        ua_conformance_totals totals = {0};
        all->worst = 0;
        UA_TRY(ua_conformance_run(device, &options, &totals, error));
        ua_log(call->summary, "%-18s %6d %7d  %.2f", options.group, totals.cases, totals.failed,
               all->worst);
        cli_append(call, "kernels",
                   json_pack("{ss si so}", "kernel", options.group, "cases", totals.cases,
                             "worst_share_of_tolerance", ua_json_real(all->worst)));
        all->passed += totals.cases - totals.failed;
        all->failed += totals.failed;
    }
    return UA_OK;
}

static ua_status check_runs(ua_device *device, ua_device *plain, bool tf32, test_counts *all,
                            ua_error *error)
{
    static const char *const names[] = {"dit", "adm", "mlp"};
    ua_log(all->call->summary,
           "\ntraining and sampling: relative errors against f32 on %s\n"
           "            losses  weights  samples  variances  tolerance",
           plain->description);
    for (int network = 0; network < UA_COUNT(names); network++)
        for (ua_dtype precision = UA_F32; precision <= UA_BF16; precision++) {
            const double tolerance = precision == UA_BF16 ? 5e-2 : tf32 ? 1e-2 : 1e-4;
            ua_trial_errors e;
            UA_TRY(ua_trial_compare((ua_compute){device, precision}, (ua_compute){plain, UA_F32},
                                    (ua_network_kind)network, &e, error));
            const bool passed = e.losses <= tolerance && e.weights <= tolerance &&
                                e.samples <= tolerance && e.variances <= tolerance;
            ua_log(passed ? all->call->summary : failures_of(all),
                   "%s %-5s %8.1e %8.1e %8.1e %10.1e %10.0e%s", names[network],
                   ua_dtype_name(precision), e.losses, e.weights, e.samples, e.variances, tolerance,
                   passed ? "" : "  FAILED");
            if (passed)
                cli_append(all->call, "runs",
                           json_pack("{ss ss sf sf sf sf sf}", "network", names[network],
                                     "precision", ua_dtype_name(precision), "losses", e.losses,
                                     "weights", e.weights, "samples", e.samples, "variances",
                                     e.variances, "tolerance", tolerance));
            ++*(passed ? &all->passed : &all->failed);
        }
    return UA_OK;
}

/* The reference is the CPU at its plainest, so that a CPU is not compared with itself. */
static ua_status check_against_the_cpu(ua_device *device, bool tf32, test_counts *all,
                                       ua_error *error)
{
    ua_device *plain;
    const char *const *isa = ua_cpu_isas();
    while (isa[1])
        isa++;
    UA_TRY(ua_device_create(&(ua_device_options){UA_DEVICE_CPU, 1, *isa, .products = UA_GEMM_OWN},
                            &plain, error));
    ua_status status = check_runs(device, plain, tf32, all, error);
    ua_device_destroy(plain);
    return status;
}

static ua_status run(cli_call *call, ua_error *error)
{
    selftest_flags flags = {0};
    ua_device_options chosen;
    UA_TRY(cli_read(call, option_table, &flags, error));
    UA_TRY(cli_open_context(call, CLI_WRITES_NOTHING, error));
    UA_TRY(cli_device_options(call, &chosen, error));
    ua_device *device = call->context.compute.device;
    const bool tf32 = chosen.tf32 && device->kind == UA_DEVICE_CUDA;
    if (call->summary)
        cli_print_version(call->summary);
    ua_log(call->summary, "testing: %s", device->description);
    cli_put(call, "device", ua_json_text(device->description));

    test_counts all = {.call = call};
    const ua_conformance_options cases = {.thorough = flags.thorough, .tf32 = tf32};
    if (flags.part != RUNS)
        UA_TRY(check_kernels(device, cases, &all, error));
    if (flags.part != KERNELS)
        UA_TRY(check_against_the_cpu(device, tf32, &all, error));
    ua_log(call->summary, "\nselftest: %d passed, %d failed", all.passed, all.failed);
    cli_put(call, "passed", json_integer(all.passed));
    if (all.failed > 0)
        return ua_fail(error, UA_ERROR_DEVICE, "%s failed its self-test: please report the above",
                       device->description);
    return UA_OK;
}

const cli_command cli_selftest = {
    .name = "selftest",
    .summary = "Check every kernel, and a short run of training and sampling, on this device",
    .tables = {option_table, cli_compute_option_table, cli_output_option_table},
    .example = "uaflow selftest --thorough",
    .run = run,
};
