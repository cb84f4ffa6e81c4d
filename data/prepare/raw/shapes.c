/* The shape that all of a source's samples must have. */
#include "data/prepare/raw/sources.h"

enum { MAX_ITEM_VALUES = 1 << 28 };

ua_status ua_raw_adopt_shape(ua_raw *raw, ua_shape row, ua_error *error)
{
    const ua_raw_options *o = &raw->options;
    if (o->shape.rank > 0 && ua_shape_count(o->shape) != ua_shape_count(row))
        return ua_fail(error, UA_ERROR_INPUT, "%s: rows of %s cannot take the --shape %s",
                       raw->path, ua_shape_text(row).text, ua_shape_text(o->shape).text);
    if (o->shape.rank > 0)
        row = o->shape;
    if (row.rank > 3 || ua_shape_count(row) > MAX_ITEM_VALUES)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: expected rows of up to 3 axes and 2^28 values, found %s", raw->path,
                       ua_shape_text(row).text);
    const ua_arrays *file = raw->parts->arrays;
    const bool is_told = o->channels != UA_CHANNELS_AUTO || o->shape.rank > 0 || !file;
    const ua_row_layout layout =
        ua_row_layout_of(row, is_told ? o->channels : ua_arrays_channels(file));
    raw->channels_last = layout.channels_last;
    raw->stored = layout.shape;
    return UA_OK;
}

ua_status ua_raw_check_size(const ua_raw *raw, int64_t index, int width, int height,
                            ua_error *error)
{
    if (raw->options.size > 0 || (height == raw->item.dim[1] && width == raw->item.dim[2]))
        return UA_OK;
    return ua_fail(error, UA_ERROR_USAGE,
                   "%s is %d x %d, but %s is %d x %d: give a size to crop them to (--size, or "
                   "data.size in a config)",
                   ua_layout_locate(&raw->layout, raw->measured).text, (int)raw->item.dim[2],
                   (int)raw->item.dim[1], ua_layout_locate(&raw->layout, index).text, width,
                   height);
}
