/* Works out a DiT's architecture from the shapes of its tensors. Only a few are read here; the
 * importer then holds every tensor against the result. */
#include <inttypes.h>
#include <math.h>
#include <string.h>

#include "nn/weights/family.h"

/* One axis of a tensor, or 0 if there is no such tensor or axis. */
static int64_t size_of(const ua_importer *im, const char *name, int axis)
{
    const ua_network_tensor *saved = ua_tensor_named(&im->network, "%s", name);
    return saved && axis < saved->tensor->shape.rank ? saved->tensor->shape.dim[axis] : 0;
}

bool ua_dit_is_doubled(const ua_importer *im)
{
    const ua_shape patches = ua_tensor_named(&im->network, "%s", im->network.anchor)->tensor->shape;
    return patches.rank == 4 && size_of(im, "final_layer.linear.weight", 0) ==
                                    2 * ua_shape_count(ua_shape_item(patches));
}

/* The released sizes are S, B, L and XL, then JiT's H and LightningDiT's 1p0B and 1p6B. A trainer
 * that names its model, as in "SiT-B/2", has no others. */
static ua_status detect_heads(ua_importer *im, int64_t width, ua_error *error)
{
    static const int64_t released[][2] = {{384, 6},   {768, 12},  {1024, 16}, {1152, 16},
                                          {1280, 16}, {1536, 24}, {1792, 28}};
    ua_heads usual = {0}, told = {0}, heads;
    for (int i = 0; i < UA_COUNT(released); i++)
        usual.count = released[i][0] == width ? released[i][1] : usual.count;
    const int64_t size = ua_imax(size_of(im, "blocks.0.attn.q_norm.weight", 0),
                                 size_of(im, "feat_rope.freqs_cos", 1));
    const char *name = ua_saved_fact(&im->source, "model_type model");
    if (size > 0)
        told.count = width / size;
    else if (!ua_saved_fact(&im->source, "use_origin_adm")) /* LFM's num_heads is its UNet's */
        told = ua_import_told_heads(im);
    if (told.count == 0 && told.size == 0 && name && strstr(name, "iT-"))
        told = usual;
    UA_TRY(ua_import_heads(im, told, usual, &heads, error));
    if (heads.size > 0 && width % heads.size != 0)
        return ua_fail(error, UA_ERROR_INPUT,
                       "--head-size %" PRId64 " does not divide its width of %" PRId64, heads.size,
                       width);
    return ua_spec_set(&im->spec, error, "heads=%" PRId64,
                       heads.size > 0 ? width / heads.size : heads.count);
}

/* What LightningDiT and JiT added to the block. */
static ua_status detect_block(ua_importer *im, int64_t width, ua_error *error)
{
    ua_model_spec *spec = &im->spec;
    const bool swiglu = ua_import_has_part(im, "blocks.0.mlp.w12.");
    ua_shape up;
    UA_TRY(ua_import_shape(im, swiglu ? "blocks.0.mlp.w12.weight" : "blocks.0.mlp.fc1.weight", 2,
                           &up, error));
    const int64_t hidden = up.dim[0] / (1 + swiglu), usual = swiglu ? 8 * width / 3 : 4 * width;
    UA_TRY(ua_spec_set(spec, error, "mlp_width=%" PRId64, hidden == usual ? 0 : hidden));
    const struct {
        bool found;
        const char *key;
    } options[] = {
        {swiglu, "mlp=swiglu"},
        {ua_import_has_part(im, "blocks.0.norm1.weight") &&
             !ua_import_has_part(im, "blocks.0.norm1.bias"),
         "norm=rms"},
        {ua_import_has_part(im, "blocks.0.attn.q_norm."), "qk_norm=true"},
        {ua_import_has_part(im, "feat_rope.") || ua_saved_number(&im->source, "use_rope", 0) != 0,
         "rope=true"},
        {size_of(im, "blocks.0.adaLN_modulation.1.weight", 0) == 4 * width, "adaln_shift=false"},
    };
    for (int i = 0; i < UA_COUNT(options); i++)
        if (options[i].found)
            UA_TRY(ua_spec_set(spec, error, "%s", options[i].key));
    return UA_OK;
}

ua_status ua_detect_dit(ua_importer *im, ua_error *error)
{
    ua_shape patches, positions, last;
    UA_TRY(ua_import_shape(im, im->network.anchor, 4, &patches, error));
    UA_TRY(ua_import_shape(im, "pos_embed", 3, &positions, error));
    UA_TRY(ua_import_shape(im, "final_layer.linear.weight", 2, &last, error));
    if (im->options.size > 0)
        return ua_fail(error, UA_ERROR_USAGE, "--size is for a UNet; a DiT knows its size");
    const int64_t widened = size_of(im, "x_embedder.proj2.weight", 0);
    const int64_t width = widened > 0 ? widened : patches.dim[0], patch = patches.dim[2];
    const int64_t side = llround(sqrt((double)positions.dim[1])) * patch;
    int64_t depth = 1;
    while (ua_tensor_named(&im->network, "blocks.%" PRId64 ".attn.qkv.weight", depth))
        depth++;
    im->doubled = ua_dit_is_doubled(im);
    im->spec = ua_spec_default(UA_DIT);
    im->spec.shape = UA_SHAPE(patches.dim[1], side, side);
    UA_TRY(ua_spec_set(&im->spec, error, "width=%" PRId64 "; depth=%" PRId64 "; patch=%" PRId64,
                       width, depth, patch));
    if (widened > 0)
        UA_TRY(ua_spec_set(&im->spec, error, "bottleneck=%" PRId64, patches.dim[0]));
    UA_TRY(detect_block(im, width, error));
    UA_TRY(ua_import_classes(im, "y_embedder.embedding_table.weight", true, error));
    return detect_heads(im, width, error);
}
