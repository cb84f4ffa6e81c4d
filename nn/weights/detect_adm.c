/* Works out an ADM UNet's architecture from the shapes of its tensors. Only a few are read here;
 * the importer then holds every tensor against the result. */
#include <inttypes.h>

#include "core/text.h"
#include "nn/weights/family.h"

static bool has_layer(const ua_importer *im, const char *blocks, int64_t block, int place,
                      const char *layer)
{
    return ua_tensor_named(&im->network, "%s.%" PRId64 ".%d.%s.weight", blocks, block, place,
                           layer) != NULL;
}

/* There are depth + 1 output blocks a level. The first level's end is marked by its upsampling,
 * if that has weights; else by the gap that pooling leaves among the input blocks. */
static ua_status detect_levels(const ua_importer *im, int64_t width, ua_shape *multipliers,
                               ua_model_spec *spec, ua_error *error)
{
    const char *resample = "pool";
    int64_t blocks = 0, depth = 0;
    while (has_layer(im, "output_blocks", blocks, 0, "in_layers.2"))
        blocks++;
    for (int64_t i = blocks - 1; i > 0; i--)
        for (int place = 1; place <= 2; place++)
            if (has_layer(im, "output_blocks", i, place, "in_layers.2")) {
                resample = "block";
                depth = i;
            }
    if (depth == 0)
        while (has_layer(im, "input_blocks", depth + 1, 0, "in_layers.2"))
            depth++;
    if (has_layer(im, "input_blocks", depth + 1, 0, "op"))
        resample = "conv";
    const int64_t levels = ua_ceil_div(blocks, depth + 1);
    if (depth == 0 || levels < 1 || levels > UA_MAX_RANK)
        return ua_fail(error, UA_ERROR_INPUT,
                       "the tensors under %sinput_blocks and output_blocks do not make a UNet of 1 "
                       "to %d levels",
                       im->network.prefix, UA_MAX_RANK);
    ua_shape attention = {0};
    multipliers->rank = (int)levels;
    for (int level = 0; level < levels; level++) {
        const int64_t first = 1 + level * (depth + 1);
        char name[64];
        ua_shape conv;
        snprintf(name, sizeof name, "input_blocks.%" PRId64 ".0.in_layers.2.weight", first);
        UA_TRY(ua_import_shape(im, name, 4, &conv, error));
        multipliers->dim[level] = ua_imax(conv.dim[0] / width, 1);
        if (has_layer(im, "input_blocks", first, 1, "qkv"))
            attention.dim[attention.rank++] = 1 << level;
    }
    return ua_spec_set(
        spec, error,
        "width=%" PRId64 "; depth=%" PRId64 "; multipliers=%s; attention=%s; resample=%s", width,
        depth, ua_shape_text(*multipliers).text, ua_shape_text(attention).text, resample);
}

/* With one head, both orders of qkv's rows are the same. */
static ua_status detect_attention(ua_importer *im, ua_heads usual, bool new_order, ua_error *error)
{
    ua_heads heads;
    UA_TRY(ua_import_heads(im, ua_import_told_heads(im), usual, &heads, error));
    UA_TRY(ua_spec_set(&im->spec, error, "heads=%" PRId64 "; head_size=%" PRId64,
                       ua_imax(heads.count, 1), heads.size));
    const double rising = ua_saved_number(&im->source, "num_heads_upsample num_head_upsample", 0);
    const bool rising_differs = heads.size == 0 && rising > 0 && rising != (double)heads.count;
    if (rising_differs)
        UA_TRY(ua_spec_set(&im->spec, error, "up_heads=%s", ua_real_text(rising).text));
    if (heads.count == 1 && !rising_differs && !ua_import_given(im, "up_heads"))
        return UA_OK;

    const double told = ua_saved_number(&im->source, "use_new_attention_order", -1);
    if (told >= 0)
        new_order = told > 0;
    else
        ua_import_guess(im, "attention_order",
                        "the %s attention order, which shapes cannot tell; if it was trained with "
                        "use_new_attention_order=%s, give --set model.attention_order=%s",
                        new_order ? "new" : "old", new_order ? "False" : "True",
                        new_order ? "old" : "new");
    return ua_spec_set(&im->spec, error, "attention_order=%s", new_order ? "new" : "old");
}

/* A latent model's arguments may give the size of the pixels, and the VAE's factor f. */
static int64_t told_size(const ua_importer *im, int levels)
{
    const double size =
        ua_saved_number(&im->source, "image_size", 0) / ua_saved_number(&im->source, "f", 1);
    const bool fits = size >= 1 && size <= 1 << 14 && (int64_t)size % (1 << (levels - 1)) == 0;
    return fits ? (int64_t)size : 0;
}

ua_status ua_detect_adm(ua_importer *im, ua_unet_habits habits, const ua_known_unet **matched,
                        ua_error *error)
{
    ua_shape time, stem, film, last, multipliers;
    UA_TRY(ua_import_shape(im, "time_embed.0.weight", 2, &time, error));
    UA_TRY(ua_import_shape(im, "input_blocks.0.0.weight", 4, &stem, error));
    UA_TRY(ua_import_shape(im, "input_blocks.1.0.emb_layers.1.weight", 2, &film, error));
    UA_TRY(ua_import_shape(im, "out.2.weight", 4, &last, error));
    if (ua_import_has_part(im, "middle_block.1.transformer_blocks."))
        return ua_fail(
            error, UA_ERROR_INPUT,
            "its UNet has cross-attention (use_spatial_transformer), which uaflow lacks");
    ua_model_spec *spec = &im->spec;
    *spec = ua_spec_default(UA_ADM);
    im->doubled = last.dim[0] == 2 * stem.dim[1];
    UA_TRY(detect_levels(im, time.dim[1], &multipliers, spec, error));
    UA_TRY(
        ua_spec_set(spec, error, "scale_shift=%s", film.dim[0] != stem.dim[0] ? "true" : "false"));
    if (im->options.classes > 0 || ua_import_has_part(im, "label_emb.weight"))
        UA_TRY(ua_import_classes(im, "label_emb.weight", habits.null_row, error));

    const ua_known_unet *known = habits.known;
    while (known->multipliers.rank > 0 && (!ua_shape_equal(known->multipliers, multipliers) ||
                                           (known->width > 0 && known->width != time.dim[1])))
        known++;
    const bool is_known = known->multipliers.rank > 0;
    if (matched)
        *matched = is_known ? known : NULL;
    const int64_t told = told_size(im, multipliers.rank);
    const int64_t size = im->options.size > 0 ? im->options.size : told > 0 ? told : known->size;
    spec->shape = UA_SHAPE(stem.dim[1], size, size);
    return detect_attention(im, known->heads, is_known ? known->new_order : habits.new_order,
                            error);
}
