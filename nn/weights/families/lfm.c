/* LFM: a DiT or guided-diffusion's UNet, with the data at t = 0. Its trainer saves bare state
 * dicts, and {model_dict, args, optimizer}, where the optimiser holds the EMA. */
#include "nn/weights/family.h"

static ua_evidence recognise(const ua_importer *im)
{
    if (ua_saved_fact(&im->source, "use_origin_adm"))
        return (ua_evidence){UA_CERTAIN, "its arguments are those of LFM's trainer"};
    if (ua_import_has_section(im, "model_dict."))
        return (ua_evidence){UA_LIKELY, "its weights are under model_dict"};
    return (ua_evidence){.strength = UA_POSSIBLE};
}

static ua_status describe(ua_importer *im, ua_error *error)
{
    static const ua_known_unet none[] = {{0}};
    UA_TRY(im->network.kind == UA_DIT
               ? ua_detect_dit(im, error)
               : ua_detect_adm(im, (ua_unet_habits){.known = none}, NULL, error));
    im->spec.flow.reverse_time = true;
    im->spec.sigma = im->doubled;
    return ua_import_flow(im, error);
}

const ua_family ua_lfm_family = {"VinAIResearch/LFM", 1U << UA_DIT | 1U << UA_ADM, recognise,
                                 describe, "as asked"};
