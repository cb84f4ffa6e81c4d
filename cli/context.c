/* From flags to a device and a set of ranks. */
#include <math.h>
#include <stdlib.h>

#include "cli/command.h"
#include "core/text.h"
#include "core/threads.h"
#include "kernels/device_names.h"

enum { SECONDS_TO_START = 60, SECONDS_TO_END = 20 };

typedef struct {
    ua_device_kind device;
    ua_dtype precision;
    int64_t threads, gpu;
    int isa;
    ua_cpu_gemm products;
    bool tf32;
    double timeout;
} compute_flags;

#define AT(member) offsetof(compute_flags, member)

static const char *const isa_names[] = {"best", "avx512", "avx2", "neon", "portable", NULL};
static const char *const gemm_names[] = {"fastest", "onednn", "own", NULL};

const ua_option cli_compute_option_table[] = {
    {"device", UA_OPTION_CHOICE, AT(device), "auto",
     "where to compute; auto picks a GPU if there is one that works", .choices = ua_device_names},
    {"precision", UA_OPTION_CHOICE, AT(precision), "f32", "the precision of the inputs to matmuls",
     .choices = ua_precision_names},
    {"threads", UA_OPTION_INT, AT(threads), NULL,
     "the number of CPU threads (default: one per core)", .least = 1, .most = UA_MAX_THREADS},
    {"isa", UA_OPTION_CHOICE, AT(isa), "best", "the CPU's instruction set", .choices = isa_names},
    {"products", UA_OPTION_CHOICE, AT(products), "fastest",
     "the CPU's GEMM kernels: oneDNN's, uaflow's own, or the faster", .choices = gemm_names},
    {"gpu", UA_OPTION_INT, AT(gpu), NULL,
     "the index of the GPU (default: chosen by the local rank)", .most = UA_MAX_GPU_INDEX},
    {"tf32", UA_OPTION_BOOL, AT(tf32), "false", .help = "let a GPU use TF32 for f32 matmuls"},
    {0},
};

const ua_option cli_rank_option_table[] = {
    {"timeout", UA_OPTION_REAL, AT(timeout), "600", "how many seconds a rank waits for the others",
     .least = 0.1, .most = 1e7},
    {0},
};

void cli_limit_ending(const ua_context *context, ua_status status, const ua_error *error)
{
    if (context->ranks.count > 1 && status == UA_OK)
        cli_give_up_after(context->ranks.timeout + SECONDS_TO_END,
                          "the other ranks did not end within the --timeout");
    else if (context->ranks.count > 1)
        cli_give_up_after(SECONDS_TO_END, error->message);
}

static ua_status read_flags(const cli_call *call, compute_flags *flags, ua_error *error)
{
    *flags = (compute_flags){.gpu = -1};
    ua_options_preset(cli_compute_option_table, flags);
    ua_options_preset(cli_rank_option_table, flags);
    UA_TRY(cli_read(call, cli_compute_option_table, flags, error));
    return cli_read(call, cli_rank_option_table, flags, error);
}

static void print_warning(void *context, const char *message)
{
    cli_call *call = context;
    const uint64_t sum = ua_digest(0, message, (int64_t)strlen(message));
    for (int i = 0; i < ua_imin(call->warning_count, UA_COUNT(call->warned)); i++)
        if (call->warned[i] == sum)
            return;
    call->warned[call->warning_count++ % UA_COUNT(call->warned)] = sum;
    fprintf(stderr, "warning: %s\n", message); /* in one write, since ranks share the stream */
}

ua_warnings cli_warnings(cli_call *call)
{
    return (ua_warnings){print_warning, call};
}

ua_status cli_device_options(const cli_call *call, ua_device_options *options, ua_error *error)
{
    compute_flags flags;
    UA_TRY(read_flags(call, &flags, error));
    const ua_ranks *ranks = &call->context.ranks;
    const int sharers = getenv("OMP_NUM_THREADS") ? 1 : ranks->sharing_cores;
    *options = (ua_device_options){
        .kind = flags.device,
        .threads = flags.threads > 0 ? (int)flags.threads
                                     : (int)ua_imax(ua_default_threads() / sharers, 1),
        .isa = flags.isa > 0 ? isa_names[flags.isa] : NULL,
        .products = flags.products,
        /* A scheduler may show each rank all of the machine's GPUs, or only its own. */
        .index = flags.gpu >= 0 ? (int)flags.gpu : ranks->local_rank,
        .index_wraps = flags.gpu < 0,
        .tf32 = flags.tf32,
    };
    return UA_OK;
}

ua_status cli_choose_device(cli_call *call, bool on_ranks, ua_vetting vetting,
                            ua_device_options *options, ua_error *error)
{
    ua_context *context = &call->context;
    compute_flags flags;
    UA_TRY(read_flags(call, &flags, error));
    if (flags.device == UA_DEVICE_CPU && flags.gpu >= 0)
        return ua_fail(error, UA_ERROR_USAGE, "--gpu has no effect on work for the CPU");
    if (on_ranks) {
        cli_give_up_after(flags.timeout + SECONDS_TO_START,
                          "the other ranks did not start within the --timeout");
        const ua_status status = ua_ranks_start(&context->ranks, flags.timeout, error);
        cli_give_up_after(0, "");
        UA_TRY(status);
    }
    if (context->ranks.rank != 0) {
        context->log = call->tables = call->summary = NULL;
        call->json = false;
    }
    context->compute.precision = flags.precision;
    UA_TRY(cli_device_options(call, options, error));
    options->warnings = cli_warnings(call);
    UA_TRY(ua_device_choose(options, &context->ranks, vetting, fmin(flags.timeout, UA_GPU_PATIENCE),
                            error));
    json_object_clear(call->written); /* the GPU's cached verdict is no result */
    if (context->ranks.rank != 0)     /* all take the same slow paths */
        options->warnings = (ua_warnings){0};
    return UA_OK;
}

ua_status cli_open_context(cli_call *call, cli_work work, ua_error *error)
{
    if (work != CLI_WRITES_NOTHING)
        call->context.stop = cli_stop_flag();
    ua_device_options options;
    UA_TRY(
        cli_choose_device(call, work == CLI_WRITES_ON_RANKS, UA_GPU_MUST_AGREE, &options, error));
    const ua_status status = ua_device_create(&options, &call->context.compute.device, error);
    if (status != UA_ERROR_DEVICE || options.kind != UA_DEVICE_CUDA ||
        strstr(error->message, "--device cpu"))
        return status;
    const ua_error cause = *error;
    return ua_fail(error, status, "%s, or use --device cpu", cause.message);
}
