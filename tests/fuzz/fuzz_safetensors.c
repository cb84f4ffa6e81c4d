/* safetensors files, and the metadata that makes one a model. */
#include <string.h>

#include "nn/model.h"
#include "tests/fuzz/harness.h"

enum { AS_IT_IS, HEADER_AND_DATA, METADATA, MODES };

static void check_tensors(const char *path)
{
    ua_safetensors *file;
    if (!accepted(ua_safetensors_open(path, &file, &error)))
        return;
    for (int i = 0; i < ua_safetensors_count(file); i++) {
        const ua_stored_tensor *tensor = ua_safetensors_tensor(file, i);
        float *values = allocate(ua_shape_count(tensor->shape), sizeof *values);
        require(ua_safetensors_find(file, tensor->name) == i);
        require(accepted(ua_safetensors_read(file, i, values, &error)) ==
                ua_safetensors_is_real(file, i));
    }
    ua_safetensors_close(file);
}

static void check_model(const char *path)
{
    ua_model *model;
    if (!accepted(ua_model_open(path, &model, &error)))
        return;
    for (int i = 0; i < model->params.count; i++) {
        float *values = allocate(ua_shape_count(model->params.items[i].shape), sizeof *values);
        accepted(ua_model_read(model, i, values, &error));
    }
    ua_model_destroy(model);
}

static const char *with_length(span input)
{
    const span header = take_part(&input);
    const uint64_t length = header.size;
    char *bytes = allocate((int64_t)(sizeof length + length + input.size), 1);
    memcpy(mempcpy(mempcpy(bytes, &length, sizeof length), header.bytes, length), input.bytes,
           input.size);
    return file_of("model", (span){bytes, sizeof length + length + input.size});
}

static ua_status leave_zeros(void *context, int index, float *values, ua_error *failure)
{
    (void)context, (void)index, (void)values, (void)failure;
    return UA_OK;
}

/* The tensors that the metadata calls for; or none, where those would be slow to write. */
static int list_tensors(const ua_model *model, ua_stored_tensor *tensors)
{
    int64_t values = 0;
    for (int i = 0; i < ua_model_stored_count(model); i++) {
        tensors[i] = ua_model_stored_form(model, i, model->spec.sigma).tensor;
        values += ua_imin(ua_shape_count(model->params.items[i].shape), INT32_MAX);
    }
    return values <= 16 * MOST_VALUES ? ua_model_stored_count(model) : 0;
}

/* From lines of the form KEY=VALUE. */
static void check_metadata(span input)
{
    char *text = memcpy(allocate((int64_t)input.size + 1, 1), input.bytes, input.size), *rest;
    ua_settings metadata = {0};
    for (char *line = strtok_r(text, "\n", &rest); line; line = strtok_r(NULL, "\n", &rest))
        (void)ua_settings_assign(&metadata, line, &error);
    ua_model model = {0};
    if (accepted(ua_spec_read(&metadata, &model.spec, &error)) &&
        accepted(ua_model_declare(&model, &error))) {
        ua_stored_tensor *tensors = allocate(model.params.count, sizeof *tensors);
        const int count = list_tensors(&model, tensors);
        const char *path = path_of("model");
        if (count > 0 && accepted(ua_safetensors_write(path, &metadata, tensors, count, leave_zeros,
                                                       NULL, &error)))
            check_model(path);
    }
    ua_arena_release(&model.params.arena);
    ua_settings_release(&metadata);
}

void fuzz(int mode, span input)
{
    if (mode % MODES == METADATA) {
        check_metadata(input);
        return;
    }
    const char *path = mode % MODES == AS_IT_IS ? file_of("model", input) : with_length(input);
    check_tensors(path);
    check_model(path);
}
