/* The original DiT, which predicts DDPM's noise. Its trainer saves {model, ema, opt, args}, and its
 * released files are bare state dicts. */
#include "nn/weights/family.h"

static ua_evidence recognise(const ua_importer *im)
{
    if (ua_import_tells_of_diffusion(im))
        return (ua_evidence){UA_CERTAIN, "it tells of a noise schedule"};
    if (ua_import_says(im, "model", "DiT-"))
        return (ua_evidence){ua_dit_is_doubled(im) ? UA_CERTAIN : UA_LIKELY,
                             "its arguments name a DiT, and no flow's path"};
    if (ua_import_file_is_called(im, "DiT-XL-2-*") && ua_dit_is_doubled(im))
        return (ua_evidence){UA_LIKELY, "it has the name of DiT's released file"};
    return (ua_evidence){.strength = UA_POSSIBLE};
}

static ua_status describe(ua_importer *im, ua_error *error)
{
    UA_TRY(ua_detect_dit(im, error));
    UA_TRY(ua_import_diffusion(im, NULL, error));
    return ua_import_guidance(im, 1.5, 0, 1, 3, error);
}

const ua_family ua_dit_family = {"facebookresearch/DiT", 1U << UA_DIT, recognise, describe,
                                 "DDPM's learned variance"};
