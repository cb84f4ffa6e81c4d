/* REPA and REPA-E: SiT's network with the data at t = 0, and projectors for an added loss. Their
 * trainers save {model, ema, opt, args}, and args.json one folder up. */
#include <stdlib.h>
#include <string.h>

#include "core/progress.h"
#include "core/text.h"
#include "nn/weights/family.h"

#define DECODER "decoder_blocks."

static ua_evidence recognise(const ua_importer *im)
{
    const char *path = ua_saved_fact(&im->source, "path_type");
    if (path && path[0] < 'a') /* "Linear" is SiT's transport, whose time runs forwards */
        return (ua_evidence){.strength = UA_POSSIBLE};
    if (ua_saved_fact(&im->source, "enc_type proj_coeff") ||
        (path && ua_import_says(im, "prediction", "v") && !ua_import_says(im, "prediction", "ve")))
        return (ua_evidence){UA_CERTAIN, "its arguments are those of REPA's trainer"};
    if (ua_dit_is_doubled(im))
        return (ua_evidence){UA_RULED_OUT, "REPA's output has no second half"};
    /* Other projects have borrowed the projectors, and kept their own direction of time. */
    const bool is_borrower = ua_import_tells_of_diffusion(im) ||
                             ua_import_has_part(im, "feat_rope.") ||
                             ua_import_has_part(im, "blocks.0.mlp.w12.");
    if (ua_import_has_part(im, "projectors.") || ua_import_has_part(im, DECODER))
        return (ua_evidence){is_borrower ? UA_POSSIBLE : UA_CERTAIN, "it has REPA's projectors"};
    return (ua_evidence){.strength = UA_POSSIBLE};
}

/* In older files, the blocks after the projectors' input are numbered afresh. */
static ua_status join_blocks(ua_importer *im, ua_error *error)
{
    long first = 0;
    while (ua_tensor_named(&im->network, "blocks.%ld.attn.qkv.weight", first))
        first++;
    for (ua_network_tensor *t = im->network.tensors; t < im->network.tensors + im->network.count;
         t++) {
        char *rest;
        if (!ua_starts_with(t->name, DECODER))
            continue;
        const long block = strtol(t->name + strlen(DECODER), &rest, 10);
        if (block >= 0 && block < 1 << 16)
            t->name = ua_arena_printf(&im->source.arena, "blocks.%ld%s", first + block, rest);
        if (!t->name)
            return ua_fail_memory(error, "a name");
    }
    return UA_OK;
}

/* REPA-E's batch norm acts on the latents before any noise is added, so it is no layer of the
 * velocity. Its sampler undoes it without the norm's epsilon. */
static ua_status take_batch_norm(ua_importer *im, ua_error *error)
{
    ua_network_tensor *mean = ua_tensor_named(&im->network, "bn.running_mean");
    ua_network_tensor *variance = ua_tensor_named(&im->network, "bn.running_var");
    if (!mean || !variance)
        return UA_OK;
    mean->is_spent = variance->is_spent = true;
    ua_log(im->log, "stored REPA-E's bn as the latents' statistics; decode with the VAE that was "
                    "tuned with it");
    return ua_import_latents(im, mean->tensor, variance->tensor, true, error);
}

static ua_status describe(ua_importer *im, ua_error *error)
{
    UA_TRY(join_blocks(im, error));
    UA_TRY(ua_detect_dit(im, error));
    UA_TRY(take_batch_norm(im, error));
    im->spec.flow.reverse_time = true;
    if (!ua_saved_fact(&im->source, "path_type"))
        ua_import_guess(im, "path",
                        "REPA's linear path; for its cosine path, give --set model.path=gvp");
    UA_TRY(ua_import_flow(im, error));
    UA_TRY(ua_import_sampling(im, error, "solver=sde; steps=250; last_step=0.04"));
    return ua_import_guidance(im, 1.8, 0.3, 1, 0, error);
}

const ua_family ua_repa_family = {"sihyun-yu/REPA", 1U << UA_DIT, recognise, describe,
                                  "which REPA does not use"};
