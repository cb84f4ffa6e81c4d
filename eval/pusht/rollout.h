/* A policy plays Push-T in closed loop, many episodes at a time. */
#ifndef UA_EVAL_PUSHT_ROLLOUT_H
#define UA_EVAL_PUSHT_ROLLOUT_H

#include "sample/policy.h"

typedef struct {
    int64_t episodes, first_start, limit, batch, seed;
    double abort; /* infinity for never */
} ua_rollout_options;

extern const ua_option ua_rollout_option_table[];
ua_rollout_options ua_rollout_default(void);

typedef struct {
    float uncertainty, reward; /* the reward when it was planned */
    float *actions, *variance; /* [planned, UA_PUSHT_ACTION] */
} ua_played_chunk;

typedef struct {
    uint32_t start; /* the seed of its first state */
    int64_t steps, chunk_count;
    double reward;     /* the best of any step */
    double mean, peak; /* of its chunks' uncertainty */
    bool success;
    bool aborted; /* its last chunk was then not carried out */
    ua_played_chunk *chunks;
} ua_played_episode;

/* Zeroed, it is empty. The caller releases the arena, after a failure too. */
typedef struct {
    ua_rollout_options options;
    int64_t planned, execute;
    ua_played_episode *episodes;
    ua_arena arena;
} ua_rollout;

/* An episode depends on its start and on the seed, and beyond rounding not on the batch. It does
 * not depend on `abort` until it is aborted. Settles the method. */
ua_status ua_rollout_play(const ua_context *context, ua_model *model, ua_method *method,
                          const ua_rollout_options *options, ua_rollout *rollout, ua_error *error);

#endif
