#include "eval/pusht/rollout.h"

#include "core/progress.h"
#include "eval/pusht/simulator.h"

#define AT(member) offsetof(ua_rollout_options, member)

const ua_option ua_rollout_option_table[] = {
    {"episodes", UA_OPTION_INT, AT(episodes), "200", "the number of episodes", .least = 1,
     .most = 1e5},
    {"first_start", UA_OPTION_INT, AT(first_start), "100000",
     "the first episode's start seed, as in Diffusion Policy; later episodes count up",
     .most = 2e9},
    {"limit", UA_OPTION_INT, AT(limit), "300", "the maximum number of steps in an episode",
     .least = 1, .most = 1e4},
    {"abort", UA_OPTION_REAL, AT(abort), NULL,
     "end an episode when an action chunk's uncertainty exceeds this (default: never)",
     .most = 1e30},
    {"batch", UA_OPTION_INT, AT(batch), "25", "the number of episodes that run in parallel",
     .least = 1, .most = 1e5},
    {"seed", UA_OPTION_INT, AT(seed), "0", "the seed for the policy's noise", .most = 9.3e18},
    {0},
};

ua_rollout_options ua_rollout_default(void)
{
    ua_rollout_options options = {.abort = (double)INFINITY};
    ua_options_preset(ua_rollout_option_table, &options);
    return options;
}

/* One of the simulators that run side by side. */
typedef struct {
    ua_pusht *world; /* NULL once its episode is over */
    ua_played_episode *episode;
} environment;

typedef struct {
    const ua_context *context;
    ua_rollout *rollout;
    ua_policy *policy;
    environment *environments;
    int64_t playing;
    ua_scene_picture *picture; /* these two only for a policy that observes images */
    uint8_t *image;
    ua_progress progress;
} batch_of_episodes;

static void observe(batch_of_episodes *h, int64_t robot)
{
    float state[UA_PUSHT_STATE];
    ua_pusht_state(h->environments[robot].world, state);
    if (h->picture) {
        const ua_scene scene = ua_pusht_scene(h->environments[robot].world);
        ua_scene_draw(&scene, h->picture);
        ua_scene_shrink(h->picture, (int)h->policy->view.spec.image, h->image);
    }
    ua_policy_observe(h->policy, robot, state, h->image);
}

static void clear(batch_of_episodes *h, environment *t)
{
    h->playing -= t->world != NULL;
    ua_pusht_destroy(t->world);
    t->world = NULL;
}

static const ua_played_chunk *record_chunk(batch_of_episodes *h, int64_t robot)
{
    const ua_policy *policy = h->policy;
    const int64_t size = policy->planned * UA_PUSHT_ACTION;
    ua_played_episode *e = h->environments[robot].episode;
    float *buffer = UA_NEW(&h->rollout->arena, float, 2 * size);
    if (!buffer)
        return NULL;
    ua_played_chunk *chunk = &e->chunks[e->chunk_count++];
    *chunk = (ua_played_chunk){policy->uncertainty[robot],
                               (float)ua_pusht_outcome_now(h->environments[robot].world).reward,
                               buffer, buffer + size};
    memcpy(chunk->actions, policy->actions + robot * size, (size_t)size * sizeof *buffer);
    memcpy(chunk->variance, policy->variance + robot * size, (size_t)size * sizeof *buffer);
    e->mean += ((double)chunk->uncertainty - e->mean) / (double)e->chunk_count;
    e->peak = fmax(e->peak, (double)chunk->uncertainty);
    return chunk;
}

static ua_status play_chunk(batch_of_episodes *h, int64_t robot, ua_error *error)
{
    const ua_rollout *r = h->rollout;
    environment *t = &h->environments[robot];
    ua_played_episode *e = t->episode;
    const ua_played_chunk *chunk = record_chunk(h, robot);
    if (!chunk)
        return ua_fail_memory(error, "the episodes");
    bool over = e->aborted = (double)chunk->uncertainty > r->options.abort;
    for (int64_t i = 0; i < r->execute && !over; i++) {
        ua_pusht_step(t->world, chunk->actions + i * UA_PUSHT_ACTION);
        const ua_pusht_outcome outcome = ua_pusht_outcome_now(t->world);
        e->reward = fmax(e->reward, outcome.reward);
        e->success = outcome.success;
        over = ++e->steps == r->options.limit || e->success;
        if (i + h->policy->view.spec.history >= r->execute) /* the others would be forgotten */
            observe(h, robot);
    }
    if (over)
        clear(h, t);
    return UA_OK;
}

static ua_status set_table(batch_of_episodes *h, int64_t robot, int64_t index, ua_error *error)
{
    ua_rollout *r = h->rollout;
    environment *t = &h->environments[robot];
    *t = (environment){.episode = &r->episodes[index]};
    t->episode->start = (uint32_t)(r->options.first_start + index);
    t->episode->chunks =
        UA_NEW(&r->arena, ua_played_chunk, ua_ceil_div(r->options.limit, r->execute));
    if (!t->episode->chunks)
        return ua_fail_memory(error, "the episodes");
    UA_TRY(ua_pusht_create(ua_pusht_start_of_seed(t->episode->start), &t->world, error));
    h->playing++;
    observe(h, robot);
    return UA_OK;
}

static ua_status play_batch(batch_of_episodes *h, int64_t first, int64_t count, ua_error *error)
{
    const ua_rollout_options *options = &h->rollout->options;
    ua_policy_reset(h->policy);
    for (int64_t i = 0; i < count; i++)
        UA_TRY(set_table(h, i, first + i, error));
    ua_plan_key key = {(uint64_t)options->seed, (uint32_t)(options->first_start + first), 0};
    for (; h->playing > 0; key.chunk++) {
        if (h->context->stop && *h->context->stop)
            return ua_fail(error, UA_ERROR_STOPPED, "stopped before the last episode");
        UA_TRY(ua_policy_plan(h->policy, key, error));
        for (int64_t i = 0; i < count; i++)
            if (h->environments[i].world)
                UA_TRY(play_chunk(h, i, error));
        const int64_t ended = first + count - h->playing;
        if (ended > 0) /* until then there is no rate */
            ua_progress_update(&h->progress, (double)ended, "");
    }
    return UA_OK;
}

static ua_status play(batch_of_episodes *h, ua_model *model, ua_method *method, ua_error *error)
{
    ua_rollout *r = h->rollout;
    const int64_t total = r->options.episodes, batch = ua_imin(r->options.batch, total);
    ua_policy_view view;
    UA_TRY(ua_policy_view_of(model, &view, error));
    const bool sees = view.spec.observe == UA_OBSERVE_IMAGE;
    if (view.action != UA_PUSHT_ACTION || view.state != (sees ? UA_PUSHT_ACTION : UA_PUSHT_STATE))
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s is not a policy for Push-T: it observes %d values and acts with %d",
                       model->path.text, (int)view.state, (int)view.action);
    UA_TRY(ua_policy_create(h->context->compute, model, method, batch, &h->policy, error));
    r->planned = h->policy->planned;
    r->execute = view.spec.execute;
    r->episodes = UA_NEW(&r->arena, ua_played_episode, total);
    h->environments = UA_NEW(&r->arena, environment, batch);
    if (sees) {
        h->picture = UA_NEW(&r->arena, ua_scene_picture, 1);
        h->image = UA_NEW(&r->arena, uint8_t, ua_shape_count(ua_view_picture_shape(&view)));
    }
    if (r->arena.failed)
        return ua_fail_memory(error, "the episodes");
    h->progress = ua_progress_start(h->context->log, "rollout", "episodes", 0, total);
    for (int64_t first = 0; first < total; first += batch)
        UA_TRY(play_batch(h, first, ua_imin(batch, total - first), error));
    return UA_OK;
}

ua_status ua_rollout_play(const ua_context *context, ua_model *model, ua_method *method,
                          const ua_rollout_options *options, ua_rollout *rollout, ua_error *error)
{
    *rollout = (ua_rollout){.options = *options};
    batch_of_episodes h = {.context = context, .rollout = rollout};
    const ua_status status = play(&h, model, method, error);
    ua_progress_break(&h.progress);
    for (int64_t i = 0; h.playing > 0; i++)
        clear(&h, &h.environments[i]);
    ua_policy_destroy(h.policy);
    return status;
}
