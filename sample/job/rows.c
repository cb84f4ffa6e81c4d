#include "sample/job/rows.h"

#include <inttypes.h>

static const char *advice_on_axes(const ua_model_spec *spec, ua_shape all)
{
    ua_error unused;
    const ua_row_layout layout = ua_row_layout_of(ua_shape_item(all), UA_CHANNELS_LAST);
    if (layout.channels_last && ua_spec_check_shape(spec, layout.shape, &unused) == UA_OK)
        return ", with its channels last: save it as [N, C, H, W]";
    ua_shape reversed = all;
    for (int i = 0; i < all.rank; i++)
        reversed.dim[i] = all.dim[all.rank - 1 - i];
    return ua_spec_check_shape(spec, ua_shape_item(reversed), &unused) == UA_OK
               ? ", with its axes reversed, as by MATLAB's h5write"
               : "";
}

ua_status ua_rows_open(ua_rows_file *rows, const char *path, const ua_model_spec *spec,
                       ua_error *error)
{
    *rows = (ua_rows_file){.path = path, .spec = spec};
    ua_array_info x;
    UA_TRY(ua_arrays_open(path, &rows->file, error));
    UA_TRY(ua_arrays_describe(rows->file, "x", &x, error));
    if (x.shape.dim[0] < 1)
        return ua_fail(error, UA_ERROR_INPUT, "%s: x is %s: expected at least one row", path,
                       ua_shape_text(x.shape).text);
    rows->count = x.shape.dim[0];
    rows->shape = ua_shape_item(x.shape);
    if (ua_spec_check_shape(spec, rows->shape, error) != UA_OK)
        return ua_error_prefix(error, "%s: x is %s%s", path, ua_shape_text(x.shape).text,
                               advice_on_axes(spec, x.shape));
    rows->has_labels = spec->classes > 0 && ua_arrays_has(rows->file, "y");
    return rows->has_labels ? ua_rows_expect(rows, "y", (ua_shape){0}, error) : UA_OK;
}

void ua_rows_close(ua_rows_file *rows)
{
    ua_arrays_close(rows->file);
    rows->file = NULL;
}

static ua_status compare_names(const char *path, ua_settings *attributes, const ua_settings *notes,
                               ua_warnings warnings, ua_error *error)
{
    ua_class_names own, of_model;
    ua_class_match match;
    UA_TRY(ua_class_names_read(attributes, &attributes->arena, &own, error));
    UA_TRY(ua_class_names_read(notes, &attributes->arena, &of_model, error));
    UA_TRY(ua_class_names_match(own, of_model, &attributes->arena, &match, error));
    const int64_t unlike = match.moved >= 0 ? match.moved : match.missing;
    if (unlike >= 0)
        ua_class_names_warn_unlike(warnings, unlike, own, path, of_model, "the model");
    return UA_OK;
}

ua_status ua_rows_compare_names(const ua_rows_file *rows, const ua_settings *notes,
                                ua_warnings warnings, ua_error *error)
{
    ua_settings attributes = {0};
    ua_error ignored; /* another program's attributes may be of any kind */
    if (rows->has_labels && ua_arrays_hdf5(rows->file))
        (void)ua_h5_read_attributes(ua_arrays_hdf5(rows->file), "/", &attributes, &ignored);
    const ua_status status = compare_names(rows->path, &attributes, notes, warnings, error);
    ua_settings_release(&attributes);
    return status;
}

ua_status ua_rows_expect(const ua_rows_file *rows, const char *name, ua_shape row, ua_error *error)
{
    ua_array_info found;
    const ua_shape wanted = ua_shape_batched(rows->count, row);
    UA_TRY(row.rank == 0
               ? ua_arrays_describe_column(rows->file, name, rows->count, &found.shape, error)
               : ua_arrays_describe(rows->file, name, &found, error));
    if (ua_shape_equal(found.shape, wanted))
        return UA_OK;
    return ua_fail(error, UA_ERROR_INPUT, "%s: %s is %s: expected %s, to go with x", rows->path,
                   name, ua_shape_text(found.shape).text, ua_shape_text(wanted).text);
}

ua_status ua_rows_read(const ua_rows_file *rows, int64_t first, int64_t count, float *x,
                       int32_t *labels, ua_error *error)
{
    UA_TRY(ua_arrays_read(rows->file, "x", first, count, UA_AS_F32, x, error));
    if (!labels || !rows->has_labels)
        return UA_OK;
    UA_TRY(ua_arrays_read(rows->file, "y", first, count, UA_AS_I32, labels, error));
    for (int64_t i = 0; i < count; i++)
        if (ua_spec_check_label(rows->spec, labels[i], error) != UA_OK)
            return ua_error_prefix(error, "%s: y, row %" PRId64, rows->path, first + i);
    return UA_OK;
}

int64_t ua_default_batch(const ua_model_spec *spec, ua_shape sample, bool on_gpu)
{
    const int64_t elements = on_gpu ? 1 << 18 : 1 << 15, most = on_gpu ? 1 << 16 : 1 << 10;
    /* A condition passes one network once, so it weighs less than a sample. */
    const int64_t weight = ua_imax(ua_shape_count(sample), ua_condition_size(spec->condition) / 8);
    return ua_imax(ua_imin(elements / ua_imax(weight, 1), most), 1);
}
