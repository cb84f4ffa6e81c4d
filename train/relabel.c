#include "train/relabel.h"

#include <stdlib.h>
#include <string.h>

#include "nn/network.h"

/* The file's table: a row for each class, and perhaps one more for no label. */
typedef struct {
    float *values;
    int64_t rows, width;
} label_table;

/* The row for no label; else the mean of the classes' rows; 0 without a table. */
static float unconditional(const ua_relabelling *r, label_table old, int64_t column)
{
    if (old.rows > r->old_classes)
        return old.values[r->old_classes * old.width + column];
    double sum = 0;
    for (int64_t row = 0; row < old.rows; row++)
        sum += (double)old.values[row * old.width + column];
    return (float)(sum / (double)ua_imax(old.rows, 1));
}

static ua_status read_table(const ua_model *model, label_table *old, ua_error *error)
{
    const int index = ua_model_find_tensor(model, ua_network_of(&model->spec)->label_table);
    if (index < 0)
        return UA_OK;
    const ua_shape shape = ua_safetensors_tensor(model->file, index)->shape;
    const int64_t count = ua_shape_count(shape);
    old->values = malloc((size_t)count * sizeof *old->values);
    if (!old->values)
        return ua_fail_memory(error, "the labels' embeddings");
    old->rows = shape.dim[0];
    old->width = shape.dim[1];
    return ua_safetensors_read_part(model->file, index, (ua_range){0, count}, old->values, error);
}

static void fill_table(const ua_relabelling *r, label_table old, ua_shape shape, float *values)
{
    for (int64_t column = 0; column < shape.dim[1]; column++) {
        const float start = unconditional(r, old, column);
        for (int64_t row = 0; row < shape.dim[0]; row++) {
            const int64_t from = row < r->model->spec.classes ? r->old_labels[row] : -1;
            values[row * shape.dim[1] + column] =
                from >= 0 && from < old.rows ? old.values[from * old.width + column] : start;
        }
    }
}

ua_status ua_relabelled_read(void *context, int param, float *values, ua_error *error)
{
    const ua_relabelling *r = context;
    const ua_network *network = ua_network_of(&r->model->spec);
    const ua_param *p = &r->model->params.items[param];
    const bool is_table = r->changed && strcmp(p->name, network->label_table) == 0;
    const bool replaces_table = r->changed && r->model->spec.classes == 0 && network->label_bias &&
                                strcmp(p->name, network->label_bias) == 0;
    if (!is_table)
        UA_TRY(ua_model_read(r->model, param, values, error));
    if (!is_table && !replaces_table)
        return UA_OK;
    label_table old = {0};
    const ua_status status = read_table(r->model, &old, error);
    if (status == UA_OK && is_table)
        fill_table(r, old, p->shape, values);
    for (int64_t column = 0; status == UA_OK && replaces_table && column < old.width; column++)
        values[column] += unconditional(r, old, column);
    free(old.values);
    return status;
}
