/* Small zarr stores of episodes. */
#ifndef UA_TESTS_DATA_STORES_H
#define UA_TESTS_DATA_STORES_H

#include "core/file.h"
#include "core/shape.h"
#include "tests/support/testing.h"

#define DEMONSTRATIONS "../shared/data/pusht_cchi_v7_replay.zarr"

/* `keys` are those of .zarray that follow the sizes. */
static inline void describe_array(const char *folder, ua_shape shape, ua_shape chunk,
                                  const char *keys)
{
    ua_error error;
    assert_ok(ua_folder_create(scratch_path(folder), &error));
    scratch_text(text_of("%s/.zarray", folder),
                 text_of("{\"zarr_format\": 2, \"shape\": %s, \"chunks\": %s, %s}",
                         ua_shape_text(shape).text, ua_shape_text(chunk).text, keys));
}

#define PLAIN_FLOATS "\"dtype\": \"<f4\", \"order\": \"C\", \"compressor\": null"

/* In one chunk. */
static inline void store_array(const char *store, const char *name, ua_shape shape,
                               const float *values)
{
    describe_array(text_of("%s/%s", store, name), shape, shape, PLAIN_FLOATS);
    scratch_file(text_of("%s/%s/%.*s", store, name, 2 * shape.rank - 1, "0.0.0.0"), values,
                 (size_t)ua_shape_count(shape) * sizeof *values);
}

enum { STORED_STEPS = 30, FIRST_END = 12, STORED_SIDE = 20, STORED_PIXELS = 20 * 20 * 3 };

typedef struct {
    const char *path;
    float *states, *actions, *pictures;
} stored_episodes;

/* Two episodes, of random values in Push-T's ranges. */
static inline stored_episodes scratch_episodes(const char *store)
{
    const stored_episodes s = {scratch_path(store), random_floats(1, STORED_STEPS * 5, 60),
                               random_floats(2, STORED_STEPS * 2, 60),
                               scratch(STORED_STEPS * STORED_PIXELS, sizeof(float))};
    for (int i = 0; i < STORED_STEPS * 5; i++)
        s.states[i] = i % 5 == 4 ? 3 + s.states[i] / 60 : 256 + s.states[i];
    for (int i = 0; i < STORED_STEPS * 2; i++)
        s.actions[i] += 256;
    for (int i = 0; i < STORED_STEPS * STORED_PIXELS; i++)
        s.pictures[i] = (float)(i % 251);
    store_array(store, "data/state", UA_SHAPE(STORED_STEPS, 5), s.states);
    store_array(store, "data/action", UA_SHAPE(STORED_STEPS, 2), s.actions);
    store_array(store, "data/img", UA_SHAPE(STORED_STEPS, STORED_SIDE, STORED_SIDE, 3), s.pictures);
    store_array(store, "meta/episode_ends", UA_SHAPE(2), (const float[]){FIRST_END, STORED_STEPS});
    return s;
}

#endif
