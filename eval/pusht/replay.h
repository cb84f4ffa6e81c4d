/* Plays recorded actions in the simulator, each episode from its first state and with no later
 * correction, and measures how far it strays from what was recorded. */
#ifndef UA_EVAL_PUSHT_REPLAY_H
#define UA_EVAL_PUSHT_REPLAY_H

#include "data/robot/episodes.h"
#include "io/json.h"

/* What ua_pusht_replay writes; NULL-terminated. */
extern const char *const ua_replay_files[];

typedef struct {
    const char *store;
    int64_t episodes; /* 0 is all */
    bool pictures;    /* draw them too, and compare them with data/img */
    json_t *json;     /* optional: an object, which receives the summary */
} ua_replay_options;

/* Prints a summary to `stream`, unless that is NULL. */
ua_status ua_pusht_replay(ua_replay_options options, const char *folder, FILE *stream,
                          ua_error *error);

#endif
