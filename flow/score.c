#include "flow/score.h"

const ua_score_rule ua_unchosen_score = {0}; /* settling a method puts another in its place */
UA_DEFINE_REGISTRY(UA_SCORES, ua_score_rule, ua_scores, ua_score_names);
