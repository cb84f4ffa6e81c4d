#include <inttypes.h>
#include <stdlib.h>

#include "api/private.h"

enum { MAX_BATCH = 1 << 20, MAX_SIDE = 1 << 14 };

static ua_status open_model(uaflow_model *m, const char *path, bool raw, ua_error *error)
{
    API_NEED(path);
    UA_TRY(ua_model_open_weights(path, raw, &m->model, error));
    const ua_model_spec *spec = &m->model->spec;
    m->info = (uaflow_model_info){.network = ua_network_names[spec->network],
                                  .shape = api_public_shape(spec->shape),
                                  .classes = spec->classes,
                                  .condition_size = ua_condition_size(spec->condition),
                                  .parameters = ua_params_total(&m->model->params),
                                  .has_sigma = spec->sigma};
    return ua_class_names_read(&m->model->notes, &m->model->notes.arena, &m->class_names, error);
}

static uaflow_status open_weights(const char *path, bool raw, uaflow_model **model,
                                  uaflow_error *error)
{
    ua_error failure;
    uaflow_model *m = calloc(1, sizeof *m);
    const ua_status status =
        m ? open_model(m, path, raw, &failure) : ua_fail_memory(&failure, "the model");
    if (status != UA_OK)
        uaflow_model_close(m);
    *model = status == UA_OK ? m : NULL;
    return api_published(status, &failure, error);
}

uaflow_status uaflow_model_open(const char *path, uaflow_model **model, uaflow_error *error)
{
    return open_weights(path, false, model, error);
}

uaflow_status uaflow_model_open_raw(const char *path, uaflow_model **model, uaflow_error *error)
{
    return open_weights(path, true, model, error);
}

void uaflow_model_close(uaflow_model *model)
{
    if (model)
        ua_model_destroy(model->model);
    free(model);
}

const uaflow_model_info *uaflow_model_describe(const uaflow_model *model)
{
    return &model->info;
}

const char *uaflow_model_class_name(const uaflow_model *model, int64_t label)
{
    return label < model->info.classes ? ua_class_name(model->class_names, label) : NULL;
}

static ua_status read_method(const ua_model *model, const ua_settings *changes, ua_method *method,
                             ua_error *error)
{
    UA_TRY(ua_method_beneath(model, changes, method, error));
    UA_TRY(ua_sections_read(&(ua_section){"", ua_method_option_table, method}, 1, changes, false,
                            error));
    return ua_method_refuse_idle(method, changes, error);
}

ua_status api_method(const ua_model *model, const char *const *changes, ua_method *method,
                     ua_error *error)
{
    ua_settings settings = {0};
    ua_status status = api_assign(&settings, changes, error);
    if (status == UA_OK)
        status = read_method(model, &settings, method, error);
    ua_settings_release(&settings);
    return status;
}

/* The model's own shape may have sides above MAX_SIDE. */
static ua_status adopt_shape(const ua_model *model, uaflow_shape given, ua_shape *shape,
                             ua_error *error)
{
    *shape = model->spec.shape;
    if (given.rank == 0)
        return UA_OK;
    if (given.rank != shape->rank)
        return ua_fail(error, UA_ERROR_USAGE, "options.shape: expected %d axes, got %" PRId64,
                       shape->rank, given.rank);
    for (int i = 0; i < shape->rank; i++) {
        UA_TRY(api_check_range(given.dim[i], ua_imax(shape->dim[i], MAX_SIDE), "options.shape",
                               error));
        shape->dim[i] = given.dim[i];
    }
    return UA_OK;
}

ua_status api_batch_shape(const ua_model *model, int64_t batch, uaflow_shape sample,
                          ua_shape *shape, ua_error *error)
{
    ua_shape own;
    UA_TRY(api_check_range(batch, MAX_BATCH, "options.batch", error));
    UA_TRY(adopt_shape(model, sample, &own, error));
    if (sample.rank == 0 && ua_shape_count(own) == 0)
        return ua_fail(error, UA_ERROR_USAGE,
                       "the model does not know its image size: set options.shape");
    if (ua_spec_check_shape(&model->spec, own, error) != UA_OK)
        return ua_error_prefix(error, "options.shape");
    *shape = ua_shape_batched(ua_imax(batch, 1), own);
    return UA_OK;
}
