/* Two vision transformers under the parameter names of Hugging Face's files: CLIP's image tower
 * (Radford et al., 2021) and DINOv2 (Oquab et al., 2023). Their features are the first token's. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "nn/layers.h"
#include "nn/pretrained/towers.h"

enum { RGB = 3, HEAD_SIZE = 64, MAX_DEPTH = 128, MAX_SIDE = 2048 };

#define DINOV2_POSITIONS "embeddings.position_embeddings"

const ua_vit ua_clip_b32 = {224, 32, 12, 768, 3072, 12, 512, 1e-5, UA_VIT_QUICK_GELU};
const ua_vit ua_dinov2_s14 = {224, 14, 12, 384, 1536, 6, 0, 1e-6, UA_VIT_GELU};

/* What a block's attention and its MLP call their layers. Only DINOv2 has the gains. */
typedef struct {
    const char *norm, *in, *out, *gain;
} branch_names;
typedef struct {
    const char *patches, *blocks;
    branch_names attention, mlp;
} layer_names;

static const layer_names clip_names = {
    "embeddings.patch_embedding",
    "encoder.layers",
    {"layer_norm1", "self_attn.{q,k,v}_proj", "self_attn.out_proj", NULL},
    {"layer_norm2", "mlp.fc1", "mlp.fc2", NULL},
};
static const layer_names dinov2_names = {
    "embeddings.patch_embeddings.projection",
    "encoder.layer",
    {"norm1", "attention.attention.{query,key,value}", "attention.output.dense",
     "layer_scale1.lambda1"},
    {"norm2", "mlp.fc1", "mlp.fc2", "layer_scale2.lambda1"},
};

static ua_tensor stored(ua_graph *g, const char *name, ua_shape shape)
{
    return ua_parameter(g, name, shape, (ua_init){0});
}

static int64_t token_count(const ua_vit *v)
{
    return 1 + (v->side / v->patch) * (v->side / v->patch);
}

/* x [B, side, side, 3] -> [B, T, D]: the `first` token, then each patch's. */
static ua_tensor tokens_of(ua_graph *g, const ua_vit *v, const char *layer, bool has_bias,
                           ua_tensor first, ua_tensor x)
{
    const int64_t batch = ua_shape_of(x).dim[0], p = v->patch, grid = v->side / p;
    x = ua_permute(g, x, UA_SHAPE(batch, grid, p, grid, p, RGB), (int[]){0, 1, 3, 5, 2, 4},
                   UA_SHAPE(batch, grid * grid, RGB * p * p));
    const char *outer = ua_enter(g, "%s", layer);
    ua_tensor weights = stored(g, "weight", UA_SHAPE(v->width, RGB, p, p));
    x = ua_linear(g, x, weights, has_bias ? stored(g, "bias", UA_SHAPE(v->width)) : NULL);
    g->scope = outer;
    first = ua_repeat_rows(g, first, UA_SHAPE(batch, 1, v->width));
    return ua_concat(g, (ua_tensor[]){first, x}, 2, 1);
}

static ua_tensor norm(ua_graph *g, const ua_vit *v, const char *name, ua_tensor x)
{
    return ua_layer_norm_layer(g, name, x, (float)v->eps);
}

static ua_tensor open_branch(ua_graph *g, const ua_vit *v, branch_names names, ua_tensor x,
                             int64_t width)
{
    return ua_dense(g, names.in, norm(g, v, names.norm, x), width, UA_START_ZERO);
}

/* x + gain out(h) */
static ua_tensor close_branch(ua_graph *g, branch_names names, ua_tensor x, ua_tensor h)
{
    h = ua_dense(g, names.out, h, ua_features(x), UA_START_ZERO);
    if (names.gain)
        h = ua_gate(g, h, stored(g, names.gain, UA_SHAPE(ua_features(x))));
    return ua_add(g, x, h);
}

/* x [B, T, D] through all blocks; then its first token [B, D]. */
static ua_tensor transform(ua_graph *g, const ua_vit *v, const layer_names *names, ua_tensor x)
{
    const ua_activation gelu = v->activation == UA_VIT_GELU ? UA_ACT_GELU_ERF : UA_ACT_GELU_QUICK;
    for (int i = 0; i < v->depth; i++) {
        const char *outer = ua_enter(g, "%s.%d", names->blocks, i);
        ua_tensor h = open_branch(g, v, names->attention, x, 3 * v->width);
        x = close_branch(g, names->attention, x, ua_attention(g, h, v->heads));
        h = open_branch(g, v, names->mlp, x, v->hidden);
        x = close_branch(g, names->mlp, x, ua_activation_of(g, h, gelu));
        g->scope = outer;
    }
    return ua_reshape(g, ua_slice(g, x, 1, 0, 1), UA_SHAPE(ua_shape_of(x).dim[0], v->width));
}

static ua_tensor build_clip(ua_graph *g, const void *spec, ua_tensor x)
{
    const ua_vit *v = spec;
    const char *outer = ua_enter(g, "vision_model");
    ua_tensor first = stored(g, "embeddings.class_embedding", UA_SHAPE(v->width));
    x = tokens_of(g, v, clip_names.patches, false, first, x);
    const ua_shape positions = UA_SHAPE(token_count(v), v->width);
    x = ua_add(g, x, stored(g, "embeddings.position_embedding.weight", positions));
    x = transform(g, v, &clip_names, norm(g, v, "pre_layrnorm", x)); /* spelt as released */
    x = norm(g, v, "post_layernorm", x);
    g->scope = outer;
    return ua_linear(g, x, stored(g, "visual_projection.weight", UA_SHAPE(v->projected, v->width)),
                     NULL);
}

static ua_tensor build_dinov2(ua_graph *g, const void *spec, ua_tensor x)
{
    const ua_vit *v = spec;
    ua_tensor first = stored(g, "embeddings.cls_token", UA_SHAPE(1, 1, v->width));
    x = tokens_of(g, v, dinov2_names.patches, true, first, x);
    x = ua_add(g, x, stored(g, DINOV2_POSITIONS, UA_SHAPE(1, token_count(v), v->width)));
    return norm(g, v, "layernorm", transform(g, v, &dinov2_names, x));
}

static int64_t grid_side(int64_t tokens)
{
    return ua_imax((int64_t)sqrt((double)(tokens - 1)), 1);
}

/* Keys's cubic with a = -3/4, as PyTorch has it: tap 0 to 3 of place `index` among `to`, in a line
 * of `from` whose ends repeat. Returns its weight. */
static double cubic_tap(int64_t index, int64_t to, int64_t from, int tap, int64_t *source)
{
    const double a = -0.75, centre = ((double)index + 0.5) * (double)from / (double)to - 0.5;
    const double place = floor(centre) - 1 + tap, d = fabs(centre - place);
    *source = ua_imin(ua_imax((int64_t)place, 0), from - 1);
    return d <= 1 ? ((a + 2) * d - (a + 3)) * d * d + 1 : a * (((d - 5) * d + 8) * d - 4);
}

/* [from, from, width] -> [to, to, width], which starts as zeros. */
static void resize_grid(const float *old, int64_t from, float *new, int64_t to, int64_t width)
{
    for (int64_t token = 0; token < to * to; token++)
        for (int tap = 0; tap < 16; tap++) {
            int64_t row, col;
            const float weight = (float)(cubic_tap(token / to, to, from, tap / 4, &row) *
                                         cubic_tap(token % to, to, from, tap % 4, &col));
            for (int64_t i = 0; i < width; i++)
                new[token * width + i] += weight *old[(row * from + col) * width + i];
        }
}

/* The stored positions are those of larger images. */
static ua_status read_dinov2(ua_release *release, const ua_param *param, float *values,
                             ua_error *error)
{
    if (strcmp(param->name, DINOV2_POSITIONS) != 0)
        return ua_release_read(release, param, values, error);
    const int64_t width = param->shape.dim[2], to = grid_side(param->shape.dim[1]);
    const int64_t from = grid_side(ua_release_size(release, 1, 2, DINOV2_POSITIONS));
    const ua_param whole = {param->name, .shape = UA_SHAPE(1, 1 + from * from, width)};
    float *old = malloc((size_t)ua_shape_count(whole.shape) * sizeof *old);
    if (!old)
        return ua_fail_memory(error, param->name);
    ua_status status = ua_release_read(release, &whole, old, error);
    if (status == UA_OK) {
        memset(values, 0, (size_t)ua_shape_count(param->shape) * sizeof *values);
        memcpy(values, old, (size_t)width * sizeof *values);
        resize_grid(old + width, from, values + width, to, width);
    }
    free(old);
    return status;
}

const ua_frozen_network ua_clip = {build_clip, ua_release_read,
                                   (const char *const[]){"text_", "logit_scale", NULL}};
const ua_frozen_network ua_dinov2 = {build_dinov2, read_dinov2,
                                     (const char *const[]){"embeddings.mask_token", NULL}};

static const ua_option config_option_table[] = {
    {"num_attention_heads", UA_OPTION_INT, offsetof(ua_vit, heads), .least = 1, .most = 1024},
    {"layer_norm_eps", UA_OPTION_REAL, offsetof(ua_vit, eps), .most = 1},
    {"hidden_act", UA_OPTION_CHOICE, offsetof(ua_vit, activation),
     .choices = (const char *const[]){"gelu", "quick_gelu", NULL}},
    {0},
};

static ua_status examine(const ua_release *release, const char *scope, const layer_names *names,
                         ua_vit *v, ua_error *error)
{
    char blocks[64];
    snprintf(blocks, sizeof blocks, "%s%s.", scope, names->blocks);
    v->width = ua_release_size(release, 0, v->width, "%s%s.weight", scope, names->patches);
    v->patch = ua_release_size(release, 2, v->patch, "%s%s.weight", scope, names->patches);
    v->depth = ua_imax(ua_release_count(release, blocks, ".mlp.fc1.weight", MAX_DEPTH), 1);
    v->hidden = ua_release_size(release, 0, v->hidden, "%s0.mlp.fc1.weight", blocks);
    v->heads = ua_imax(v->width / HEAD_SIZE, 1);
    return ua_release_configure(release, config_option_table, v, error);
}

ua_status ua_clip_examine(const ua_release *release, ua_vit *vit, ua_error *error)
{
    UA_TRY(examine(release, "vision_model.", &clip_names, vit, error));
    const int64_t tokens =
        ua_release_size(release, 0, 2, "vision_model.embeddings.position_embedding.weight");
    vit->side = vit->patch * grid_side(tokens);
    vit->projected = ua_release_size(release, 0, vit->projected, "visual_projection.weight");
    if (vit->side > MAX_SIDE)
        return ua_fail(error, UA_ERROR_INPUT, "%s: a CLIP for images of more than %d pixels a side",
                       release->path.text, MAX_SIDE);
    return UA_OK;
}

ua_status ua_dinov2_examine(const ua_release *release, ua_vit *vit, ua_error *error)
{
    UA_TRY(examine(release, "", &dinov2_names, vit, error));
    if (vit->side % vit->patch != 0)
        return ua_fail(error, UA_ERROR_INPUT, "%s: a DINOv2 whose patches do not divide %d pixels",
                       release->path.text, (int)vit->side);
    return UA_OK;
}
