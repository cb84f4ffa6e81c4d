/* SiT: a DiT on any of three paths, in forward time. Its trainer saves {model, ema, opt, args}, and
 * its released file is a bare state dict. */
#include "core/progress.h"
#include "nn/weights/family.h"

static ua_evidence recognise(const ua_importer *im)
{
    if (ua_saved_fact(&im->source, "path_type"))
        return (ua_evidence){UA_CERTAIN, "its arguments have SiT's path_type"};
    if (ua_import_says(im, "model", "SiT-"))
        return (ua_evidence){UA_LIKELY, "its arguments name a SiT"};
    if (ua_import_file_is_called(im, "SiT-XL-2-*") && ua_dit_is_doubled(im))
        return (ua_evidence){UA_LIKELY, "it has the name of SiT's released file"};
    return (ua_evidence){.strength = UA_POSSIBLE};
}

static ua_status describe(ua_importer *im, ua_error *error)
{
    UA_TRY(ua_detect_dit(im, error));
    if (!ua_saved_fact(&im->source, "path_type"))
        ua_import_guess(
            im, "path",
            "a velocity on the linear path, in forward time; for SiT's others, give --set "
            "model.path and model.prediction. %s",
            im->doubled ? "The original DiT (--from dit) has the same shapes"
                        : "LFM and REPA (--from lfm, repa) have the same shapes");
    ua_log(im->log, "SiT's published sampler is --solver sde --steps 250 --last-step 0.04, with "
                    "--cfg 0.5 --guidance-channels 3");
    return ua_import_flow(im, error);
}

const ua_family ua_sit_family = {"willisma/SiT", 1U << UA_DIT, recognise, describe,
                                 "which SiT does not use"};
