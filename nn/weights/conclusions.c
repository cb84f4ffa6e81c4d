#include "nn/weights/conclusions.h"

#include <string.h>

#include "core/progress.h"
#include "core/text.h"
#include "nn/network.h"

/* Parameters that the EMA leaves out, other than those that are never trained. */
static int count_borrowed(const ua_importer *im, const ua_model *model, const char **first)
{
    int count = 0;
    for (int i = ua_model_stored_count(model); i-- > 0;) {
        const ua_param *param = &model->params.items[i];
        if (param->group != UA_FIXED &&
            ua_tensor_named(&im->network, "%s", param->name)->is_borrowed) {
            *first = param->name;
            count++;
        }
    }
    return count;
}

void ua_tell_weights(ua_importer *im, const ua_model *model, const char *unusable)
{
    const ua_saved_network *network = &im->network;
    const ua_saved_file *source = &im->source;
    const bool is_ema = network->is_ema || source->is_ema;
    fprintf(im->log, "took the %s weights", is_ema ? "EMA" : "raw");
    if (*network->taken)
        fprintf(im->log, " (%s*)", network->taken);
    if (source->paths.count > 1)
        fprintf(im->log, " from %d shards", source->paths.count);
    ua_log(im->log, " of %s: %s parameters", source->path.text,
           ua_count_text(ua_params_total(&model->params)).text);

    const char *first = NULL;
    const int borrowed = count_borrowed(im, model, &first);
    if (borrowed > 0)
        ua_import_warn(im,
                       "the EMA lacks %d of the tensors, such as %s: took their raw values, as "
                       "for frozen parameters",
                       borrowed, first);
    if (network->rival && is_ema)
        ua_log(im->log, "for its other EMA, give --weights %s", network->rival);
    else if (network->rival && *network->rival)
        ua_import_warn(im, "it holds another network too; for that, give --weights %s",
                       network->rival);
    if (im->options.raw && is_ema)
        ua_import_warn(im, "took the EMA, since it has no raw weights");
    if (unusable)
        ua_import_warn(im,
                       "took the raw weights: it has an EMA, at %s, that uaflow cannot pair "
                       "with the network's parameters",
                       unusable);
    if (*source->ema_beside.text && !is_ema && !im->options.raw)
        ua_import_warn(im,
                       "took the raw weights, but %s looks like their EMA: import that to use it",
                       source->ema_beside.text);
}

/* As "width 16, depth 2". Options that are 0 by default are left out while they are 0. */
static ua_status print_section(FILE *log, ua_section section, ua_error *error)
{
    ua_settings keys = {0};
    const ua_status status = ua_section_write(section, &keys, error);
    for (const ua_option *option = section.table; option->name; option++) {
        const ua_setting *key = ua_settings_find(&keys, option->name);
        if (key && (strcmp(key->value, "0") != 0 || strcmp(option->preset, "0") != 0))
            fprintf(log, ", %s %s", key->key, key->value);
    }
    ua_settings_release(&keys);
    return status;
}

static void report_flow(FILE *log, const ua_parameterisation *flow)
{
    const bool discrete = ua_paths[flow->path]->counts_levels;
    fprintf(log, "prediction: %s\npath: %s", ua_prediction_names[flow->prediction],
            ua_path_names[flow->path]);
    if (discrete)
        fprintf(log, ", with %s betas over %s levels", ua_beta_names[flow->betas.kind],
                ua_count_text(flow->betas.levels).text);
    if (flow->noise_scale != 1)
        fprintf(log, ", from noise of standard deviation %g", flow->noise_scale);
    fprintf(log, "\ntime: %s",
            discrete             ? "the level's index, with the data at 0"
            : flow->reverse_time ? "reversed, with the data at 0"
                                 : "forward, with the data at 1");
    if (flow->time_scale != 1)
        fprintf(log, ", multiplied by %g", flow->time_scale);
    fputc('\n', log);
}

static void report_sampling(FILE *log, const ua_settings *defaults)
{
    for (int i = 0; i < defaults->count; i++) {
        fputs(i == 0 ? "sampling defaults: --" : " --", log);
        for (const char *c = defaults->items[i].key + strlen("sample."); *c; c++)
            fputc(*c == '_' ? '-' : *c, log);
        fprintf(log, " %s%s", defaults->items[i].value, i == defaults->count - 1 ? "\n" : "");
    }
}

ua_status ua_tell_model(ua_importer *im, const ua_family *family, const ua_model *model,
                        ua_error *error)
{
    ua_model_spec spec = model->spec;
    fprintf(im->log, "network: %s, shape %s, %s classes%s", ua_network_names[spec.network],
            ua_shape_text(spec.shape).text,
            spec.classes > 0 ? ua_count_text(spec.classes).text : "no",
            spec.classes > 0 && spec.null_label ? " and a null label" : "");
    UA_TRY(print_section(im->log, (ua_section){"", ua_network_of(&spec)->options, spec.config},
                         error));
    fputc('\n', im->log);
    report_flow(im->log, &spec.flow);
    report_sampling(im->log, &model->defaults);
    if (ua_shape_count(spec.shape) == 0)
        ua_log(im->log,
               "the file does not tell the images' size: give --size, here or when sampling");
    if (spec.sigma) {
        ua_log(im->log, "the second half of the output channels is the log sigma head");
        ua_import_guess(im, "sigma",
                        "that the second half of the output is a log sigma head; if it is DDPM's "
                        "variance, give --from %s, and to drop it, --set model.sigma=false",
                        spec.network == UA_DIT ? "dit" : "guided-diffusion");
    } else if (im->doubled) {
        ua_log(im->log, "the second half of the output channels, %s, was dropped%s",
               family->second_half,
               ua_import_given(im, "sigma")
                   ? ""
                   : "; if it is a log sigma head, give --set model.sigma=true");
    }
    return UA_OK;
}
