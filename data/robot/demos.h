/* A robot's recorded episodes (episodes.h), cut into windows for training a policy. */
#ifndef UA_DATA_ROBOT_DEMOS_H
#define UA_DATA_ROBOT_DEMOS_H

#include "data/pairs.h"
#include "data/robot/policy_spec.h"

/* Whether the path is a folder, as a zarr store is. */
bool ua_demos_recognises(const char *path);

/* Holds the episodes in memory, pictures as bytes. The pairs' notes are the `policy` keys. */
ua_status ua_demos_open(const char *store, const ua_policy_spec *spec, ua_pairs *pairs,
                        ua_error *error);

#endif
