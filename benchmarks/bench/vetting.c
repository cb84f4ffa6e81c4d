/* A child process opens the GPU and runs the small trials, so a driver or a library that crashes or
 * hangs costs only the GPU. The verdict is cached under all that could change it. A failure that
 * may pass, such as a GPU that is full or will not open, is not. */
#include "benchmarks/bench/vetting.h"

#include <dlfcn.h>
#include <link.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <zlib.h>

#include "benchmarks/bench/trial.h"
#include "core/file.h"
#include "core/text.h"

#define PASSED "passed"

typedef struct {
    ua_device_options options;
    ua_vetting vetting;
    double patience;
} request;

typedef struct {
    char key[UA_BACK_ENDS_TEXT + 512]; /* empty until the GPU has opened */
    bool cached;
    int trial_steps; /* shows the parent that there is progress */
    ua_error fault;
} verdict;

ua_status ua_isolate_on_device(ua_isolated_work *work, const void *context, void *state,
                               size_t size, double patience, ua_error *error)
{
    if (ua_gpu_driver_state() != UA_DRIVER_STARTED)
        return ua_isolate(work, context, state, size, patience, error);
    work(context, state);
    return UA_OK;
}

/* The file that holds this code: the program, or the shared library. */
static struct stat this_build(void)
{
    Dl_info unused;
    void *found = NULL;
    dladdr1(ua_trials, &unused, &found, RTLD_DL_LINKMAP);
    const struct link_map *map = found;
    struct stat file = {0};
    (void)stat(map && *map->l_name ? map->l_name : "/proc/self/exe", &file);
    return file;
}

static void write_key(const request *r, const ua_device *gpu, verdict *v)
{
    char back_ends[UA_BACK_ENDS_TEXT], uuid[2 * sizeof gpu->uuid + 1];
    ua_describe_back_ends(back_ends, sizeof back_ends);
    for (size_t i = 0; i < sizeof gpu->uuid; i++)
        snprintf(uuid + 2 * i, 3, "%02x", gpu->uuid[i]);
    const struct stat build = this_build();
    snprintf(v->key, sizeof v->key,
             "uaflow %s, of %lld bytes, built at %lld\n%s\n%s, %s\npatience: %g s\nverdict: ",
             UA_VERSION, (long long)build.st_size, (long long)build.st_mtime, back_ends,
             gpu->description, uuid, r->patience);
}

/* False if the user has no cache. */
static bool name_cache(const verdict *v, ua_filename *folder, ua_filename *file)
{
    char name[32];
    snprintf(name, sizeof name, "gpu-check-%08lx",
             crc32_z(0, (const Bytef *)v->key, strlen(v->key)));
    ua_error ignored;
    return ua_cache_folder(folder) && ua_filename_join(file, folder->text, name, &ignored) == UA_OK;
}

/* The file is the key, the verdict and a line's end. Anything else counts as no file. */
static void recall(verdict *v)
{
    ua_filename folder, file;
    ua_arena arena = {0};
    ua_error ignored;
    char *text = NULL;
    int64_t size = 0;
    const int64_t start = (int64_t)strlen(v->key);
    v->cached = name_cache(v, &folder, &file) &&
                ua_file_read(file.text, sizeof *v, &arena, &text, &size, &ignored) == UA_OK &&
                size > start + 1 && ua_starts_with(text, v->key) && text[size - 1] == '\n';
    if (v->cached && strcmp(text + start, PASSED "\n") != 0)
        ua_error_set(&v->fault, UA_ERROR_DEVICE, "%.*s", (int)(size - start - 1), text + start);
    ua_arena_release(&arena);
}

/* Of several processes that do this at once, one writes. If it fails, the check just runs again
 * next time. */
static void remember(const verdict *v)
{
    ua_filename folder, file;
    ua_draft draft;
    ua_error ignored;
    if (!name_cache(v, &folder, &file) || ua_folder_create(folder.text, &ignored) != UA_OK ||
        ua_draft_open(&draft, file.text, &ignored) != UA_OK)
        return;
    fprintf(draft.stream, "%s%s\n", v->key, v->fault.status ? v->fault.message : PASSED);
    (void)ua_draft_commit(&draft, &ignored);
}

static ua_status run_trials(ua_device *gpu, verdict *v, ua_error *error)
{
    const ua_device_options cpu = ua_plainest_cpu();
    for (const ua_trial *trial = ua_trials; trial < ua_trials + UA_SMALL_TRIALS; trial++) {
        ua_trial_errors errors[2];
        UA_TRY(ua_trial_compare(trial, gpu, false, &cpu, errors, &v->trial_steps, error));
        for (ua_dtype precision = UA_F32; precision <= UA_BF16; precision++)
            if (!ua_trial_passed(&errors[precision]))
                return ua_fail(error, UA_ERROR_DEVICE, "a small %s in %s gave other numbers",
                               trial->name, ua_dtype_name(precision));
    }
    return UA_OK;
}

static void examine(const void *context, void *state)
{
    const request *r = context;
    verdict *v = state;
    const int gpus = ua_gpu_count();
    if (gpus > 0 && !r->options.index_wraps && r->options.index >= gpus)
        return; /* the user's error, which opening the GPU will report */
    const ua_device_options options = {UA_DEVICE_CUDA, .index = r->options.index,
                                       .index_wraps = r->options.index_wraps};
    ua_device *gpu;
    if (ua_device_create(&options, &gpu, &v->fault) != UA_OK)
        return;
    if (r->vetting == UA_GPU_MUST_AGREE) {
        write_key(r, gpu, v);
        recall(v);
        if (!v->cached)
            v->fault.status = run_trials(gpu, v, &v->fault);
    }
    ua_device_destroy(gpu);
}

/* Whether the GPU may be used. If not, `why` is set. */
static bool vet(const request *r, ua_error *why)
{
    verdict v = {0};
    ua_error ending;
    if (ua_isolate_on_device(examine, r, &v, sizeof v, r->patience, &ending) != UA_OK &&
        v.fault.status == UA_OK)
        v.fault = ending;
    const bool lasting = *v.key && v.fault.status != UA_ERROR_MEMORY;
    if (lasting && !v.cached)
        remember(&v);
    ua_filename folder, file;
    const bool kept = lasting && name_cache(&v, &folder, &file) && ua_file_exists(file.text);
    if (lasting)
        ua_error_set(why, UA_ERROR_DEVICE,
                     "the GPU failed its check against the CPU: %s. Please report what `uaflow "
                     "selftest --device cuda` prints%s%s",
                     v.fault.message, kept ? ". To check again, delete " : "",
                     kept ? file.text : "");
    else
        ua_error_set(why, UA_ERROR_DEVICE, "the GPU cannot be used: %s", v.fault.message);
    return v.fault.status == UA_OK;
}

/* The usual ways to ask for no GPU. */
static bool gpus_are_hidden(void)
{
    const char *visible = getenv("CUDA_VISIBLE_DEVICES");
    return visible && (!*visible || strcmp(visible, "-1") == 0);
}

ua_status ua_device_choose(ua_device_options *options, const ua_ranks *ranks, ua_vetting vetting,
                           double patience, ua_error *error)
{
    const bool automatic = options->kind == UA_DEVICE_AUTO;
    const bool has_driver =
        automatic && !gpus_are_hidden() && ua_gpu_driver_state() != UA_DRIVER_ABSENT;
    ua_error why = {UA_ERROR_DEVICE, "there is no GPU"};
    const bool on_cpu =
        automatic && !(has_driver && vet(&(request){*options, vetting, patience}, &why));

    /* One rank may have had to run the check, while the others recalled its verdict. */
    ua_ranks patient = *ranks;
    patient.timeout += has_driver ? 2 * patience : 0;
    enum { FIRST_ON_CPU, ANY_DRIVER };
    int64_t most[] = {
        [FIRST_ON_CPU] = on_cpu ? ranks->count - ranks->rank : 0, [ANY_DRIVER] = has_driver};
    UA_TRY(ua_ranks_max(&patient, most, UA_COUNT(most), error));
    if (automatic)
        options->kind = most[FIRST_ON_CPU] > 0 ? UA_DEVICE_CPU : UA_DEVICE_CUDA;
    if (!most[ANY_DRIVER] || most[FIRST_ON_CPU] != ranks->count - ranks->rank)
        return UA_OK;
    if (ranks->count > 1)
        ua_warn(options->warnings, "all ranks use the CPU, because on rank %d %s", ranks->rank,
                why.message);
    else
        ua_warn(options->warnings, "using the CPU, because %s", why.message);
    return UA_OK;
}
