#include "nn/weights/family.h"

#include <fnmatch.h>
#include <inttypes.h>
#include <math.h>
#include <string.h>

#include "core/text.h"
#include "nn/pretrained/latent_scaling.h"

static void warn(ua_importer *im, const char *start, const char *format, va_list arguments)
    UA_PRINTF(3, 0);
static void warn(ua_importer *im, const char *start, const char *format, va_list arguments)
{
    fprintf(im->warnings, "warning: %s", start);
    vfprintf(im->warnings, format, arguments);
    fputc('\n', im->warnings);
}

void ua_import_warn(ua_importer *im, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    warn(im, "", format, arguments);
    va_end(arguments);
}

const char *ua_import_given(const ua_importer *im, const char *key)
{
    char dotted[64];
    snprintf(dotted, sizeof dotted, "model.%s", key);
    const ua_setting *given = ua_settings_find(&im->options.set, dotted);
    return given ? given->value : NULL;
}

void ua_import_guess(ua_importer *im, const char *key, const char *format, ...)
{
    if (ua_import_given(im, key))
        return;
    va_list arguments;
    va_start(arguments, format);
    warn(im, "assumed ", format, arguments);
    va_end(arguments);
}

ua_status ua_import_sampling(ua_importer *im, ua_error *error, const char *format, ...)
{
    char text[512], *rest = text;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    for (char *value; (value = strsep(&rest, ";"));) {
        char key[64];
        value += strspn(value, " ");
        snprintf(key, sizeof key, "sample.%s", strsep(&value, "="));
        UA_TRY(ua_settings_set(&im->defaults, key, value ? value : "", "", error));
    }
    return UA_OK;
}

ua_status ua_import_guidance(ua_importer *im, double scale, double start, double end, int channels,
                             ua_error *error)
{
    if (im->spec.classes == 0 || !im->spec.null_label || scale <= 1)
        return UA_OK;
    UA_TRY(ua_import_sampling(im, error, "cfg=%s", ua_float_text((float)(scale - 1)).text));
    if (start > 0 && start < end)
        UA_TRY(ua_import_sampling(im, error, "guidance_start=%s", ua_real_text(start).text));
    if (end < 1 && start < end)
        UA_TRY(ua_import_sampling(im, error, "guidance_end=%s", ua_real_text(end).text));
    if (channels > 0 && channels < im->spec.shape.dim[0])
        UA_TRY(ua_import_sampling(im, error, "guidance_channels=%d", channels));
    return UA_OK;
}

bool ua_import_says(const ua_importer *im, const char *keys, const char *start)
{
    const char *value = ua_saved_fact(&im->source, keys);
    return value && ua_starts_with(value, start);
}

bool ua_import_file_is_called(const ua_importer *im, const char *pattern)
{
    return fnmatch(pattern, ua_base_name(im->source.path.text), 0) == 0;
}

bool ua_import_has_section(const ua_importer *im, const char *start)
{
    for (int i = 0; i < im->source.count; i++)
        if (ua_starts_with(im->source.tensors[i].name, start))
            return true;
    return false;
}

bool ua_import_has_part(const ua_importer *im, const char *start)
{
    for (int i = 0; i < im->network.count; i++)
        if (ua_starts_with(im->network.tensors[i].name, start))
            return true;
    return false;
}

ua_status ua_import_shape(const ua_importer *im, const char *name, int rank, ua_shape *shape,
                          ua_error *error)
{
    const ua_network_tensor *saved = ua_tensor_named(&im->network, "%s", name);
    if (!saved)
        return ua_fail(error, UA_ERROR_INPUT, "there is no tensor %s%s", im->network.prefix, name);
    *shape = saved->tensor->shape;
    if (shape->rank != rank || ua_shape_count(*shape) < 1)
        return ua_fail(error, UA_ERROR_INPUT, "tensor %s is %s: expected %d axes, none empty",
                       saved->tensor->name, ua_shape_text(*shape).text, rank);
    return UA_OK;
}

/* Most projects add the null row only if labels were dropped in training. */
ua_status ua_import_classes(ua_importer *im, const char *table, bool null_row, ua_error *error)
{
    ua_shape shape;
    UA_TRY(ua_import_shape(im, table, 2, &shape, error));
    const int64_t rows = shape.dim[0];
    const double told = ua_saved_number(&im->source, "num_classes class_num", 0);
    const double dropout = ua_saved_number(&im->source, "label_dropout class_dropout_prob", -1);
    const char *given = ua_import_given(im, "null_label");
    if (given)
        ua_parse_bool(given, &null_row);
    else if (told == (double)rows || told == (double)rows - 1)
        null_row = told < (double)rows;
    else if (dropout >= 0)
        null_row = dropout > 0;
    else if (rows > 1 && im->options.classes == 0)
        ua_import_guess(im, "null_label",
                        "that the last of its %" PRId64
                        " labels is %s; if it is %s, give --classes "
                        "%" PRId64,
                        rows, null_row ? "the null label" : "a class",
                        null_row ? "a class" : "the null label", rows - !null_row);

    ua_model_spec *spec = &im->spec;
    spec->classes = im->options.classes > 0 ? im->options.classes : rows - (rows == 1 || null_row);
    spec->null_label = rows > spec->classes;
    if (rows != spec->classes + spec->null_label)
        return ua_fail(error, UA_ERROR_INPUT,
                       "tensor %s%s has %" PRId64 " rows, which does not fit --classes %" PRId64,
                       im->network.prefix, table, rows, spec->classes);
    return UA_OK;
}

static bool is_known(ua_heads heads)
{
    return heads.count > 0 || heads.size > 0;
}

static ua_label heads_text(ua_heads heads)
{
    ua_label label;
    snprintf(label.text, sizeof label.text, heads.size > 0 ? "heads of size %d" : "%d heads",
             (int)(heads.size > 0 ? heads.size : heads.count));
    return label;
}

static int64_t told_count(const ua_importer *im, const char *keys)
{
    const double number = ua_saved_number(&im->source, keys, 0);
    return number >= 1 && number <= 1 << 14 ? (int64_t)number : 0;
}

ua_heads ua_import_told_heads(const ua_importer *im)
{
    const int64_t size = told_count(im, "num_head_channels head_dim");
    return (ua_heads){size > 0 ? 0 : told_count(im, "num_heads n_heads heads"), size};
}

ua_status ua_import_heads(ua_importer *im, ua_heads told, ua_heads usual, ua_heads *heads,
                          ua_error *error)
{
    const ua_heads given = {im->options.heads, im->options.head_size};
    *heads = is_known(given) ? given : is_known(told) ? told : usual;
    if (!is_known(*heads))
        return ua_fail(error, UA_ERROR_USAGE,
                       "its shapes do not tell the number of attention heads: pass --heads");
    if ((given.count > 0 && told.count > 0 && given.count != told.count) ||
        (given.size > 0 && told.size > 0 && given.size != told.size))
        ua_import_warn(im, "took %s as asked, though the file tells of %s", heads_text(given).text,
                       heads_text(told).text);
    if (!is_known(given) && !is_known(told))
        ua_import_guess(im, "heads",
                        "%s, as in the released networks of this size; if not, give --heads or "
                        "--head-size",
                        heads_text(usual).text);
    return UA_OK;
}

static ua_status read_channels(ua_importer *im, const ua_saved_tensor *tensor, double power,
                               float **values, ua_error *error)
{
    const int64_t channels = im->spec.shape.dim[0];
    if (!tensor->is_real || ua_shape_count(tensor->shape) != channels)
        return ua_fail(error, UA_ERROR_INPUT,
                       "tensor %s is %s: expected one value for each of the %" PRId64
                       " latent channels",
                       tensor->name, ua_shape_text(tensor->shape).text, channels);
    float *read = *values = UA_NEW(&im->source.arena, float, channels);
    if (!read)
        return ua_fail_memory(error, tensor->name);
    UA_TRY(ua_torch_read(tensor->file, tensor->index, read, error));
    for (int64_t c = 0; c < channels; c++) {
        const double saved = (double)read[c];
        read[c] = (float)pow(saved, power);
        if (!isfinite(read[c]))
            return ua_fail(error, UA_ERROR_INPUT, "tensor %s holds %g", tensor->name, saved);
    }
    return UA_OK;
}

ua_status ua_import_latents(ua_importer *im, const ua_saved_tensor *mean,
                            const ua_saved_tensor *spread, bool is_variance, ua_error *error)
{
    ua_latent_scaling scaling = {.latent = im->spec.shape};
    UA_TRY(read_channels(im, mean, 1, &scaling.mean, error));
    UA_TRY(read_channels(im, spread, is_variance ? 0.5 : 1, &scaling.std, error));
    return ua_latent_scaling_note(&scaling, &im->notes, error);
}
