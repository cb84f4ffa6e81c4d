#include "data/robot/policy_spec.h"

#define AT(member) offsetof(ua_policy_spec, member)

static const char *const observe_names[] = {"state", "image", "pusht", NULL};

const ua_option ua_policy_option_table[] = {
    {"observe", UA_OPTION_CHOICE, AT(observe), "state",
     "what the policy observes; pusht is Push-T's state in the block's frame",
     .choices = observe_names},
    {"history", UA_OPTION_INT, AT(history), "2", "the number of steps that the policy observes",
     .least = 1, .most = 16},
    {"horizon", UA_OPTION_INT, AT(horizon), "16",
     "the number of actions predicted, from the first observed step on", .least = 1, .most = 1024},
    {"execute", UA_OPTION_INT, AT(execute), "8",
     "the number of actions executed, from the last observed step on", .least = 1, .most = 1024},
    {"image", UA_OPTION_INT, AT(image), "96", "the side of the camera's images, in pixels",
     .least = 1, .most = 1024},
    {"crop", UA_OPTION_INT, AT(crop), "76",
     "the side of the crop, which is random in training and central otherwise", .least = 1,
     .most = 1024},
    {"episodes", UA_OPTION_INT, AT(episodes), "0", "train on the first N episodes; 0 uses all",
     .most = 1 << 24},
    {"noise", UA_OPTION_REAL, AT(noise), "0",
     "the standard deviation of noise added to the agent's position in training", .most = 1e6},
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
