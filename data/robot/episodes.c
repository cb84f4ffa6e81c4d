#include "data/robot/episodes.h"

#include <inttypes.h>
#include <math.h>
#include <stdlib.h>

#include "core/text.h"

enum { MAX_STEPS = 1 << 24 /* exact as an f32 */, MAX_WIDTH = 4096, MAX_VALUES = 1 << 30 };

static ua_status read_rows(const ua_zarr *array, int64_t rows, ua_arena *arena, float **values,
                           ua_error *error)
{
    *values = UA_NEW(arena, float, rows *ua_shape_count(ua_shape_item(array->shape)));
    if (!*values)
        return ua_fail_memory(error, array->folder.text);
    return ua_zarr_read(array, 0, rows, *values, error);
}

static ua_status read_starts(ua_episodes *set, int64_t count, ua_arena *arena, ua_error *error)
{
    ua_zarr array;
    UA_TRY(ua_zarr_open(&set->files, "meta/episode_ends", &array, error));
    const int64_t stored = array.shape.dim[0];
    if (array.shape.rank != 1 || stored < 1 || stored > MAX_STEPS)
        return ua_fail(error, UA_ERROR_INPUT, "%s: expected a list of 1 to 2^24 ends, found %s",
                       array.folder.text, ua_shape_text(array.shape).text);
    if (count > stored)
        return ua_fail(error, UA_ERROR_INPUT, "%s has %s episodes, and %s were asked for",
                       set->store, ua_count_text(stored).text, ua_count_text(count).text);
    set->count = count > 0 ? count : stored;
    set->starts = UA_NEW(arena, int64_t, set->count + 1);
    if (!set->starts)
        return ua_fail_memory(error, array.folder.text);
    float *ends;
    UA_TRY(read_rows(&array, set->count, arena, &ends, error));
    for (int64_t i = 0; i < set->count; i++) {
        if (ends[i] <= (float)set->steps || ends[i] >= MAX_STEPS || ends[i] != floorf(ends[i]))
            return ua_fail(error, UA_ERROR_INPUT,
                           "%s: row %" PRId64 ": expected a whole number above %" PRId64
                           " and below 2^24, found %s",
                           array.folder.text, i, set->steps, ua_float_text(ends[i]).text);
        set->starts[i + 1] = set->steps = (int64_t)ends[i];
    }
    return UA_OK;
}

static ua_status open_steps(const ua_episodes *set, const char *name, ua_zarr *array,
                            ua_error *error)
{
    UA_TRY(ua_zarr_open(&set->files, name, array, error));
    if (array->shape.dim[0] < set->steps)
        return ua_fail(error, UA_ERROR_INPUT, "%s has %s rows, but the episodes end at %s",
                       array->folder.text, ua_count_text(array->shape.dim[0]).text,
                       ua_count_text(set->steps).text);
    return UA_OK;
}

static ua_status read_table(const ua_episodes *set, const char *name, ua_arena *arena,
                            int64_t *width, float **values, ua_error *error)
{
    ua_zarr array;
    UA_TRY(open_steps(set, name, &array, error));
    if (array.shape.rank != 2 || array.shape.dim[1] > MAX_WIDTH)
        return ua_fail(error, UA_ERROR_INPUT, "%s: expected [N, D] with D up to %d, found %s",
                       array.folder.text, MAX_WIDTH, ua_shape_text(array.shape).text);
    *width = array.shape.dim[1];
    if (set->steps * *width > MAX_VALUES)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: %s passes the limit of 2^30 values: lower policy.episodes",
                       array.folder.text, ua_shape_text(UA_SHAPE(set->steps, *width)).text);
    return read_rows(&array, set->steps, arena, values, error);
}

ua_status ua_episodes_read(const char *store, int64_t count, ua_arena *arena, ua_episodes *set,
                           ua_error *error)
{
    *set = (ua_episodes){.store = store};
    UA_TRY(ua_zarr_store_open(&set->files, store, error));
    UA_TRY(read_starts(set, count, arena, error));
    UA_TRY(read_table(set, "data/state", arena, &set->state, &set->states, error));
    return read_table(set, "data/action", arena, &set->action, &set->actions, error);
}

/* Pictures from 0 to 1 would turn black without a word, so a fraction is refused too. */
static ua_status to_bytes(const ua_zarr *array, int64_t first, int64_t rows, const float *values,
                          uint8_t *bytes, ua_error *error)
{
    const int64_t size = ua_shape_count(ua_shape_item(array->shape));
    for (int64_t i = 0; i < rows * size; i++) {
        bytes[i] = values[i] >= 0 && values[i] <= UINT8_MAX ? (uint8_t)values[i] : 0;
        if ((float)bytes[i] != values[i])
            return ua_fail(error, UA_ERROR_INPUT,
                           "%s: row %" PRId64 ": expected whole numbers from 0 to 255, found %s",
                           array->folder.text, first + i / size, ua_float_text(values[i]).text);
    }
    return UA_OK;
}

ua_status ua_episodes_pictures(const ua_episodes *set, ua_shape picture, int64_t first,
                               int64_t count, uint8_t *bytes, ua_error *error)
{
    ua_zarr array;
    UA_TRY(open_steps(set, "data/img", &array, error));
    if (!ua_shape_equal(ua_shape_item(array.shape), picture))
        return ua_fail(error, UA_ERROR_INPUT, "%s: expected pictures of %s, found an array of %s",
                       array.folder.text, ua_shape_text(picture).text,
                       ua_shape_text(array.shape).text);
    const int64_t size = ua_shape_count(picture), run = array.chunk.dim[0];
    float *values = malloc((size_t)(ua_imin(run, count) * size) * sizeof *values);
    ua_status status = values ? UA_OK : ua_fail_memory(error, array.folder.text);
    for (int64_t row = first; status == UA_OK && row < first + count;) {
        const int64_t rows = ua_imin(run - row % run, first + count - row);
        status = ua_zarr_read(&array, row, rows, values, error);
        if (status == UA_OK)
            status = to_bytes(&array, row, rows, values, bytes + (row - first) * size, error);
        row += rows;
    }
    free(values);
    return status;
}
