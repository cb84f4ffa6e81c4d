#include "train/names.h"

#include <inttypes.h>
#include <string.h>

#include "core/text.h"

/* A safetensors header has up to 8 MiB, and JSON may double a text. */
enum { MAX_STORED_BYTES = 3 << 20 };

ua_status ua_train_names_compare(ua_train_names *n, ua_dataset *data, const ua_settings *notes,
                                 int64_t classes, bool stays, ua_error *error)
{
    if (notes)
        UA_TRY(ua_class_names_read(notes, &n->arena, &n->of_model, error));
    n->of_model.count = ua_imin(n->of_model.count, classes);
    if (data && stays)
        UA_TRY(ua_dataset_renumber(data, n->path, n->of_model, n->warnings, &n->match, error));
    if (data) {
        const ua_dataset_info info = ua_dataset_describe(data);
        n->of_data = info.class_names;
        n->of_data.count = ua_imin(n->of_data.count, info.classes);
    }
    return ua_class_names_match(n->of_data, n->of_model, &n->arena, &n->match, error);
}

ua_status ua_train_names_trace(ua_train_names *n, int64_t classes, bool by_number,
                               ua_relabelling *relabelling, ua_error *error)
{
    int32_t *old_labels = UA_NEW(&n->arena, int32_t, classes);
    if (n->arena.failed)
        return ua_fail_memory(error, "the labels");
    for (int32_t i = 0; i < classes; i++) {
        old_labels[i] = n->match.labels && i < n->of_data.count ? n->match.labels[i] : -1;
        if (old_labels[i] < 0 && by_number && n->match.moved < 0 && i < relabelling->old_classes)
            old_labels[i] = i;
        relabelling->kept += old_labels[i] >= 0;
    }
    relabelling->old_labels = old_labels;
    return UA_OK;
}

static void warn_of_changes(const ua_train_names *n, bool mean_the_same)
{
    const int64_t changed = n->match.missing;
    if (n->of_data.count == 0 && n->of_model.count > 0 && !mean_the_same)
        ua_warn(n->warnings,
                "%s has no class names, so the model loses its own, such as %s: set "
                "data.class_names, or train.keep_labels=true if the labels mean what they did",
                n->path, ua_class_name_quoted(n->of_model, 0).text);
    else if (changed >= 0 && changed < n->of_model.count && mean_the_same)
        ua_warn(n->warnings,
                "class %" PRId64 " was %s in the %s, but is %s in %s: the model takes the data's "
                "names, so check that these are the right data",
                changed, ua_class_name_quoted(n->of_model, changed).text,
                n->resumes ? "checkpoint" : "model", ua_class_name_quoted(n->of_data, changed).text,
                n->path);
}

ua_status ua_train_names_store(const ua_train_names *n, bool mean_the_same, ua_model *model,
                               ua_error *error)
{
    if (model->spec.classes == 0)
        return UA_OK;
    warn_of_changes(n, mean_the_same);
    const bool old_ones_hold = n->of_data.count == 0 ? mean_the_same
                                                     : n->match.labels && n->match.moved < 0 &&
                                                           n->match.missing < 0 &&
                                                           model->spec.classes >= n->of_model.count;
    const char *text = old_ones_hold ? n->of_model.text : n->of_data.text;
    if (text && strlen(text) > MAX_STORED_BYTES) {
        ua_warn(n->warnings,
                "the class names of %s take %s, and a model holds up to %s, so it gets none: give "
                "shorter ones as data.class_names",
                n->path, ua_bytes_text((int64_t)strlen(text)).text,
                ua_bytes_text(MAX_STORED_BYTES).text);
        return UA_OK;
    }
    return text ? ua_settings_set(&model->notes, UA_CLASS_NAMES_KEY, text, "", error) : UA_OK;
}
