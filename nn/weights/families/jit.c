/* JiT, which predicts clean pixels. Its trainer saves {model, model_ema1, model_ema2, args}, and
 * evaluates the first EMA. */
#include <inttypes.h>

#include "core/text.h"
#include "nn/weights/family.h"

static ua_evidence recognise(const ua_importer *im)
{
    if (ua_import_has_part(im, "x_embedder.proj1."))
        return (ua_evidence){UA_CERTAIN, "it has JiT's bottleneck"};
    return (ua_evidence){UA_RULED_OUT, "it has no bottleneck, x_embedder.proj1"};
}

/* They join JiT-B, L and H before these blocks. */
static ua_status describe_class_tokens(ua_importer *im, ua_error *error)
{
    static const int released[][2] = {{12, 4}, {24, 8}, {32, 10}};
    ua_shape positions;
    UA_TRY(ua_import_shape(im, "in_context_posemb", 3, &positions, error));
    int usual = -1;
    for (int i = 0; i < UA_COUNT(released); i++)
        if (ua_tensor_named(&im->network, "blocks.%d.attn.qkv.weight", released[i][0] - 1) &&
            !ua_tensor_named(&im->network, "blocks.%d.attn.qkv.weight", released[i][0]))
            usual = released[i][1];
    const double first = ua_saved_number(&im->source, "in_context_start", usual);
    if (first < 0 && !ua_import_given(im, "class_tokens_from"))
        return ua_fail(
            error, UA_ERROR_USAGE,
            "its shapes do not tell which block the class tokens join (in_context_start): "
            "pass --set model.class_tokens_from=N");
    if (!ua_saved_fact(&im->source, "in_context_start") && !ua_import_says(im, "model", "JiT-"))
        ua_import_guess(im, "class_tokens_from",
                        "that the class tokens join at block %d, as in the released network of "
                        "this depth; if not, give --set model.class_tokens_from=N",
                        usual);
    return ua_spec_set(&im->spec, error, "class_tokens=%" PRId64 "; class_tokens_from=%s",
                       positions.dim[1], ua_real_text(first < 0 ? 0 : first).text);
}

/* The trainer's arguments, or else what its README gives for JiT-B, and for JiT-H. */
static ua_status store_sampler(ua_importer *im, ua_error *error)
{
    const ua_saved_file *source = &im->source;
    const double steps = ua_saved_number(source, "num_sampling_steps", 50);
    const bool heun = !ua_import_says(im, "sampling_method", "euler") && steps > 1;
    UA_TRY(ua_import_sampling(im, error, "solver=%s; steps=%s", heun ? "heun" : "euler",
                              ua_real_text(steps).text));
    if (heun)
        UA_TRY(ua_import_sampling(im, error, "last_step=%s", ua_real_text(1 / steps).text));
    const double usual = ua_import_has_part(im, "blocks.12.") ? 2.2 : 2.9;
    return ua_import_guidance(im, ua_saved_number(source, "cfg", usual),
                              ua_saved_number(source, "interval_min", 0.1),
                              ua_saved_number(source, "interval_max", 1), 0, error);
}

static ua_status describe(ua_importer *im, ua_error *error)
{
    UA_TRY(ua_detect_dit(im, error));
    if (ua_import_has_part(im, "in_context_posemb"))
        UA_TRY(describe_class_tokens(im, error));
    const double noise =
        ua_saved_number(&im->source, "noise_scale", im->spec.shape.dim[1] == 512 ? 2 : 1);
    if (!ua_saved_fact(&im->source, "noise_scale"))
        ua_import_guess(im, "noise_scale",
                        "noise of standard deviation %g; if not, give --set model.noise_scale=X",
                        noise);
    UA_TRY(ua_spec_set(
        &im->spec, error, "rope=true; prediction=data; noise_scale=%s; min_denominator=%s",
        ua_real_text(noise).text, ua_real_text(ua_saved_number(&im->source, "t_eps", 0.05)).text));
    UA_TRY(ua_import_flow(im, error));
    return store_sampler(im, error);
}

const ua_family ua_jit_family = {"LTH14/JiT", 1U << UA_DIT, recognise, describe,
                                 "which JiT does not use"};
