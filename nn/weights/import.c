#include "nn/weights/import.h"

#include <stdlib.h>

#include "core/progress.h"
#include "core/text.h"
#include "nn/model.h"

#define AT(member) offsetof(ua_import_options, member)

static const char *const upstream_names[] = {"lfm", "sit", "adm", NULL};

const ua_option ua_import_option_table[] = {
    {"from", UA_OPTION_CHOICE, AT(from), NULL,
     "the project that saved it: LFM, SiT, or flow_matching's ADM", .choices = upstream_names},
    {"heads", UA_OPTION_INT, AT(heads), NULL, "attention heads (default: those of a released size)",
     .least = 1, .most = 1024},
    {"head_size", UA_OPTION_INT, AT(head_size), NULL,
     "channels of each head (default: set by --heads)", .least = 1, .most = 1 << 14},
    {"classes", UA_OPTION_INT, AT(classes), NULL,
     "the number of classes (default: all labels but the last, the null label)", .least = 1,
     .most = 1 << 24},
    {"size", UA_OPTION_INT, AT(size), NULL,
     "the side of the images that a UNet samples (default: unknown)", .least = 1, .most = 1 << 14},
    {"raw", UA_OPTION_BOOL, AT(raw), "false", .help = "take the raw weights, not their EMA"},
    {0},
};

typedef struct {
    const ua_import_options *options;
    ua_state_dict dict;
    ua_state_dict shadows; /* flow_matching's EMA, a list; with no file if it is not in use */
    ua_model *model;
    bool doubled; /* the last layer has twice the channels */
} importer;

static bool names_ema(const char *prefix)
{
    return strcasestr(prefix, "ema") != NULL;
}

/* A network is found by its first layer; what comes before that name is its prefix. */
static ua_status find_network(importer *im, ua_error *error)
{
    const bool adm = im->options->from == UA_FROM_ADM;
    const char *anchor = adm ? "input_blocks.0.0.weight" : "x_embedder.proj.weight";
    bool found = false;
    for (int i = 0; i < ua_torch_count(im->dict.file); i++) {
        const char *name = ua_torch_tensor(im->dict.file, i)->name;
        if (!ua_ends_with(name, anchor) || strlen(name) >= sizeof im->dict.prefix)
            continue;
        if (!found || names_ema(im->dict.prefix) == im->options->raw)
            snprintf(im->dict.prefix, sizeof im->dict.prefix, "%.*s",
                     (int)(strlen(name) - strlen(anchor)), name);
        found = true;
    }
    if (!found)
        return ua_fail(error, UA_ERROR_INPUT, "there is no tensor %s, as --from %s expects", anchor,
                       upstream_names[im->options->from]);

    if (adm && !im->options->raw && ua_ends_with(im->dict.prefix, "model.")) {
        snprintf(im->shadows.prefix, sizeof im->shadows.prefix, "%.*sshadow_params.",
                 (int)(strlen(im->dict.prefix) - strlen("model.")), im->dict.prefix);
        for (int i = 0; i < ua_torch_count(im->dict.file); i++)
            if (ua_starts_with(ua_torch_tensor(im->dict.file, i)->name, im->shadows.prefix))
                im->shadows.file = im->dict.file;
    }
    return UA_OK;
}

static ua_status locate(const importer *im, int param, int *index, ua_error *error)
{
    const ua_stored_form form = ua_model_stored_form(im->model, param, im->doubled);
    const ua_state_dict *dict = im->shadows.file ? &im->shadows : &im->dict;
    char name[256];
    if (im->shadows.file)
        snprintf(name, sizeof name, "%d", param - (form.is_head ? UA_HEAD_PARAMS : 0));
    else
        snprintf(name, sizeof name, "%s", form.tensor.name);
    *index = ua_state_dict_find(dict, "%s", name);
    if (*index < 0 || !ua_torch_is_real(dict->file, *index))
        return ua_fail(error, UA_ERROR_INPUT, "there is no real tensor %s%s", dict->prefix, name);
    const ua_shape shape = ua_torch_tensor(dict->file, *index)->shape;
    if (!ua_shape_equal(shape, form.tensor.shape))
        return ua_fail(error, UA_ERROR_INPUT, "tensor %s%s is %s: expected %s", dict->prefix, name,
                       ua_shape_text(shape).text, ua_shape_text(form.tensor.shape).text);
    return UA_OK;
}

/* Raw weights may have their EMA among them, as "ema.NAME". */
static bool is_of_network(const ua_model *model, const char *name)
{
    return ua_model_stores(model, name) || names_ema(name);
}

static ua_status check_tensors(importer *im, ua_error *error)
{
    const ua_params *params = &im->model->params;
    const ua_stored_form last = ua_model_stored_form(im->model, params->count - 1, true);
    int index = ua_state_dict_find(&im->dict, "%s", last.tensor.name);
    im->doubled = im->model->spec.sigma ||
                  (im->options->from == UA_FROM_SIT && index >= 0 &&
                   ua_shape_equal(ua_torch_tensor(im->dict.file, index)->shape, last.tensor.shape));
    for (int param = 0; param < params->count; param++)
        UA_TRY(locate(im, param, &index, error));
    for (int i = 0; i < ua_torch_count(im->dict.file); i++) {
        const char *name = ua_torch_tensor(im->dict.file, i)->name;
        if (ua_starts_with(name, im->dict.prefix) && ua_torch_is_real(im->dict.file, i) &&
            !is_of_network(im->model, name + strlen(im->dict.prefix)))
            return ua_fail(error, UA_ERROR_INPUT,
                           "tensor %s is no part of the network that the others make", name);
    }
    return UA_OK;
}

static ua_status read_param(void *context, int param, float *values, ua_error *error)
{
    const importer *im = context;
    const ua_stored_form form = ua_model_stored_form(im->model, param, im->doubled);
    int index;
    UA_TRY(locate(im, param, &index, error));
    if (!form.shared)
        return ua_torch_read(im->dict.file, index, values, error);
    float *both = malloc((size_t)ua_shape_count(form.tensor.shape) * sizeof *both);
    ua_status status = both ? ua_torch_read(im->dict.file, index, both, error)
                            : ua_fail_memory(error, form.tensor.name);
    if (status == UA_OK)
        ua_model_take_half(im->model, form, both, values);
    free(both);
    return status;
}

static ua_status examine(importer *im, ua_error *error)
{
    ua_model_spec spec;
    UA_TRY(find_network(im, error));
    UA_TRY(ua_detect_spec(&im->dict, im->options, &spec, error));
    UA_TRY(ua_model_create(&spec, 0, &im->model, error));
    UA_TRY(check_tensors(im, error));
    const char *edm = ua_torch_scalar(im->dict.file, "args.edm_schedule");
    if (edm && strcmp(edm, "true") == 0)
        return ua_settings_set(&im->model->defaults, "sample.grid", "edm", "", error);
    return UA_OK;
}

static void report(const importer *im, FILE *log)
{
    const char *prefix = im->shadows.file ? im->shadows.prefix : im->dict.prefix;
    ua_log(log, "took the %s weights%s%s%s: %s parameters",
           im->shadows.file || names_ema(prefix) ? "EMA" : "raw", *prefix ? " (" : "", prefix,
           *prefix ? "*)" : "", ua_count_text(ua_params_total(&im->model->params)).text);
    if (im->doubled)
        ua_log(log, "the second half of the output channels %s",
               im->model->spec.sigma ? "is the log sigma head" : "was dropped");
}

ua_status ua_import(const char *source, const char *target, const ua_import_options *options,
                    FILE *log, ua_error *error)
{
    importer im = {.options = options};
    UA_TRY(ua_torch_open(source, &im.dict.file, error));
    ua_status status = examine(&im, error);
    const bool examined = status == UA_OK;
    if (examined)
        status = ua_model_save(im.model, target, read_param, &im, error);
    if (status == UA_OK)
        report(&im, log);
    else if (!examined || status == UA_ERROR_NOT_FINITE)
        ua_error_prefix(error, "%s", source);
    ua_model_destroy(im.model);
    ua_torch_close(im.dict.file);
    return status;
}
