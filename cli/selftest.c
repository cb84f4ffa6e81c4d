/* uaflow selftest
 *
 * A child process does the checks. After a fault on a GPU only a new process can use it again, so
 * when a check breaks down, by an error, a crash or a hang, a new child goes on from the next. */
#include <math.h>

#include "benchmarks/bench/trial.h"
#include "cli/command.h"
#include "core/progress.h"
#include "core/text.h"
#include "kernels/conformance/conformance.h"

/* A group is given up after this many breakdowns, and the whole test after this many hangs. */
enum { MOST_BREAKDOWNS = 3, MOST_HANGS = 2, MOST_GROUPS = 128 };

typedef struct {
    bool thorough;
    enum { ALL, KERNELS, RUNS, PAPER, RANKS } part;
} selftest_flags;

#define AT(member) offsetof(selftest_flags, member)

static const char *const part_names[] = {"all", "kernels", "runs", "paper", "ranks", NULL};

static const ua_option option_table[] = {
    {"thorough", UA_OPTION_BOOL, AT(thorough), "false",
     .help = "add large cases, and on a GPU the paper's shapes; advised on a new GPU"},
    {"part", UA_OPTION_CHOICE, AT(part), "all",
     "what to check: the kernels, short runs of training and sampling, the same at the paper's "
     "shapes, or the collectives between ranks",
     .choices = part_names},
    {0},
};

/* The items to check are the groups of kernels, and then the trials. */
typedef struct {
    cli_call *call;
    selftest_flags flags;
    ua_device_options device;
    bool tf32;
    int groups;
} selftest;

typedef struct {
    int cases, failed, breakdowns;
    double worst; /* the largest fraction of its tolerance that a case used */
} group_counts;

/* All that outlives a child. */
typedef struct {
    int item, next_case;
    int trial_steps; /* shows the parent that there is progress */
    char doing[400]; /* empty unless a check is under way */
    char description[sizeof((ua_device *)NULL)->description];
    ua_error breakdown;
    int passed, failed;
    group_counts groups[MOST_GROUPS];
    ua_trial_errors runs[UA_TRIALS][2];
} progress;

typedef struct {
    const selftest *test;
    progress *p;
    group_counts *counts;
} group_run;

static void record_failure(const selftest *t, progress *p, const char *what, const char *why)
{
    const ua_ranks *ranks = &t->call->context.ranks;
    FILE *stream = t->call->summary ? t->call->summary : stderr;
    if (ranks->count > 1)
        ua_log(stream, "  FAILED on rank %d %s: %s", ranks->rank, what, why);
    else
        ua_log(stream, "  FAILED %s: %s", what, why);
    p->failed++;
}

static void note_start(void *context, const ua_conformance_result *result, int index)
{
    progress *p = ((group_run *)context)->p;
    snprintf(p->doing, sizeof p->doing, "%s %s", result->group, result->description);
    p->next_case = index + 1;
}

static void note_result(void *context, const ua_conformance_result *result)
{
    const group_run *g = context;
    char what[sizeof g->p->doing];
    snprintf(what, sizeof what, "%s %s", result->group, result->description);
    if (result->tolerance > 0)
        g->counts->worst = fmax(g->counts->worst, result->error / result->tolerance);
    g->counts->cases++;
    g->counts->failed += !result->passed;
    g->p->passed += result->passed;
    if (!result->passed)
        record_failure(g->test, g->p, what, result->failure);
}

static void print_counts(const selftest *t, const char *name, const group_counts *counts)
{
    ua_log(t->call->summary, "%-18s %6d %7d  %.2f%s", name, counts->cases, counts->failed,
           counts->worst, counts->breakdowns < MOST_BREAKDOWNS ? "" : "  the rest was not run");
}

static ua_status check_group(const selftest *t, ua_device *device, progress *p, ua_error *error)
{
    group_run g = {t, p, &p->groups[p->item]};
    const ua_conformance_options options = {
        ua_conformance_group(p->item), t->flags.thorough,     t->tf32,      .first = p->next_case,
        .start = note_start,           .report = note_result, .context = &g};
    ua_conformance_totals totals;
    if (p->item == 0 && p->next_case == 0)
        ua_log(t->call->summary, "\nkernel              cases  failed  worst error / tolerance");
    if (g.counts->breakdowns < MOST_BREAKDOWNS)
        UA_TRY(ua_conformance_run(device, &options, &totals, error));
    print_counts(t, options.group, g.counts);
    return UA_OK;
}

static ua_status check_trial(const selftest *t, ua_device *device, progress *p, ua_error *error)
{
    const int index = p->item - t->groups;
    const bool small = index < UA_SMALL_TRIALS;
    ua_trial trial = ua_trials[index];
    trial.batch = small || t->flags.thorough ? trial.batch : 2;
    const ua_device_options trusted =
        small ? ua_plainest_cpu()
              : (ua_device_options){UA_DEVICE_CPU, t->device.threads, .products = UA_GEMM_OWN};
    if (index == 0 || index == UA_SMALL_TRIALS)
        ua_log(t->call->summary,
               "\ntraining and sampling%s: relative errors against f32 on the CPU\n"
               "                losses  gradients  weights  samples  variances  tolerance",
               small ? "" : " at the paper's shapes");
    snprintf(p->doing, sizeof p->doing, "%s", trial.name);
    UA_TRY(ua_trial_compare(&trial, device, t->tf32, &trusted, p->runs[index], &p->trial_steps,
                            error));
    for (ua_dtype precision = UA_F32; precision <= UA_BF16; precision++) {
        const ua_trial_errors *e = &p->runs[index][precision];
        char name[32], errors[64];
        snprintf(name, sizeof name, "%s %s", trial.name, ua_dtype_name(precision));
        snprintf(errors, sizeof errors, "%8.1e %10.1e %8.1e %8.1e %10.1e %10.0e", e->losses,
                 e->gradients, e->weights, e->samples, e->variances, e->tolerance);
        p->passed += ua_trial_passed(e);
        if (ua_trial_passed(e))
            ua_log(t->call->summary, "%-13s %s", name, errors);
        else
            record_failure(t, p, name, errors);
    }
    return UA_OK;
}

static bool is_wanted(const selftest *t, int item)
{
    const bool all = t->flags.part == ALL;
    if (item < t->groups)
        return all || t->flags.part == KERNELS;
    if (item < t->groups + UA_SMALL_TRIALS)
        return all || t->flags.part == RUNS;
    return t->flags.part == PAPER || (all && t->flags.thorough && t->device.kind == UA_DEVICE_CUDA);
}

static void work(const void *context, void *state)
{
    const selftest *t = context;
    progress *p = state;
    ua_device *device;
    if (!*p->description && t->call->summary)
        cli_print_version(t->call->summary);
    if (ua_device_create(&t->device, &device, &p->breakdown) != UA_OK)
        return;
    if (!*p->description)
        ua_log(t->call->summary, "testing: %s", device->description);
    memcpy(p->description, device->description, sizeof p->description);
    for (; p->item < t->groups + UA_TRIALS; p->item++, p->next_case = 0, *p->doing = '\0')
        if (is_wanted(t, p->item) &&
            (p->item < t->groups ? check_group : check_trial)(t, device, p, &p->breakdown) != UA_OK)
            break;
    ua_device_destroy(device);
}

/* Fails only if the device never opened. */
static ua_status supervise(const selftest *t, double patience, progress *p, ua_error *error)
{
    for (int hangs = 0; hangs < MOST_HANGS;) {
        *p->doing = '\0';
        p->breakdown.status = UA_OK;
        ua_error ending = {0};
        ua_isolate_on_device(work, t, p, sizeof *p, patience, &ending);
        const ua_error *cause = p->breakdown.status != UA_OK ? &p->breakdown : &ending;
        if (cause->status == UA_OK)
            return UA_OK;
        if (!*p->description)
            return ua_fail(error, cause == &ending ? UA_ERROR_DEVICE : cause->status, "%s%s",
                           cause == &ending ? "opening the device: " : "", cause->message);
        /* An error names its case already. */
        const char *message = cause->message, *detail = strstr(message, ": ");
        record_failure(t, p, *p->doing ? p->doing : "to close or reopen the device",
                       *p->doing && detail && ua_starts_with(message, p->doing) ? detail + 2
                                                                                : message);
        if (!*p->doing)
            break;
        hangs += ending.status == UA_ERROR_STOPPED;
        if (p->item >= t->groups) {
            p->item++;
            continue;
        }
        group_counts *counts = &p->groups[p->item];
        counts->cases++, counts->failed++, counts->breakdowns++;
    }
    if (p->item < t->groups + UA_TRIALS)
        ua_log(t->call->summary, "the other checks were not run");
    return UA_OK;
}

/* In this process, which has the ranks. Their timeout ends a hang, and an error ends them all. */
static ua_status check_collectives(const selftest *t, progress *p, group_counts *counts,
                                   ua_error *error)
{
    ua_context *context = &t->call->context;
    group_run g = {t, p, counts};
    const ua_conformance_options options = {
        .thorough = t->flags.thorough, .report = note_result, .context = &g};
    ua_conformance_totals totals;
    UA_TRY(ua_ranks_barrier(&context->ranks, error));
    ua_log(t->call->summary, "\nbetween %d ranks", context->ranks.count);
    cli_give_up_after(2 * context->ranks.timeout + 60, "the collectives hung");
    UA_TRY(ua_device_create(&t->device, &context->compute.device, error));
    UA_TRY(ua_conformance_run_transfers(context->compute.device, &context->ranks, &options, &totals,
                                        error));
    cli_give_up_after(0, "");
    print_counts(t, "collectives", counts);
    return UA_OK;
}

static void put_counts(cli_call *call, const char *name, const group_counts *counts)
{
    if (counts->cases > 0)
        cli_append(call, "kernels",
                   json_pack("{ss si so}", "kernel", name, "cases", counts->cases,
                             "worst_share_of_tolerance", ua_json_real(counts->worst)));
}

static void put_results(const selftest *t, const progress *p, const group_counts *collectives)
{
    cli_put(t->call, "device", ua_json_text(p->description));
    for (int i = 0; i < t->groups; i++)
        put_counts(t->call, ua_conformance_group(i), &p->groups[i]);
    put_counts(t->call, "collectives", collectives);
    for (int i = 0; i < UA_TRIALS; i++)
        for (ua_dtype type = UA_F32; type <= UA_BF16 && is_wanted(t, t->groups + i); type++) {
            const ua_trial_errors *e = &p->runs[i][type];
            cli_append(t->call, "runs",
                       json_pack("{ss ss sf sf sf sf sf sf}", "network", ua_trials[i].name,
                                 "precision", ua_dtype_name(type), "losses", e->losses, "gradients",
                                 e->gradients, "weights", e->weights, "samples", e->samples,
                                 "variances", e->variances, "tolerance", e->tolerance));
        }
    cli_put(t->call, "passed", json_integer(p->passed));
}

static ua_status run(cli_call *call, ua_error *error)
{
    selftest t = {.call = call};
    const ua_ranks *ranks = &call->context.ranks;
    UA_TRY(cli_read(call, option_table, &t.flags, error));
    UA_TRY(cli_choose_device(call, true, UA_GPU_MUST_OPEN, &t.device, error));
    if (t.flags.part == RANKS && ranks->count == 1)
        return ua_fail(error, UA_ERROR_USAGE, "--part ranks needs mpirun or srun to start several");
    t.tf32 = t.device.tf32 && t.device.kind == UA_DEVICE_CUDA;
    while (t.groups < MOST_GROUPS && ua_conformance_group(t.groups))
        t.groups++;

    progress p = {0};
    group_counts collectives = {0};
    UA_TRY(supervise(&t, cli_given(call, "timeout") ? ranks->timeout : UA_GPU_PATIENCE, &p, error));
    ua_status status = UA_OK;
    if (ranks->count > 1 && (t.flags.part == ALL || t.flags.part == RANKS) &&
        (status = check_collectives(&t, &p, &collectives, error)) != UA_OK)
        record_failure(&t, &p, "collectives", error->message);
    int64_t failed = p.failed; /* on the worst rank */
    if (status == UA_OK)
        UA_TRY(ua_ranks_max(ranks, &failed, 1, error));
    ua_log(call->summary, "\nselftest: %d passed, %d failed", p.passed, (int)failed);
    if (failed > 0)
        return ua_fail(error, UA_ERROR_DEVICE, "%s failed its self-test: please report the above",
                       p.failed > 0 ? p.description : "another rank");
    put_results(&t, &p, &collectives);
    return UA_OK;
}

const cli_command cli_selftest = {
    .name = "selftest",
    .summary = "Check every kernel, and a short run of training and sampling, on this device",
    .tables = {option_table, cli_compute_option_table, cli_rank_option_table,
               cli_output_option_table},
    .example = "uaflow selftest --thorough",
    .run = run,
};
