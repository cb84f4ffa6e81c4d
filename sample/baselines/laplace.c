#include "sample/baselines/laplace.h"

#include <float.h>
#include <math.h>
#include <zlib.h>

#include "core/random.h"
#include "core/text.h"
#include "io/format.h"
#include "nn/layers.h"
#include "nn/network.h"

#define VARIANCE_SCOPE "variance"
#define CHECKSUM_KEY "last_layer_crc32"

static const char *const tensor_names[UA_LAST_PARAMS] = {"precision.weight", "precision.bias"};

static ua_status take_param(ua_laplace *l, int part, ua_error *error)
{
    ua_arena *arena = &l->params.arena;
    ua_param param = l->params.items[l->first + part];
    l->counts[part] = ua_shape_count(param.shape);
    l->mean[part] = UA_NEW(arena, float, l->counts[part]);
    l->precision[part] = UA_NEW(arena, float, l->counts[part]);
    param.name = ua_arena_printf(arena, VARIANCE_SCOPE ".%s", param.name);
    if (arena->failed || ua_params_add(&l->params, param) < 0)
        return ua_fail_memory(error, "the last layer");
    return ua_model_read(l->model, l->first + part, l->mean[part], error);
}

ua_status ua_laplace_init(ua_laplace *l, ua_model *model, ua_error *error)
{
    *l = (ua_laplace){model, .first = ua_model_stored_count(model) - UA_LAST_PARAMS};
    for (int i = 0; i < model->params.count; i++)
        if (ua_params_add(&l->params, model->params.items[i]) < 0)
            return ua_fail_memory(error, "the table of weights");
    for (int part = 0; part < UA_LAST_PARAMS; part++)
        UA_TRY(take_param(l, part, error));
    l->drawn = UA_NEW(&l->params.arena, float, l->counts[0]);
    return l->drawn ? UA_OK : ua_fail_memory(error, "the last layer");
}

void ua_laplace_release(ua_laplace *laplace)
{
    ua_arena_release(&laplace->params.arena);
}

typedef struct {
    char text[16];
} checksum;

static checksum checksum_of(const ua_laplace *l)
{
    uLong sum = 0;
    for (int part = 0; part < UA_LAST_PARAMS; part++)
        sum = crc32_z(sum, (const Bytef *)l->mean[part], (size_t)l->counts[part] * sizeof(float));
    checksum result;
    snprintf(result.text, sizeof result.text, "%08x", (unsigned)sum);
    return result;
}

static ua_status check_fit(const ua_laplace *l, const ua_safetensors *file, ua_error *error)
{
    const ua_settings *metadata = ua_safetensors_metadata(file);
    UA_TRY(ua_format_check(metadata, "laplace", UA_LAPLACE_FORMAT, error));
    const ua_setting *stored = ua_settings_find(metadata, CHECKSUM_KEY);
    if (!stored || strcmp(stored->value, checksum_of(l).text) != 0)
        return ua_fail(error, UA_ERROR_INPUT,
                       "it was fitted to other weights than those of %s: run `uaflow laplace` on "
                       "that model",
                       l->model->path.text);
    for (int part = 0; part < UA_LAST_PARAMS; part++) {
        const ua_shape shape = l->params.items[l->first + part].shape;
        const int index = ua_safetensors_find(file, tensor_names[part]);
        if (index < 0 || !ua_shape_equal(ua_safetensors_tensor(file, index)->shape, shape))
            return ua_fail(error, UA_ERROR_INPUT, "expected a tensor %s of shape %s",
                           tensor_names[part], ua_shape_text(shape).text);
    }
    return UA_OK;
}

static ua_status read_fit(ua_laplace *l, const ua_safetensors *file, const char *path,
                          ua_error *error)
{
    if (check_fit(l, file, error) != UA_OK)
        return ua_error_prefix(error, "%s", path);
    for (int part = 0; part < UA_LAST_PARAMS; part++) {
        float *values = l->precision[part];
        UA_TRY(ua_safetensors_read(file, ua_safetensors_find(file, tensor_names[part]), values,
                                   error));
        for (int64_t i = 0; i < l->counts[part]; i++)
            if (!(values[i] >= FLT_MIN && values[i] <= FLT_MAX))
                return ua_fail(error, UA_ERROR_INPUT,
                               "%s: tensor %s holds %g: expected finite values above 0", path,
                               tensor_names[part], (double)values[i]);
    }
    return UA_OK;
}

ua_status ua_laplace_filename(ua_filename *path, const ua_model *model, const char *given,
                              ua_error *error)
{
    static const char ending[] = ".safetensors";
    if (given && *given)
        return ua_filename_set(path, given, error);
    const char *name = model->path.text;
    const size_t stem = strlen(name) - (ua_ends_with(name, ending) ? strlen(ending) : 0);
    char text[UA_FILENAME_MAX + 32];
    snprintf(text, sizeof text, "%.*s.laplace%s", (int)stem, name, ending);
    return ua_filename_set(path, text, error);
}

ua_status ua_laplace_load(ua_laplace *laplace, const char *given, ua_error *error)
{
    ua_filename path;
    ua_safetensors *file;
    UA_TRY(ua_laplace_filename(&path, laplace->model, given, error));
    if (!ua_file_exists(path.text))
        return ua_fail(error, UA_ERROR_INPUT,
                       "this method needs a Laplace fit, and there is no %s: make it with `uaflow "
                       "laplace MODEL --data FILE`",
                       path.text);
    UA_TRY(ua_safetensors_open(path.text, &file, error));
    const ua_status status = read_fit(laplace, file, path.text, error);
    ua_safetensors_close(file);
    return status;
}

static ua_status fill_precision(void *context, int part, float *values, ua_error *error)
{
    const ua_laplace *l = context;
    (void)error;
    memcpy(values, l->precision[part], (size_t)l->counts[part] * sizeof *values);
    return UA_OK;
}

ua_status ua_laplace_save(ua_laplace *l, const char *path, ua_settings *metadata, ua_error *error)
{
    ua_stored_tensor tensors[UA_LAST_PARAMS];
    for (int part = 0; part < UA_LAST_PARAMS; part++)
        tensors[part] =
            (ua_stored_tensor){tensor_names[part], l->params.items[l->first + part].shape};
    UA_TRY(ua_format_stamp(metadata, "laplace", UA_LAPLACE_FORMAT, error));
    UA_TRY(ua_settings_set(metadata, CHECKSUM_KEY, checksum_of(l).text, "", error));
    return ua_safetensors_write(path, metadata, tensors, UA_LAST_PARAMS, fill_precision, l, error);
}

ua_status ua_laplace_read(void *context, int param, float *values, ua_error *error)
{
    const ua_laplace *l = context;
    const int part = param - l->model->params.count;
    if (part < 0)
        return ua_model_read(l->model, param, values, error);
    for (int64_t i = 0; i < l->counts[part]; i++)
        values[i] = 1 / l->precision[part][i];
    return UA_OK;
}

/* u is linear in independent weights, so Var u is the same layer on the squared features, with
 * the variances as its weights. */
ua_tensor ua_laplace_variance(ua_graph *g, const void *context, ua_velocity velocity)
{
    const ua_model_spec *spec = context;
    const char *outer = ua_enter(g, VARIANCE_SCOPE);
    ua_tensor squares = ua_gate(g, velocity.features, velocity.features);
    ua_tensor variance = ua_network_of(spec)->last_layer(g, spec, squares);
    g->scope = outer;
    if (!velocity.slope)
        return variance;
    ua_tensor squared = ua_gate(g, velocity.slope, velocity.slope);
    return ua_features(squared) == 1 ? ua_scale_rows(g, variance, squared)
                                     : ua_gate(g, ua_flattened(g, variance), squared);
}

void ua_laplace_set_member(const ua_laplace *l, ua_engine *engine, uint64_t seed, int64_t member)
{
    for (int part = 0; part < UA_LAST_PARAMS; part++) {
        const ua_draw_key key = {seed, .sample = (uint32_t)member, .stream = (uint32_t)part};
        for (int64_t i = 0; member > 0 && i < l->counts[part]; i++)
            l->drawn[i] = l->mean[part][i] +
                          ua_draw_normal(key, UA_DRAW_INIT, i) / sqrtf(l->precision[part][i]);
        ua_weights_set(&engine->weights, engine->device, l->first + part,
                       member > 0 ? l->drawn : l->mean[part]);
    }
}
