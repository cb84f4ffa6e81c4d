/* Works out a network's architecture from the shapes of its tensors. Only a few are read here;
 * the importer then holds every tensor against the result. */
#include <inttypes.h>
#include <math.h>

#include "core/text.h"
#include "nn/weights/import.h"

int ua_state_dict_find(const ua_state_dict *dict, const char *format, ...)
{
    char tail[256], name[sizeof dict->prefix + sizeof tail];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(tail, sizeof tail, format, arguments);
    va_end(arguments);
    snprintf(name, sizeof name, "%s%s", dict->prefix, tail);
    return ua_torch_find(dict->file, name);
}

static ua_status shape_of(const ua_state_dict *dict, const char *name, int rank, ua_shape *shape,
                          ua_error *error)
{
    const int index = ua_state_dict_find(dict, "%s", name);
    if (index < 0)
        return ua_fail(error, UA_ERROR_INPUT, "there is no tensor %s%s", dict->prefix, name);
    *shape = ua_torch_tensor(dict->file, index)->shape;
    if (shape->rank != rank || ua_shape_count(*shape) < 1)
        return ua_fail(error, UA_ERROR_INPUT, "tensor %s%s is %s: expected %d axes, none empty",
                       dict->prefix, name, ua_shape_text(*shape).text, rank);
    return UA_OK;
}

static ua_status ask_for_heads(ua_error *error)
{
    return ua_fail(error, UA_ERROR_USAGE,
                   "its shapes do not tell the number of attention heads: pass --heads");
}

/* Upstream adds the null row only if labels were dropped in training, as they usually are. */
static ua_status count_classes(const ua_state_dict *dict, const ua_import_options *options,
                               const char *table, ua_model_spec *spec, ua_error *error)
{
    ua_shape shape;
    UA_TRY(shape_of(dict, table, 2, &shape, error));
    const int64_t rows = shape.dim[0];
    const char *dropout_text = ua_torch_scalar(dict->file, "args.label_dropout");
    double dropout = 1;
    const bool never_dropped =
        dropout_text && ua_parse_real(dropout_text, &dropout) && dropout == 0;
    spec->classes = options->classes > 0 ? options->classes : rows - (rows == 1 || !never_dropped);
    spec->null_label = rows > spec->classes;
    if (rows != spec->classes + spec->null_label)
        return ua_fail(error, UA_ERROR_INPUT,
                       "tensor %s%s has %" PRId64 " rows, which does not fit --classes %" PRId64,
                       dict->prefix, table, rows, spec->classes);
    return UA_OK;
}

/* DiT-S, B, L and XL. */
static int64_t usual_heads(int64_t width)
{
    return width == 384 ? 6 : width == 768 ? 12 : width == 1024 || width == 1152 ? 16 : 0;
}

static ua_status detect_dit(const ua_state_dict *dict, const ua_import_options *options,
                            ua_model_spec *spec, ua_error *error)
{
    ua_shape patches, positions, hidden, last;
    UA_TRY(shape_of(dict, "x_embedder.proj.weight", 4, &patches, error));
    UA_TRY(shape_of(dict, "pos_embed", 3, &positions, error));
    UA_TRY(shape_of(dict, "blocks.0.mlp.fc1.weight", 2, &hidden, error));
    UA_TRY(shape_of(dict, "final_layer.linear.weight", 2, &last, error));
    *spec = ua_spec_default(UA_DIT);
    const int64_t width = patches.dim[0], patch = patches.dim[2];
    const int64_t side = llround(sqrt((double)positions.dim[1])) * patch;
    spec->shape = UA_SHAPE(patches.dim[1], side, side);
    spec->flow.reverse_time = options->from == UA_FROM_LFM;
    spec->sigma =
        options->from == UA_FROM_LFM && last.dim[0] == 2 * ua_shape_count(ua_shape_item(patches));
    int64_t depth = 1;
    while (ua_state_dict_find(dict, "blocks.%" PRId64 ".attn.qkv.weight", depth) >= 0)
        depth++;
    UA_TRY(count_classes(dict, options, "y_embedder.embedding_table.weight", spec, error));
    if (options->head_size > 0 && width % options->head_size != 0)
        return ua_fail(error, UA_ERROR_INPUT,
                       "--head-size %" PRId64 " does not divide its width of %" PRId64,
                       options->head_size, width);
    const int64_t heads = options->heads > 0       ? options->heads
                          : options->head_size > 0 ? width / options->head_size
                                                   : usual_heads(width);
    if (heads <= 0)
        return ask_for_heads(error);
    return ua_spec_set(spec, error,
                       "width=%" PRId64 "; depth=%" PRId64 "; heads=%" PRId64 "; patch=%" PRId64
                       "; mlp_width=%" PRId64,
                       width, depth, heads, patch, hidden.dim[0] == 4 * width ? 0 : hidden.dim[0]);
}

static bool has_layer(const ua_state_dict *dict, const char *blocks, int64_t block, int place,
                      const char *layer)
{
    return ua_state_dict_find(dict, "%s.%" PRId64 ".%d.%s.weight", blocks, block, place, layer) >=
           0;
}

/* There are depth + 1 output blocks a level. The first level's end is marked by its upsampling,
 * if that has weights; else by the gap that pooling leaves among the input blocks. */
static ua_status detect_levels(const ua_state_dict *dict, int64_t width, ua_shape *multipliers,
                               ua_model_spec *spec, ua_error *error)
{
    const char *resample = "pool";
    int64_t blocks = 0, depth = 0;
    while (has_layer(dict, "output_blocks", blocks, 0, "in_layers.2"))
        blocks++;
    for (int64_t i = blocks - 1; i > 0; i--)
        for (int place = 1; place <= 2; place++)
            if (has_layer(dict, "output_blocks", i, place, "in_layers.2")) {
                resample = "block";
                depth = i;
            }
    if (depth == 0)
        while (has_layer(dict, "input_blocks", depth + 1, 0, "in_layers.2"))
            depth++;
    if (has_layer(dict, "input_blocks", depth + 1, 0, "op"))
        resample = "conv";
    const int64_t levels = ua_ceil_div(blocks, depth + 1);
    if (depth == 0 || levels < 1 || levels > UA_MAX_RANK)
        return ua_fail(error, UA_ERROR_INPUT,
                       "the tensors under %sinput_blocks and output_blocks do not make a UNet of 1 "
                       "to %d levels",
                       dict->prefix, UA_MAX_RANK);
    ua_shape attention = {0};
    multipliers->rank = (int)levels;
    for (int level = 0; level < levels; level++) {
        const int64_t first = 1 + level * (depth + 1);
        char name[64];
        ua_shape conv;
        snprintf(name, sizeof name, "input_blocks.%" PRId64 ".0.in_layers.2.weight", first);
        UA_TRY(shape_of(dict, name, 4, &conv, error));
        multipliers->dim[level] = ua_imax(conv.dim[0] / width, 1);
        if (has_layer(dict, "input_blocks", first, 1, "qkv"))
            attention.dim[attention.rank++] = 1 << level;
    }
    return ua_spec_set(
        spec, error,
        "width=%" PRId64 "; depth=%" PRId64 "; multipliers=%s; attention=%s; resample=%s", width,
        depth, ua_shape_text(*multipliers).text, ua_shape_text(attention).text, resample);
}

static ua_status detect_adm(const ua_state_dict *dict, const ua_import_options *options,
                            ua_model_spec *spec, ua_error *error)
{
    ua_shape time, stem, film, last, multipliers;
    UA_TRY(shape_of(dict, "time_embed.0.weight", 2, &time, error));
    UA_TRY(shape_of(dict, "input_blocks.0.0.weight", 4, &stem, error));
    UA_TRY(shape_of(dict, "input_blocks.1.0.emb_layers.1.weight", 2, &film, error));
    UA_TRY(shape_of(dict, "out.2.weight", 4, &last, error));
    *spec = ua_spec_default(UA_ADM);
    const int64_t width = time.dim[1];
    spec->shape = UA_SHAPE(stem.dim[1], options->size, options->size);
    spec->sigma = last.dim[0] == 2 * stem.dim[1];
    UA_TRY(detect_levels(dict, width, &multipliers, spec, error));
    if (options->classes > 0 || ua_state_dict_find(dict, "label_emb.weight") >= 0)
        UA_TRY(count_classes(dict, options, "label_emb.weight", spec, error));

    const bool cifar = width == 128 && ua_shape_equal(multipliers, UA_SHAPE(2, 2, 2));
    const bool imagenet = width == 192 && ua_shape_equal(multipliers, UA_SHAPE(1, 2, 3, 4));
    if (cifar && options->size == 0)
        spec->shape.dim[1] = spec->shape.dim[2] = 32;
    const bool known = options->heads > 0 || options->head_size > 0 || cifar;
    if (!known && !imagenet)
        return ask_for_heads(error);
    return ua_spec_set(spec, error, "heads=%" PRId64 "; head_size=%" PRId64 "; scale_shift=%s",
                       ua_imax(options->heads, 1), known ? options->head_size : 64,
                       film.dim[0] != stem.dim[0] ? "true" : "false");
}

ua_status ua_detect_spec(const ua_state_dict *dict, const ua_import_options *options,
                         ua_model_spec *spec, ua_error *error)
{
    UA_TRY((options->from == UA_FROM_ADM ? detect_adm : detect_dit)(dict, options, spec, error));
    /* Through text, so that the sizes meet the limits that a model's file is held to. */
    ua_settings settings = {0};
    ua_status status = ua_spec_write(spec, &settings, error);
    if (status == UA_OK)
        status = ua_spec_read(&settings, spec, error);
    ua_settings_release(&settings);
    return status;
}
