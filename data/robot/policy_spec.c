#include "data/robot/policy_spec.h"

#define AT(member) offsetof(ua_policy_spec, member)

static const char *const observe_names[] = {"state", "image", "pusht", NULL};

const ua_option ua_policy_option_table[] = {
    {"observe", UA_OPTION_CHOICE, AT(observe), "state",
     "pusht is Push-T's state as the block sees it", .choices = observe_names},
    {"history", UA_OPTION_INT, AT(history), "2", "steps observed", .least = 1, .most = 16},
    {"horizon", UA_OPTION_INT, AT(horizon), "16", "steps predicted, from the first observed",
     .least = 1, .most = 1024},
    {"execute", UA_OPTION_INT, AT(execute), "8", "actions carried out, from the last observed step",
     .least = 1, .most = 1024},
    {"image", UA_OPTION_INT, AT(image), "96", "the side of the camera's pictures", .least = 1,
     .most = 1024},
    {"crop", UA_OPTION_INT, AT(crop), "76",
     "the side that is seen: anywhere in training, else central", .least = 1, .most = 1024},
    {"episodes", UA_OPTION_INT, AT(episodes), "0", "train on the first so many; 0 is all",
     .most = 1 << 24},
    {"noise", UA_OPTION_REAL, AT(noise), "0",
     "in training, the spread of an error in the agent's position", .most = 1e6},
    {0},
};

ua_status ua_policy_spec_check(const ua_policy_spec *spec, ua_error *error)
{
    if (spec->history - 1 + spec->execute > spec->horizon)
        return ua_fail(error, UA_ERROR_INPUT,
                       "policy.horizon: expected at least history - 1 + execute = %d, found %d",
                       (int)(spec->history - 1 + spec->execute), (int)spec->horizon);
    if (spec->observe == UA_OBSERVE_IMAGE && spec->crop > spec->image)
        return ua_fail(error, UA_ERROR_INPUT,
                       "policy.crop: expected at most policy.image = %d, found %d",
                       (int)spec->image, (int)spec->crop);
    return UA_OK;
}
