/* guided-diffusion: the ADM UNet, which predicts DDPM's noise. improved-diffusion and LDM have the
 * same names. OpenAI's trainers save bare state dicts, model010000.pt and ema_0.9999_010000.pt. */
#include "nn/weights/family.h"

static ua_evidence recognise(const ua_importer *im)
{
    static const char *const names[] = {"ema_0.9*_[0-9]*.pt",
                                        "model[0-9][0-9][0-9][0-9][0-9][0-9]*.pt",
                                        "[0-9]*x*_diffusion*.pt", "lsun_*.pt"};
    if (ua_import_tells_of_diffusion(im))
        return (ua_evidence){UA_CERTAIN, "it tells of a noise schedule"};
    for (int i = 0; i < UA_COUNT(names); i++)
        if (ua_import_file_is_called(im, names[i]))
            return (ua_evidence){UA_LIKELY, "guided-diffusion names its files so"};
    return (ua_evidence){.strength = UA_POSSIBLE};
}

static ua_status describe(ua_importer *im, ua_error *error)
{
    const ua_known_unet known[] = {
        {192, UA_SHAPE(1, 2, 3, 4), {.size = 64}, 64, true}, /* the only one with cosine betas */
        {256, UA_SHAPE(1, 1, 2, 3, 4), {.count = 4}, 128, false},
        {256, UA_SHAPE(1, 1, 2, 2, 4, 4), {.size = 64}, 256, false},
        {0},
    };
    /* Those resample by residual blocks, as improved-diffusion's of the same sizes do not. */
    const bool by_convolution = ua_import_has_part(im, "input_blocks.3.0.op.") ||
                                ua_import_has_part(im, "input_blocks.4.0.op.");
    const ua_known_unet *matched;
    UA_TRY(ua_detect_adm(
        im, (ua_unet_habits){.known = by_convolution ? &known[UA_COUNT(known) - 1] : known},
        &matched, error));
    if (im->spec.shape.dim[0] == 6 && !im->doubled)
        return ua_fail(error, UA_ERROR_INPUT,
                       "its 6 input channels make it an upsampler, which uaflow cannot run");
    return ua_import_diffusion(im, matched == &known[0] ? "cosine" : "linear", error);
}

const ua_family ua_guided_diffusion_family = {"openai/guided-diffusion", 1U << UA_ADM, recognise,
                                              describe, "DDPM's learned variance"};
