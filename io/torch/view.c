#include "io/torch/view.h"

#include <stdlib.h>
#include <string.h>

#include "core/text.h"

/* A stride of 0 repeats data, so a tiny file could ask for any amount of memory. */
enum { MAX_REPEATED = 1 << 24 };

static bool rebuilds(const ua_py *maker, const char *name)
{
    return ua_py_is_global(maker, "torch._utils", name);
}

const ua_py *ua_view_arguments(const ua_py *value)
{
    if (rebuilds(value->maker, "_rebuild_parameter") ||
        rebuilds(value->maker, "_rebuild_parameter_with_state"))
        value = ua_py_item(value->arguments, 0, UA_PY_OBJECT);
    if (!value)
        return NULL;
    const ua_py *maker = value->maker, *arguments = value->arguments;
    if (ua_py_is_global(maker, "torch._tensor", "_rebuild_from_type_v2")) { /* a subclass */
        maker = ua_py_item(arguments, 0, UA_PY_GLOBAL);
        arguments = ua_py_item(arguments, 2, UA_PY_TUPLE);
    }
    /* Version 3 is for types with no storage class, such as f8: listed, and never read. */
    bool dense = rebuilds(maker, "_rebuild_tensor") || rebuilds(maker, "_rebuild_tensor_v2") ||
                 rebuilds(maker, "_rebuild_tensor_v3");
    return dense ? arguments : NULL;
}

static bool parse_sizes(const ua_py *tuple, ua_shape *sizes)
{
    if (!tuple || tuple->count > UA_MAX_RANK)
        return false;
    for (sizes->rank = 0; sizes->rank < tuple->count; sizes->rank++) {
        const ua_py *size = ua_py_item(tuple, sizes->rank, UA_PY_INT);
        if (!size || size->whole < 0)
            return false;
        sizes->dim[sizes->rank] = size->whole;
    }
    return true;
}

/* The flags are "neg" and "conj", and only those that are set are stored. */
static bool is_negated(const ua_py *flags)
{
    for (int i = 0; flags && i < ua_imin(flags->count, 4); i += 2)
        if (flags->items[i]->kind == UA_PY_TEXT && strcmp(flags->items[i]->text, "neg") == 0)
            return flags->items[i + 1]->whole != 0;
    return false;
}

static bool measure_span(ua_view *view)
{
    view->span = 1;
    for (int i = 0; i < view->shape.rank; i++) {
        int64_t reach;
        if (__builtin_mul_overflow(view->shape.dim[i] - 1, view->strides.dim[i], &reach) ||
            __builtin_add_overflow(view->span, reach, &view->span))
            return false;
    }
    return view->span <= view->storage->count - view->offset;
}

/* The arguments are storage, offset, shape, strides, requires_grad, hooks and flags. */
ua_status ua_view_parse(const ua_archive *archive, const ua_py *arguments, ua_view *view,
                        ua_error *error)
{
    const ua_py *storage = ua_py_item(arguments, 0, UA_PY_PERSISTENT);
    const ua_py *offset = ua_py_item(arguments, 1, UA_PY_INT);
    *view = (ua_view){.negated = is_negated(ua_py_item(arguments, 6, UA_PY_DICT))};
    if (!storage || !offset || offset->whole < 0 ||
        !parse_sizes(ua_py_item(arguments, 2, UA_PY_TUPLE), &view->shape) ||
        !parse_sizes(ua_py_item(arguments, 3, UA_PY_TUPLE), &view->strides) ||
        view->strides.rank != view->shape.rank || ua_shape_count(view->shape) < 0)
        return ua_fail(error, UA_ERROR_INPUT,
                       "expected a storage, an offset, and up to %d sizes and strides",
                       UA_MAX_RANK);
    view->offset = offset->whole;
    UA_TRY(ua_archive_find(archive, storage, &view->storage, error));
    int64_t count = ua_shape_count(view->shape);
    if (count > 0 && (!measure_span(view) || count > ua_imax(view->span, MAX_REPEATED)))
        return ua_fail(error, UA_ERROR_INPUT,
                       "shape %s with strides %s from element %s does not fit its storage of %s",
                       ua_shape_text(view->shape).text, ua_shape_text(view->strides).text,
                       ua_count_text(view->offset).text, ua_count_text(view->storage->count).text);
    return UA_OK;
}

/* Fills the values under `axis` from the elements that start at `stored`; returns their end. */
static float *gather(const ua_view *view, int axis, const char *stored, float *values)
{
    ua_number_type type = view->storage->type;
    int rank = view->shape.rank;
    if (axis == rank || (axis == rank - 1 && view->strides.dim[axis] == 1)) {
        int64_t run = axis == rank ? 1 : view->shape.dim[axis];
        ua_load_floats(type, stored, run, values);
        return values + run;
    }
    for (int64_t i = 0; i < view->shape.dim[axis]; i++)
        values = gather(view, axis + 1, stored + i * view->strides.dim[axis] * type.bytes, values);
    return values;
}

ua_status ua_view_read(ua_archive *archive, const ua_view *view, bool any_number, float *values,
                       ua_error *error)
{
    ua_storage *storage = view->storage;
    if (any_number ? storage->type.kind == UA_NUMBER_OTHER : !ua_number_is_real(storage->type))
        return ua_fail(error, UA_ERROR_INPUT, "expected f32, f16, bf16 or f64, found a %s",
                       storage->class_name);
    if (view->span == 0)
        return UA_OK;
    int64_t size = storage->type.bytes;
    char *stored = malloc((size_t)(view->span * size));
    if (!stored)
        return ua_fail_memory(error, "its data");
    ua_status status =
        ua_archive_read(archive, storage, view->offset * size, view->span * size, stored, error);
    if (status == UA_OK)
        for (float *end = gather(view, 0, stored, values); view->negated && values < end; values++)
            *values = -*values;
    free(stored);
    return status;
}

ua_view ua_view_rows(ua_view view, int64_t first, int64_t count)
{
    if (view.shape.rank > 0) {
        view.offset += first * view.strides.dim[0];
        view.shape.dim[0] = count;
        measure_span(&view);
    }
    return view;
}
