#include "data/pair_arrays.h"

#include <float.h>
#include <math.h>
#include <string.h>

#include "core/text.h"
#include "data/survey.h"

enum { MAX_ROW_VALUES = 1 << 26, PIECE_ROWS = 1024 };

static const char *const target_names[] = {"x", "target", NULL};
static const char *const condition_names[] = {"c", "condition", "frames", NULL};

typedef struct {
    const char *name;
    ua_shape row;
    int64_t size; /* of a row; 0 if the array is absent */
    ua_element_kind type;
    void *data;
} held;

typedef struct {
    held x, values, frames;
    bool channels_first;
} arrays;

bool ua_arrays_have_conditions(const ua_arrays *file)
{
    return ua_arrays_first(file, condition_names) != NULL;
}

static void copy_row(const held *array, int64_t row, float *values)
{
    const ua_number_type type = ua_element_type(array->type);
    if (values && array->size > 0)
        ua_load_floats(type, (char *)array->data + row * array->size * type.bytes, array->size,
                       values);
}

static double value_at(const held *array, int64_t at)
{
    return array->type == UA_AS_F64 ? ((double *)array->data)[at]
                                    : (double)((float *)array->data)[at];
}

static double read_exact(const ua_pairs *pairs, int64_t row, ua_pair_side side, int64_t index)
{
    const arrays *a = pairs->state;
    const held *array = side == UA_TARGET ? &a->x : &a->values;
    return value_at(array, row * array->size + index);
}

static void read_pair(const ua_pairs *pairs, int64_t row, const ua_draw_key *key, ua_pair out)
{
    const arrays *a = pairs->state;
    (void)key;
    copy_row(&a->x, row, out.x);
    copy_row(&a->values, row, out.values);
    if (!out.frames || a->frames.size == 0)
        return;
    const ua_shape s = pairs->condition.frames;
    const int64_t pixels = s.dim[1] * s.dim[2], channels = s.dim[3];
    const int64_t by_pixel = a->channels_first ? 1 : channels;
    const int64_t by_channel = a->channels_first ? pixels : 1;
    for (int64_t frame = row * s.dim[0]; frame < (row + 1) * s.dim[0]; frame++)
        for (int64_t p = 0; p < pixels; p++)
            for (int64_t c = 0; c < channels; c++) {
                const int64_t at = frame * pixels * channels + p * by_pixel + c * by_channel;
                *out.frames++ = a->frames.type == UA_AS_U8
                                    ? (float)((uint8_t *)a->frames.data)[at] / 127.5F - 1
                                    : ((float *)a->frames.data)[at];
            }
}

static ua_status check_values(const held *array, const char *path, const ua_pairs *pairs,
                              ua_error *error)
{
    const int64_t channels = array->row.dim[0], length = array->size / channels;
    bool told = false;
    for (int64_t c = 0; c < channels; c++) {
        ua_extremes extremes = {0};
        for (int64_t row = 0; row < pairs->rows; row++)
            for (int64_t i = 0; i < length; i++) {
                const double value = value_at(array, row * array->size + c * length + i);
                if (fabs(value) > (double)FLT_MAX)
                    return ua_refuse_element(path, array->name, row, value, UA_AS_F32, error);
                ua_extremes_add(&extremes, value);
            }
        char where[96];
        snprintf(where, sizeof where, "channel %d of %.60s", (int)c, array->name);
        told = told || ua_warn_of_code(&extremes, path, where, pairs->warnings);
    }
    return UA_OK;
}

/* The first array sets the number of rows. Only pictures stay bytes, and only values that f32
 * would spoil stay doubles. */
static ua_status hold(ua_arrays *file, const char *path, const char *name, ua_pairs *pairs,
                      held *array, ua_error *error)
{
    ua_array_info info;
    if (pairs->rows > 1)
        UA_TRY(ua_arrays_describe_column(file, name, pairs->rows, &info.shape, error));
    UA_TRY(ua_arrays_describe(file, name, &info, error));
    const int64_t rows = info.shape.dim[0];
    const ua_shape row = info.shape.rank == 1 ? UA_SHAPE(1) : ua_shape_item(info.shape);
    *array = (held){name, row, ua_shape_count(row),
                    .type = info.bytes && row.rank > 2 ? UA_AS_U8 : UA_AS_F32};
    if (rows < 1 || array->size < 1 || array->size > MAX_ROW_VALUES)
        return ua_fail(error, UA_ERROR_INPUT, "%s: %s is %s: expected rows of 1 to 2^26 values",
                       path, name, ua_shape_text(info.shape).text);
    if (pairs->rows > 0 && rows != pairs->rows)
        return ua_fail(error, UA_ERROR_INPUT, "%s: %s has %s rows, but the condition has %s", path,
                       name, ua_count_text(rows).text, ua_count_text(pairs->rows).text);
    pairs->rows = rows;
    const bool is_picture = row.rank > 2 || strcmp(name, "frames") == 0;
    if (!is_picture)
        UA_TRY(ua_survey_type(file, name, &array->type, error));
    const int64_t row_bytes = array->size * ua_element_type(array->type).bytes;
    array->data = ua_arena_alloc(&pairs->arena, rows, (size_t)row_bytes);
    if (!array->data)
        return ua_fail(error, UA_ERROR_MEMORY, "%s: %s is %s, which is too large to hold in memory",
                       path, name, ua_shape_text(info.shape).text);
    for (int64_t first = 0; first < rows; first += PIECE_ROWS)
        UA_TRY(ua_arrays_read(file, name, first, ua_imin(PIECE_ROWS, rows - first), array->type,
                              (char *)array->data + first * row_bytes, error));
    return is_picture ? UA_OK : check_values(array, path, pairs, error);
}

static ua_status shape_frames(const char *path, arrays *a, ua_condition_shape *condition,
                              ua_error *error)
{
    const ua_shape s = a->frames.row.rank == 3 ? ua_shape_batched(1, a->frames.row) : a->frames.row;
    const ua_row_layout layout =
        ua_row_layout_of(UA_SHAPE(s.dim[1], s.dim[2], s.dim[3]), UA_CHANNELS_AUTO);
    const int64_t *picture = layout.shape.dim; /* [C, H, W] */
    a->channels_first = !layout.channels_last;
    if (s.rank != 4 || picture[0] > UA_MOST_COLOURS)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: %s has rows of %s: expected pictures [H, W, C] or [C, H, W], alone or "
                       "as [F, ...], of up to 4 channels",
                       path, a->frames.name, ua_shape_text(a->frames.row).text);
    condition->frames = UA_SHAPE(s.dim[0], picture[1], picture[2], picture[0]);
    if (condition->values.rank == 1 && s.dim[0] == 1)
        condition->values = UA_SHAPE(condition->values.dim[0], 1);
    return UA_OK;
}

static ua_status hold_all(ua_arrays *file, const char *path, ua_pairs *pairs, ua_error *error)
{
    arrays *a = pairs->state = UA_NEW(&pairs->arena, arrays, 1);
    if (!a)
        return ua_fail_memory(error, path);
    const char *condition, *target = ua_arrays_first(file, target_names);
    held first;
    UA_TRY(ua_arrays_choose(file, condition_names, &condition, error));
    if (ua_arrays_hdf5(file) && ua_find_name(target_names, condition) >= 0)
        return ua_fail(error, UA_ERROR_INPUT, "%s has targets `%s`, but no conditions `c`", path,
                       condition);
    UA_TRY(hold(file, path, condition, pairs, &first, error));
    const bool is_frames = first.row.rank > 2 || strcmp(condition, "frames") == 0;
    *(is_frames ? &a->frames : &a->values) = first;
    if (!is_frames && ua_arrays_has(file, "frames"))
        UA_TRY(hold(file, path, "frames", pairs, &a->frames, error));
    if (target && strcmp(target, condition) != 0)
        UA_TRY(hold(file, path, target, pairs, &a->x, error));
    pairs->target = a->x.row;
    pairs->condition.values = a->values.row;
    pairs->read = read_pair;
    pairs->exact = read_exact;
    return a->frames.size > 0 ? shape_frames(path, a, &pairs->condition, error) : UA_OK;
}

ua_status ua_pair_arrays_open(const char *path, ua_pairs *pairs, ua_error *error)
{
    ua_arrays *file;
    UA_TRY(ua_arrays_open(path, &file, error));
    const ua_status status = hold_all(file, path, pairs, error);
    ua_arrays_close(file);
    return status;
}
