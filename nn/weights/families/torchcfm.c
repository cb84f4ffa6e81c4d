/* TorchCFM: guided-diffusion's UNet as a flow in forward time. Its CIFAR-10 trainer saves
 * {net_model, ema_model, sched, optim, step}. */
#include "nn/weights/family.h"

static ua_evidence recognise(const ua_importer *im)
{
    if (ua_import_has_section(im, "net_model.") && ua_import_has_section(im, "ema_model.") &&
        !ua_import_tells_of_diffusion(im))
        return (ua_evidence){UA_CERTAIN, "it has TorchCFM's net_model and ema_model"};
    if (ua_import_file_is_called(im, "*fm_cifar10_weights_step_*"))
        return (ua_evidence){UA_LIKELY, "it has the name of TorchCFM's released files"};
    return (ua_evidence){.strength = UA_POSSIBLE};
}

static ua_status describe(ua_importer *im, ua_error *error)
{
    const ua_known_unet known[] = {{0, UA_SHAPE(1, 2, 2, 2), {.size = 64}, 32, false}, {0}};
    UA_TRY(ua_detect_adm(im, (ua_unet_habits){.known = known}, NULL, error));
    UA_TRY(ua_import_flow(im, error));
    return ua_import_sampling(im, error, "solver=euler; steps=100");
}

const ua_family ua_torchcfm_family = {"atong01/conditional-flow-matching", 1U << UA_ADM, recognise,
                                      describe, "which a flow does not use"};
