#include "eval/pusht/replay.h"

#include <string.h>

#include "core/progress.h"
#include "core/statistics.h"
#include "core/text.h"
#include "eval/pusht/simulator.h"
#include "io/csv/write.h"
#include "io/npy.h"

enum { REPLAY_FORMAT = 1, SIDE = 96, PICTURE_BYTES = SIDE * SIDE * 3 };
enum { AGENT, BLOCK, ANGLE, PIXELS, MEASURES };

const char *const ua_replay_files[] = {"replay.npz", "replay.csv", NULL};
static const char *const measure_ids[] = {"agent", "block", "angle", "pixels"};

typedef struct {
    ua_replay_options options;
    ua_episodes set;
    float *states, *rewards;  /* of each step, before its action */
    double *errors[MEASURES]; /* of each episode: the largest, but for pixels the mean */
    ua_scene_picture *picture;
    uint8_t *recorded; /* an episode's pictures */
    ua_pusht *world;
    ua_npy *file;
    ua_arena arena;
} replay;

static void compare_states(replay *r, int64_t episode, int64_t step)
{
    double gap[UA_PUSHT_STATE];
    for (int64_t k = 0, at = step * UA_PUSHT_STATE; k < UA_PUSHT_STATE; k++, at++)
        gap[k] = (double)r->states[at] - (double)r->set.states[at];
    const double errors[] = {[AGENT] = hypot(gap[0], gap[1]),
                             [BLOCK] = hypot(gap[2], gap[3]),
                             [ANGLE] = fabs(remainder(gap[4], 2 * M_PI))};
    for (int i = 0; i < UA_COUNT(errors); i++)
        r->errors[i][episode] = fmax(r->errors[i][episode], errors[i]);
}

/* Adds the fraction of pixels that differ, times `weight`. */
static ua_status compare_picture(replay *r, const uint8_t *recorded, double weight, double *total,
                                 ua_error *error)
{
    uint8_t image[PICTURE_BYTES];
    const ua_scene scene = ua_pusht_scene(r->world);
    ua_scene_draw(&scene, r->picture);
    ua_scene_shrink(r->picture, SIDE, image);
    for (int i = 0; i < PICTURE_BYTES; i += 3)
        if (memcmp(image + i, recorded + i, 3) != 0)
            *total += weight / (SIDE * SIDE);
    return ua_npy_write(r->file, 1, image, error);
}

static ua_status play_episode(replay *r, int64_t episode, ua_error *error)
{
    const int64_t first = r->set.starts[episode], count = r->set.starts[episode + 1] - first;
    ua_pusht_destroy(r->world);
    UA_TRY(ua_pusht_create(ua_pusht_start_of_state(r->set.states + first * UA_PUSHT_STATE),
                           &r->world, error));
    if (r->options.pictures)
        UA_TRY(ua_episodes_pictures(&r->set, UA_SHAPE(SIDE, SIDE, 3), first, count, r->recorded,
                                    error));
    for (int64_t step = first; step < first + count; step++) {
        ua_pusht_state(r->world, r->states + step * UA_PUSHT_STATE);
        r->rewards[step] = (float)ua_pusht_outcome_now(r->world).reward;
        compare_states(r, episode, step);
        if (r->options.pictures)
            UA_TRY(compare_picture(r, r->recorded + (step - first) * PICTURE_BYTES,
                                   1 / (double)count, &r->errors[PIXELS][episode], error));
        ua_pusht_step(r->world, r->set.actions + step * UA_PUSHT_ACTION);
    }
    return UA_OK;
}

static ua_status allocate_buffers(replay *r, ua_error *error)
{
    const ua_episodes *set = &r->set;
    if (set->state != UA_PUSHT_STATE || set->action != UA_PUSHT_ACTION)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s is not of Push-T: it has states of %d values and actions of %d",
                       set->store, (int)set->state, (int)set->action);
    int64_t longest = 0;
    for (int64_t i = 0; r->options.pictures && i < set->count; i++)
        longest = ua_imax(longest, set->starts[i + 1] - set->starts[i]);
    r->states = UA_NEW(&r->arena, float, set->steps *UA_PUSHT_STATE);
    r->rewards = UA_NEW(&r->arena, float, set->steps);
    r->picture = UA_NEW(&r->arena, ua_scene_picture, 1);
    r->recorded = UA_NEW(&r->arena, uint8_t, longest * PICTURE_BYTES);
    for (int i = 0; i < MEASURES; i++)
        r->errors[i] = UA_NEW(&r->arena, double, set->count);
    return r->arena.failed ? ua_fail_memory(error, "the replay") : UA_OK;
}

static ua_status write_errors(const replay *r, int measures, const char *folder, ua_error *error)
{
    const char *header[MEASURES + 2] = {"episode"};
    memcpy(header + 1, measure_ids, (size_t)measures * sizeof *header);
    ua_csv_writer csv;
    UA_TRY(ua_csv_create(&csv, folder, ua_replay_files[1], header, error));
    for (int64_t episode = 0; episode < r->set.count; episode++) {
        ua_csv_int(&csv, episode);
        for (int i = 0; i < measures; i++)
            ua_csv_float(&csv, (float)r->errors[i][episode]);
        ua_csv_end_row(&csv);
    }
    return ua_csv_commit(&csv, error);
}

/* Sorts the errors. */
static ua_status summarise(replay *r, int measures, FILE *stream, ua_error *error)
{
    static const char *const names[] = {
        "largest distance of the agent", "largest distance of the block",
        "largest angle, in radians", "fraction of pixels that differ"};
    const int count = (int)r->set.count;
    ua_log(stream, "episodes: %s, steps: %s\n%-30s %10s %10s %10s", ua_count_text(count).text,
           ua_count_text(r->set.steps).text, "in an episode", "median", "90%", "worst");
    json_t *json = r->options.json;
    bool whole = !json || (ua_json_put(json, "episodes", json_integer(count)) &&
                           ua_json_put(json, "steps", json_integer(r->set.steps)));
    for (int i = 0; i < measures; i++) {
        const double median = ua_median(r->errors[i], count);
        const double most = r->errors[i][ua_ceil_div(9 * (int64_t)count, 10) - 1];
        const double worst = r->errors[i][count - 1];
        ua_log(stream, "%-30s %10.2g %10.2g %10.2g", names[i], median, most, worst);
        if (json)
            whole &= ua_json_put(json, measure_ids[i],
                                 json_pack("{so so so}", "median", ua_json_real(median), "p90",
                                           ua_json_real(most), "worst", ua_json_real(worst)));
    }
    return whole ? UA_OK : ua_fail_memory(error, "the summary");
}

static ua_status run(replay *r, const char *folder, FILE *stream, ua_error *error)
{
    const ua_episodes *set = &r->set;
    ua_filename path;
    UA_TRY(ua_episodes_read(r->options.store, r->options.episodes, &r->arena, &r->set, error));
    UA_TRY(allocate_buffers(r, error));
    UA_TRY(ua_filename_join(&path, folder, ua_replay_files[0], error));
    UA_TRY(ua_npy_create(path.text, &r->file, error));
    UA_TRY(ua_npy_put(r->file, "format", UA_SHAPE(1), UA_AS_I32, &(int32_t){REPLAY_FORMAT}, error));
    if (r->options.pictures)
        UA_TRY(ua_npy_add(r->file, "img", UA_SHAPE(set->steps, SIDE, SIDE, 3), UA_AS_U8, error));
    for (int64_t episode = 0; episode < set->count; episode++)
        UA_TRY(play_episode(r, episode, error));
    UA_TRY(ua_npy_put(r->file, "state", UA_SHAPE(set->steps, UA_PUSHT_STATE), UA_AS_F32, r->states,
                      error));
    UA_TRY(ua_npy_put(r->file, "reward", UA_SHAPE(set->steps), UA_AS_F32, r->rewards, error));
    UA_TRY(ua_npy_commit(r->file, error));
    const int measures = r->options.pictures ? MEASURES : PIXELS;
    UA_TRY(write_errors(r, measures, folder, error));
    return summarise(r, measures, stream, error);
}

ua_status ua_pusht_replay(ua_replay_options options, const char *folder, FILE *stream,
                          ua_error *error)
{
    replay r = {.options = options};
    const ua_status status = run(&r, folder, stream, error);
    ua_zarr_store_close(&r.set.files);
    ua_npy_close(r.file);
    ua_pusht_destroy(r.world);
    ua_arena_release(&r.arena);
    return status;
}
