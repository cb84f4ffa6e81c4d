/* flow_matching's image example: the ADM UNet with the new attention order, and a null label. Its
 * trainer saves {model, args}, and args.json beside it. With an EMA, `model` is that wrapper. */
#include "nn/weights/family.h"

static ua_evidence recognise(const ua_importer *im)
{
    if (ua_saved_fact(&im->source, "edm_schedule skewed_timesteps"))
        return (ua_evidence){UA_CERTAIN, "its arguments are those of flow_matching's trainer"};
    if (ua_import_has_section(im, "model.num_updates") &&
        ua_import_has_section(im, "model.shadow_params."))
        return (ua_evidence){UA_LIKELY, "it has flow_matching's EMA"};
    return (ua_evidence){.strength = UA_POSSIBLE};
}

static ua_status describe(ua_importer *im, ua_error *error)
{
    const ua_known_unet known[] = {
        {128, UA_SHAPE(2, 2, 2), {.count = 1}, 32, true},   /* CIFAR-10 */
        {192, UA_SHAPE(1, 2, 3, 4), {.size = 64}, 0, true}, /* ImageNet */
        {0},
    };
    UA_TRY(ua_detect_adm(im, (ua_unet_habits){.known = known, .new_order = true, .null_row = true},
                         NULL, error));
    im->spec.sigma = im->doubled;
    if (ua_saved_number(&im->source, "edm_schedule", 0) != 0)
        UA_TRY(ua_import_sampling(im, error, "grid=edm"));
    return ua_import_flow(im, error);
}

const ua_family ua_flow_matching_family = {"facebookresearch/flow_matching", 1U << UA_ADM,
                                           recognise, describe, "as asked"};
