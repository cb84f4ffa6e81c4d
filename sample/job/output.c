#include "sample/job/output.h"

#include <dirent.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "core/text.h"
#include "io/format.h"
#include "plot/sheets.h"
#include "sample/baselines/laplace.h"

ua_status ua_sample_folder_claim(ua_sample_folder *folder, const char *root,
                                 const ua_sample_request *request, ua_error *error)
{
    folder->root = root;
    UA_TRY(ua_filename_join(&folder->samples, root, "samples.h5", error));
    UA_TRY(ua_filename_join(&folder->journal, root, "samples.unfinished", error));
    UA_TRY(ua_filename_join(&folder->images, root, "images", error));
    UA_TRY(ua_folder_claim(root, &folder->lock, error));
    folder->overwrites = request->overwrite;
    if (request->overwrite || ua_file_exists(folder->journal.text)) /* its job was let in before */
        return UA_OK;
    UA_TRY(ua_file_refuse_existing(folder->samples.text, error));
    UA_TRY(ua_folder_refuse_existing(root, ua_sheet_names, error));
    return request->png ? ua_file_refuse_existing(folder->images.text, error) : UA_OK;
}

/* Only files that are named as ua_images_write names them, and the folder if it is then empty. */
static void remove_images(const char *folder)
{
    DIR *listing = opendir(folder);
    for (const struct dirent *entry; listing && (entry = readdir(listing));) {
        const size_t digits = strspn(entry->d_name, "0123456789");
        const char *rest = entry->d_name + digits;
        if (digits >= 6 && (strcmp(rest, ".png") == 0 || strcmp(rest, "_uncertainty.png") == 0))
            unlinkat(dirfd(listing), entry->d_name, 0);
    }
    if (listing)
        closedir(listing);
    rmdir(folder);
}

ua_status ua_sample_folder_draw(const ua_sample_folder *folder, bool single_images, ua_error *error)
{
    for (const char *const *name = ua_sheet_names; *name; name++) {
        ua_filename sheet;
        UA_TRY(ua_filename_join(&sheet, folder->root, *name, error));
        unlink(sheet.text);
    }
    UA_TRY(ua_sheets_write(folder->samples.text, folder->root, error));
    if (single_images || folder->overwrites)
        remove_images(folder->images.text);
    if (!single_images)
        return UA_OK;
    UA_TRY(ua_folder_create(folder->images.text, error));
    return ua_images_write(folder->samples.text, folder->images.text, error);
}

/* A file's size and time stand in for its content, which would take long to read. */
static ua_status add_file(ua_settings *settings, const char *key, const char *path, ua_error *error)
{
    struct stat status;
    char name[64], version[96];
    if (!*path)
        return UA_OK;
    UA_TRY(ua_settings_set(settings, key, path, "", error));
    if (stat(path, &status) != 0)
        return UA_OK;
    snprintf(name, sizeof name, "%s_version", key);
    snprintf(version, sizeof version, "%lld bytes, changed at %lld.%09ld",
             (long long)status.st_size, (long long)status.st_mtim.tv_sec, status.st_mtim.tv_nsec);
    return ua_settings_set(settings, name, version, "", error);
}

/* A model of a series knows its columns' names, which plot/forecasts.h shows. */
static ua_status add_names(ua_settings *settings, const ua_model *model, const char *kind,
                           char array, ua_error *error)
{
    for (int channel = 0;; channel++) {
        char key[64];
        snprintf(key, sizeof key, "series.%s.%d", kind, channel);
        const ua_setting *name = ua_settings_find(&model->notes, key);
        if (!name)
            return UA_OK;
        snprintf(key, sizeof key, "%c_name_%d", array, channel);
        UA_TRY(ua_settings_set(settings, key, name->value, "", error));
    }
}

ua_status ua_sample_settings(ua_settings *settings, const ua_model *model, const ua_method *method,
                             const ua_sample_request *request, ua_dtype precision, ua_error *error)
{
    static const char *const deciding[] = {"seed",    "label",   "size",    "start",    "record",
                                           "repeats", "windows", "decimal", "interval", NULL};
    ua_method copy = *method;
    UA_TRY(ua_format_stamp(settings, "samples", UA_SAMPLES_FORMAT, error));
    UA_TRY(add_file(settings, "model", model->path.text, error));
    UA_TRY(add_file(settings, "noise", request->noise.text, error));
    UA_TRY(add_file(settings, "data", request->data.text, error));
    UA_TRY(add_file(settings, "data_labels", request->data_labels.text, error));
    UA_TRY(add_file(settings, "condition", request->condition.text, error));
    UA_TRY(add_file(settings, "features", request->features.text, error));
    UA_TRY(add_file(settings, "vae", request->vae.text, error));
    UA_TRY(add_file(settings, "vae_stats", request->vae_stats.text, error));
    if (request->vae_scale > 0)
        UA_TRY(ua_settings_set(settings, "vae_scale", ua_real_text(request->vae_scale).text, "",
                               error));
    if (ua_method_uses_laplace(method)) {
        ua_filename fit;
        UA_TRY(ua_laplace_filename(&fit, model, request->laplace.text, error));
        UA_TRY(add_file(settings, "laplace", fit.text, error));
    }
    UA_TRY(add_names(settings, model, "target", 'x', error));
    UA_TRY(add_names(settings, model, "input", 'c', error));
    UA_TRY(ua_settings_set(settings, "precision", ua_dtype_name(precision), "", error));
    for (const ua_option *field = ua_sample_request_option_table; field->name; field++) {
        if (ua_find_name(deciding, field->name) < 0)
            continue;
        const char *text = ua_option_text(field, request, &settings->arena);
        if (field->offset == offsetof(ua_sample_request, label) &&
            request->label == UA_NO_LABEL_GIVEN)
            text = "not given";
        UA_TRY(text ? ua_settings_set(settings, field->name, text, "", error)
                    : ua_fail_memory(error, field->name));
    }
    return ua_section_write((ua_section){"", ua_method_option_table, &copy}, settings, error);
}
