#include "nn/weights/locate.h"
#include "io/foreign.h"

#include <dirent.h>
#include <fnmatch.h>
#include <string.h>

static bool holds(const char *folder, const char *name)
{
    ua_filename path;
    ua_error unused;
    return ua_filename_join(&path, folder, name, &unused) == UA_OK && ua_file_exists(path.text);
}

bool ua_is_run_folder(const char *path)
{
    return holds(path, "config.yaml") && (holds(path, UA_RUN_MODEL) || holds(path, "checkpoints"));
}

/* A step has at least eight digits, so of two names the longer is the later. */
static ua_status find_newest_checkpoint(const char *run, ua_filename *file, ua_error *error)
{
    ua_filename folder;
    char newest[256] = "";
    UA_TRY(ua_filename_join(&folder, run, "checkpoints", error));
    DIR *listing = opendir(folder.text);
    for (const struct dirent *entry; listing && (entry = readdir(listing));) {
        const char *name = entry->d_name;
        if (fnmatch("step-*[0-9].safetensors", name, 0) == 0 &&
            (strlen(name) != strlen(newest) ? strlen(name) > strlen(newest)
                                            : strcmp(name, newest) > 0))
            snprintf(newest, sizeof newest, "%s", name);
    }
    if (listing)
        closedir(listing);
    return *newest ? ua_filename_join(file, folder.text, newest, error)
                   : ua_fail(error, UA_ERROR_INPUT, "%s: the run has no checkpoint", run);
}

ua_status ua_model_locate(const char *path, bool raw, ua_filename *file, ua_error *error)
{
    if (!ua_is_folder(path))
        return ua_filename_set(file, path, error);
    if (!raw && holds(path, UA_RUN_MODEL))
        return ua_filename_join(file, path, UA_RUN_MODEL, error);
    if (ua_is_run_folder(path))
        return find_newest_checkpoint(path, file, error);
    if (holds(path, "model_index.json") || holds(path, "config.json"))
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s is another project's model: convert it with `uaflow import FOLDER --out "
                       "MODEL`",
                       path);
    ua_error_set(error, UA_ERROR_INPUT,
                 "%s is a folder, but not a run's: name a model or a checkpoint, or convert "
                 "another project's weights with `uaflow import`",
                 path);
    return ua_foreign_explain(path, UA_ERROR_INPUT, error);
}

void ua_model_run_config(const char *file, ua_settings *config)
{
    const char *slash = strrchr(file, '/'), *name = slash ? slash + 1 : file;
    ua_filename folder, path;
    ua_error unused;
    snprintf(folder.text, sizeof folder.text, "%.*s.", (int)(name - file), file);
    if (strcmp(name, UA_RUN_MODEL) == 0 && holds(folder.text, "metrics.jsonl") &&
        ua_filename_join(&path, folder.text, "config.yaml", &unused) == UA_OK)
        (void)ua_settings_read_yaml(config, path.text, &unused);
}
