/* Episodes of a robot in a zarr store, laid out as Diffusion Policy's are: data/state [N, S],
 * data/action [N, A], optionally data/img [N, H, W, 3], and meta/episode_ends.
 * Limits: 2^24 steps, 4,096 values in a state or an action, and 2^30 in all of either. */
#ifndef UA_DATA_ROBOT_EPISODES_H
#define UA_DATA_ROBOT_EPISODES_H

#include "io/zarr.h"

typedef struct {
    const char *store; /* borrowed */
    ua_zarr_store files;
    int64_t count, steps;
    int64_t *starts; /* [count + 1]: each one's first step, then `steps` */
    int64_t state, action;
    float *states, *actions; /* [steps, state] and [steps, action] */
} ua_episodes;

/* The first `count`, or all for 0. The arena owns the arrays. The store stays open for
 * the pictures, until ua_zarr_store_close(&set->files), which a failure needs too. */
ua_status ua_episodes_read(const char *store, int64_t count, ua_arena *arena, ua_episodes *set,
                           ua_error *error);
/* Steps first .. first + count - 1 of data/img, which must have rows of this shape. */
ua_status ua_episodes_pictures(const ua_episodes *set, ua_shape picture, int64_t first,
                               int64_t count, uint8_t *bytes, ua_error *error);

#endif
