/* An episode as a GIF: the scene, each plan with its standard deviation, and the uncertainty and
 * the reward. */
#ifndef UA_EVAL_PUSHT_ANIMATION_H
#define UA_EVAL_PUSHT_ANIMATION_H

#include "eval/pusht/rollout.h"

/* What ua_rollout_animate writes; NULL-terminated. */
extern const char *const ua_animation_files[];

/* Shows the episode of the highest mean uncertainty, and if there are others that of the lowest. */
ua_status ua_rollout_animate(ua_rollout *rollout, const char *folder, ua_error *error);

#endif
