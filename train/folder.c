#include "train/folder.h"

#include <dirent.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "core/text.h"
#include "train/checkpoint.h"
#include "train/config.h"

ua_status ua_run_folder_name(ua_run_folder *folder, const char *root, ua_error *error)
{
    UA_TRY(ua_filename_set(&folder->root, root, error));
    UA_TRY(ua_filename_join(&folder->model, root, "model.safetensors", error));
    UA_TRY(ua_filename_join(&folder->metrics, root, "metrics.jsonl", error));
    UA_TRY(ua_filename_join(&folder->config, root, "config.yaml", error));
    UA_TRY(ua_filename_join(&folder->previews, root, "previews", error));
    return ua_filename_join(&folder->checkpoints, root, "checkpoints", error);
}

/* The step in a name that is "step-N" and then `suffix`; or -1. */
static int64_t step_in(const char *name, const char *suffix)
{
    static const char start[] = "step-";
    if (!ua_starts_with(name, start))
        return -1;
    const char *digits = name + strlen(start);
    const size_t count = strspn(digits, "0123456789");
    return count > 0 && count <= 10 && strcmp(digits + count, suffix) == 0
               ? strtoll(digits, NULL, 10)
               : -1;
}

typedef struct {
    int64_t *steps; /* falling, each once */
    int64_t count;
    ua_arena arena;
} step_list;

static int newest_first(const void *first, const void *second)
{
    const int64_t a = *(const int64_t *)first, b = *(const int64_t *)second;
    return (a < b) - (a > b);
}

/* The steps that have a file with this suffix. The caller releases the arena, in any case. */
static ua_status list_steps(const ua_run_folder *folder, const char *suffix, step_list *list,
                            ua_error *error)
{
    *list = (step_list){0};
    int64_t found = 0;
    DIR *listing = opendir(folder->checkpoints.text);
    for (const struct dirent *entry;
         listing && !list->arena.failed && (entry = readdir(listing));) {
        const int64_t step = step_in(entry->d_name, suffix);
        if (step < 0)
            continue;
        list->steps = ua_arena_grow(&list->arena, list->steps, found, sizeof *list->steps);
        if (list->steps)
            list->steps[found++] = step;
    }
    if (listing)
        closedir(listing);
    if (list->arena.failed)
        return ua_fail_memory(error, "the list of checkpoints");
    if (list->steps)
        qsort(list->steps, (size_t)found, sizeof *list->steps, newest_first);
    for (int64_t i = 0; list->steps && i < found; i++) /* step-5 and step-005 are one step */
        if (i == 0 || list->steps[i] != list->steps[list->count - 1])
            list->steps[list->count++] = list->steps[i];
    return UA_OK;
}

static ua_status path_of(const ua_run_folder *folder, int64_t step, const char *suffix,
                         ua_filename *path, ua_error *error)
{
    char name[64];
    snprintf(name, sizeof name, "step-%08" PRId64 "%s", step, suffix);
    return ua_filename_join(path, folder->checkpoints.text, name, error);
}

static const char whole[] = ".safetensors", partial[] = ".safetensors.partial";

ua_status ua_checkpoint_filename(const ua_run_folder *folder, int64_t step, ua_filename *path,
                                 ua_error *error)
{
    return path_of(folder, step, whole, path, error);
}

/* The resolved config has the version of the whole folder, metrics.jsonl included. One that is
 * missing or damaged is only written anew. */
static ua_status check_format(const ua_run_folder *folder, ua_error *error)
{
    ua_settings config = {0};
    ua_error unused;
    (void)ua_settings_read_yaml(&config, folder->config.text, &unused);
    const ua_status status = ua_train_config_check_format(&config, error);
    ua_settings_release(&config);
    return status;
}

/* Whether the log is that of a run that failed before its first checkpoint: it is empty, or stands
 * beside a resolved config and the folder for checkpoints. */
static bool log_is_left_over(const ua_run_folder *folder)
{
    struct stat log;
    ua_settings config = {0};
    ua_error unused;
    const bool resolved = ua_settings_read_yaml(&config, folder->config.text, &unused) == UA_OK &&
                          ua_settings_find(&config, "format") &&
                          ua_settings_find(&config, "train.checkpoint_every");
    ua_settings_release(&config);
    if (ua_file_exists(folder->config.text))
        return resolved && ua_is_folder(folder->checkpoints.text);
    return stat(folder->metrics.text, &log) == 0 && log.st_size == 0;
}

ua_status ua_run_folder_claim(ua_run_folder *folder, bool resume, ua_error *error)
{
    UA_TRY(ua_folder_claim(folder->root.text, &folder->lock, error));
    UA_TRY(check_format(folder, error));
    step_list list;
    const ua_status listed = list_steps(folder, whole, &list, error);
    ua_arena_release(&list.arena);
    UA_TRY(listed);
    const bool has_checkpoint = list.count > 0;
    const bool has_model = ua_file_exists(folder->model.text);
    const bool has_log = ua_file_exists(folder->metrics.text) && !log_is_left_over(folder);
    if (!resume && (has_checkpoint || has_model || has_log))
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s already holds a run: pass --resume to go on with it, or another --out",
                       folder->root.text);
    if (has_model && !has_checkpoint)
        return ua_fail(
            error, UA_ERROR_INPUT,
            "%s already exists, and has no checkpoint to resume from: pass it as --init, "
            "with another --out",
            folder->model.text);
    if (ua_file_exists(folder->config.text) && !ua_file_exists(folder->metrics.text) &&
        !has_checkpoint)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s already exists, and the run's resolved config would replace it",
                       folder->config.text);
    return UA_OK;
}

static ua_status set_aside(const ua_run_folder *folder, int64_t step, ua_error *error)
{
    ua_filename from, to;
    UA_TRY(path_of(folder, step, whole, &from, error));
    UA_TRY(path_of(folder, step, ".damaged", &to, error));
    if (rename(from.text, to.text) != 0)
        return ua_fail(error, UA_ERROR_IO, "%s: cannot rename: %s", from.text, strerror(errno));
    return UA_OK;
}

static ua_status find_newest(const ua_run_folder *folder, const step_list *list,
                             ua_warnings warnings, int64_t *step, ua_error *error)
{
    int64_t bad = 0;
    for (; bad < list->count; bad++) {
        ua_filename path;
        ua_checkpoint checkpoint;
        bool damaged;
        UA_TRY(path_of(folder, list->steps[bad], whole, &path, error));
        const ua_status status = ua_checkpoint_open(&checkpoint, path.text, true, &damaged, error);
        ua_checkpoint_close(&checkpoint);
        if (status == UA_OK)
            break;
        if (!damaged)
            return status;
        ua_warn(warnings, "passing over a damaged checkpoint: %s", error->message);
        *error = (ua_error){0};
    }
    *step = bad < list->count ? list->steps[bad] : -1;
    if (bad > 0 && *step < 0)
        return ua_fail(error, UA_ERROR_INPUT, "%s: every checkpoint is damaged",
                       folder->checkpoints.text);
    for (int64_t i = 0; i < bad; i++)
        UA_TRY(set_aside(folder, list->steps[i], error));
    return UA_OK;
}

ua_status ua_run_folder_newest(const ua_run_folder *folder, ua_warnings warnings, int64_t *step,
                               ua_error *error)
{
    step_list list;
    ua_status status = list_steps(folder, whole, &list, error);
    if (status == UA_OK)
        status = find_newest(folder, &list, warnings, step, error);
    ua_arena_release(&list.arena);
    return status;
}

static ua_status remove_step(const ua_run_folder *folder, int64_t step, const char *suffix,
                             ua_error *error)
{
    ua_filename path;
    UA_TRY(path_of(folder, step, suffix, &path, error));
    return unlink(path.text) == 0 || errno == ENOENT ? UA_OK
                                                     : ua_fail_system(error, "remove", path.text);
}

static ua_status remove_all_but(const ua_run_folder *folder, const char *suffix, int64_t keep,
                                ua_error *error)
{
    step_list list;
    ua_status status = list_steps(folder, suffix, &list, error);
    for (int64_t i = 0; status == UA_OK && i < list.count; i++)
        if (i >= keep)
            status = remove_step(folder, list.steps[i], suffix, error);
    ua_arena_release(&list.arena);
    return status;
}

ua_status ua_run_folder_prune(const ua_run_folder *folder, int64_t keep, ua_error *error)
{
    UA_TRY(remove_all_but(folder, partial, 0, error));
    return remove_all_but(folder, whole, keep, error);
}
