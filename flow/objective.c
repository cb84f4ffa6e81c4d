#include "flow/objective.h"

UA_DEFINE_REGISTRY(UA_OBJECTIVES, ua_objective, ua_objectives, ua_objective_names);
