/* LDM's KL autoencoder (Rombach et al., 2022), of which Stable Diffusion's VAE and VA-VAE are two
 * sizes. Its sizes, and whose parameter names it has, are read from the file. */
#include "nn/pretrained/vae.h"

#include <inttypes.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "nn/layers.h"
#include "nn/pretrained/frozen.h"

enum { MAX_LEVELS = 8, MAX_RESNETS = 16, RGB = 3, NAME_BYTES = 64 };
/* A pass takes about this many pixels unless the caller chooses. */
enum { HOST_PIXELS = 1 << 14, GPU_PIXELS = 1 << 20, MAX_BATCH = 64 };
#define NORM_EPS 1e-6F
#define LEAST_LOG_VAR (-30.0F)
#define MOST_LOG_VAR 20.0F

struct ua_vae {
    ua_frozen frozen;
    ua_vae_way way;
    float usual_scale;
};

/* What a project calls the layers. */
typedef struct {
    const char *levels[2], *resamplers[2]; /* by way */
    const char *resnets, *attentions;      /* in a level; a number follows */
    const char *middle[3];
    const char *shortcut, *last_norm;
    const char *attention_norm, *qkv, *attention_out;
} naming;

static const naming diffusers = {
    .levels = {"down_blocks", "up_blocks"},
    .resamplers = {"downsamplers.0.conv", "upsamplers.0.conv"},
    .resnets = "resnets",
    .attentions = "attentions",
    .middle = {"mid_block.resnets.0", "mid_block.attentions.0", "mid_block.resnets.1"},
    .shortcut = "conv_shortcut",
    .last_norm = "conv_norm_out",
    .attention_norm = "group_norm",
    .qkv = "to_{q,k,v}",
    .attention_out = "to_out.0",
};

static const naming ldm = {
    .levels = {"down", "up"},
    .resamplers = {"downsample.conv", "upsample.conv"},
    .resnets = "block",
    .attentions = "attn",
    .middle = {"mid.block_1", "mid.attn_1", "mid.block_2"},
    .shortcut = "nin_shortcut",
    .last_norm = "norm_out",
    .attention_norm = "norm",
    .qkv = "{q,k,v}",
    .attention_out = "proj_out",
};

/* The encoder or the decoder. */
typedef struct {
    ua_vae_way way;
    const naming *names;
    int levels, resnets;        /* `resnets` in each level */
    int64_t widths[MAX_LEVELS]; /* in the order in which they run */
    int64_t latents, groups;
    bool attends[MAX_LEVELS]; /* after each of the level's resnets */
    int activation;           /* only checked */
    bool old_names;           /* of diffusers' attention */
} coder;

/* Stable Diffusion's. */
static const coder released[] = {
    [UA_VAE_ENCODE] = {UA_VAE_ENCODE, &diffusers, 4, 2, {128, 256, 512, 512}, 4, .groups = 32},
    [UA_VAE_DECODE] = {UA_VAE_DECODE, &diffusers, 4, 3, {512, 512, 256, 128}, 4, .groups = 32},
};

static const ua_option config_option_table[] = {
    {"norm_num_groups", UA_OPTION_INT, offsetof(coder, groups), .least = 1, .most = 1 << 16},
    {"act_fn", UA_OPTION_CHOICE, offsetof(coder, activation),
     .choices = (const char *const[]){"silu", "swish", NULL}},
    {0},
};

static ua_tensor norm(ua_graph *g, const coder *c, const char *name, ua_tensor x,
                      ua_activation activation)
{
    return ua_group_norm_layer(g, name, x,
                               (ua_group_norm_options){c->groups, NORM_EPS, activation});
}

static ua_tensor conv(ua_graph *g, const char *name, ua_tensor x, int64_t out)
{
    return ua_conv_3x3(g, name, x, out, 1, UA_START_ZERO);
}

static ua_tensor conv_1x1(ua_graph *g, const char *name, ua_tensor x, int64_t out)
{
    return ua_dense_stored_as(g, name, x, UA_SHAPE(out, ua_features(x), 1, 1), UA_START_ZERO);
}

static ua_tensor resnet(ua_graph *g, const coder *c, const char *name, ua_tensor x, int64_t out)
{
    const char *outer = ua_enter(g, "%s", name);
    ua_tensor h = conv(g, "conv1", norm(g, c, "norm1", x, UA_ACT_SILU), out);
    h = norm(g, c, "norm2", h, UA_ACT_SILU);
    if (ua_features(x) != out)
        x = conv_1x1(g, c->names->shortcut, x, out);
    x = ua_add(g, x, conv(g, "conv2", h, out));
    g->scope = outer;
    return x;
}

/* One head, over all pixels. LDM stores its layers as convolutions. */
static ua_tensor attention(ua_graph *g, const coder *c, const char *name, ua_tensor x)
{
    const int64_t width = ua_features(x);
    const char *qkv = c->old_names ? "{query,key,value}" : c->names->qkv;
    const char *out = c->old_names ? "proj_attn" : c->names->attention_out;
    const char *outer = ua_enter(g, "%s", name);
    ua_tensor h = norm(g, c, c->names->attention_norm, x, UA_ACT_NONE);
    h = c->names == &ldm ? conv_1x1(g, qkv, h, 3 * width)
                         : ua_dense(g, qkv, h, 3 * width, UA_START_ZERO);
    h = ua_attention(g, h, 1);
    h = c->names == &ldm ? conv_1x1(g, out, h, width) : ua_dense(g, out, h, width, UA_START_ZERO);
    x = ua_add(g, x, h);
    g->scope = outer;
    return x;
}

static ua_tensor middle(ua_graph *g, const coder *c, ua_tensor x)
{
    const char *const *names = c->names->middle;
    x = attention(g, c, names[1], resnet(g, c, names[0], x, ua_features(x)));
    return resnet(g, c, names[2], x, ua_features(x));
}

typedef struct {
    char text[NAME_BYTES];
} label;

static label numbered(const char *name, int number)
{
    label result;
    snprintf(result.text, sizeof result.text, "%s.%d", name, number);
    return result;
}

/* Of the level that runs in this place. LDM numbers the decoder's from the image's side. */
static label level_name(const coder *c, int index)
{
    const bool backwards = c->names == &ldm && c->way == UA_VAE_DECODE;
    return numbered(c->names->levels[c->way], backwards ? c->levels - 1 - index : index);
}

static ua_tensor level(ua_graph *g, const coder *c, int index, ua_tensor x)
{
    const int64_t width = c->widths[index];
    const ua_conv_options padded_after = {.stride = 2, .pad_bottom = 1, .pad_right = 1};
    const char *resampler = c->names->resamplers[c->way];
    const char *outer = ua_enter(g, "%s", level_name(c, index).text);
    for (int i = 0; i < c->resnets; i++) {
        x = resnet(g, c, numbered(c->names->resnets, i).text, x, width);
        if (c->attends[index])
            x = attention(g, c, numbered(c->names->attentions, i).text, x);
    }
    if (index < c->levels - 1)
        x = c->way == UA_VAE_ENCODE ? ua_conv_layer(g, resampler, x, UA_SHAPE(width, width, 3, 3),
                                                    padded_after, true, UA_START_ZERO)
                                    : conv(g, resampler, ua_upsample(g, x), width);
    g->scope = outer;
    return x;
}

static ua_tensor encode(ua_graph *g, const void *spec, ua_tensor x)
{
    const coder *c = spec;
    x = ua_channels_last(g, x);
    if (ua_features(x) == 1)
        x = ua_concat(g, (ua_tensor[]){x, x, x}, RGB, -1);
    const char *outer = ua_enter(g, "encoder");
    x = conv(g, "conv_in", x, c->widths[0]);
    for (int i = 0; i < c->levels; i++)
        x = level(g, c, i, x);
    x = middle(g, c, x);
    x = conv(g, "conv_out", norm(g, c, c->names->last_norm, x, UA_ACT_SILU), 2 * c->latents);
    g->scope = outer;
    return ua_channels_first(g, conv_1x1(g, "quant_conv", x, 2 * c->latents));
}

static ua_tensor decode(ua_graph *g, const void *spec, ua_tensor x)
{
    const coder *c = spec;
    x = conv_1x1(g, "post_quant_conv", ua_channels_last(g, x), c->latents);
    const char *outer = ua_enter(g, "decoder");
    x = middle(g, c, conv(g, "conv_in", x, c->widths[0]));
    for (int i = 0; i < c->levels; i++)
        x = level(g, c, i, x);
    x = conv(g, "conv_out", norm(g, c, c->names->last_norm, x, UA_ACT_SILU), RGB);
    g->scope = outer;
    return ua_channels_first(g, x);
}

/* Parts of a checkpoint that only training uses. The last two are VA-VAE's alignment with DINOv2.
 */
#define TRAINING_PARTS "loss.", "model_ema.", "foundation_model.", "linear_proj."

static const ua_frozen_network networks[] = {
    [UA_VAE_ENCODE] = {encode, ua_release_read,
                       (const char *const[]){"decoder.", "post_quant_conv.", TRAINING_PARTS, NULL}},
    [UA_VAE_DECODE] = {decode, ua_release_read,
                       (const char *const[]){"encoder.", "quant_conv.", TRAINING_PARTS, NULL}},
};

static const char *half_of(const coder *c)
{
    return c->way == UA_VAE_ENCODE ? "encoder" : "decoder";
}

/* Counts the levels and their resnets, if the file has the coder under these names. */
static bool count_layers(ua_release *release, const naming *names, coder *c)
{
    char levels[NAME_BYTES], in_level[NAME_BYTES], name[3 * NAME_BYTES];
    snprintf(levels, sizeof levels, "%s.%s.", half_of(c), names->levels[c->way]);
    snprintf(in_level, sizeof in_level, ".%s.0.conv1.weight", names->resnets);
    snprintf(name, sizeof name, "%s0%s", levels, in_level);
    if (!ua_release_find(release, name))
        return false;
    c->names = names;
    c->levels = ua_release_count(release, levels, in_level, MAX_LEVELS);
    snprintf(name, sizeof name, "%s0.%s.", levels, names->resnets);
    c->resnets = ua_release_count(release, name, ".conv1.weight", MAX_RESNETS);
    return true;
}

static ua_status examine(ua_release *release, coder *c, ua_error *error)
{
    if (!count_layers(release, &diffusers, c) && !count_layers(release, &ldm, c))
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: not Stable Diffusion's VAE or one like it: it has no %s under "
                       "diffusers' or LDM's names",
                       release->path.text, half_of(c));
    const char *half = half_of(c);
    const naming *names = c->names;
    for (int i = 0; i < c->levels; i++) {
        const label name = level_name(c, i);
        c->widths[i] = ua_release_size(release, 0, 1, "%s.%s.%s.0.conv1.weight", half, name.text,
                                       names->resnets);
        c->attends[i] = ua_release_size(release, 0, 0, "%s.%s.%s.0.%s.weight", half, name.text,
                                        names->attentions, names->attention_norm) > 0;
    }
    c->latents = ua_release_size(release, 1, c->latents, "decoder.conv_in.weight");
    c->old_names = ua_release_size(release, 0, 0, "%s.%s.key.weight", half, names->middle[1]) > 0;
    return ua_release_configure(release, config_option_table, c, error);
}

static ua_status plan(ua_frozen *frozen, ua_compute compute, const coder *c, ua_vae_options o,
                      ua_error *error)
{
    const int64_t *dim = o.item.dim, factor = INT64_C(1) << (c->levels - 1);
    const bool image = o.item.rank == 3 && ua_shape_count(o.item) > 0;
    if (o.way == UA_VAE_DECODE && !(image && dim[0] == c->latents))
        return ua_fail(error, UA_ERROR_INPUT,
                       "the VAE decodes latents [%" PRId64 ", h, w], not samples of shape %s",
                       c->latents, ua_shape_text(o.item).text);
    if (o.way == UA_VAE_ENCODE &&
        !(image && (dim[0] == 1 || dim[0] == RGB) && dim[1] % factor == 0 && dim[2] % factor == 0))
        return ua_fail(error, UA_ERROR_INPUT,
                       "the VAE encodes images [1 or 3, H, W] whose sides are multiples of %" PRId64
                       ", not %s",
                       factor, ua_shape_text(o.item).text);
    const int64_t pixels = dim[1] * dim[2] * (o.way == UA_VAE_DECODE ? factor * factor : 1);
    const int64_t usual = (compute.device->host_memory ? HOST_PIXELS : GPU_PIXELS) / pixels;
    const int64_t batch = o.batch > 0 ? o.batch : ua_imin(ua_imax(usual, 1), MAX_BATCH);
    return ua_frozen_plan(frozen, compute, &networks[o.way], c, ua_shape_batched(batch, o.item),
                          error);
}

/* Under diffusers' names other sizes get Stable Diffusion's scale too, as in release 0.1.0. */
static float usual_scale_of(const coder *c)
{
    const coder *usual = &released[c->way];
    const bool same_sizes = c->latents == usual->latents && c->levels == usual->levels;
    const bool same_attention = memcmp(c->attends, usual->attends, sizeof c->attends) == 0;
    return same_attention && (same_sizes || c->names == &diffusers) ? UA_STABLE_DIFFUSION_SCALE : 0;
}

static ua_status load(ua_vae *vae, ua_compute compute, const char *path, ua_vae_options options,
                      ua_error *error)
{
    static const char *const names[] = {"diffusion_pytorch_model.safetensors",
                                        "diffusion_pytorch_model.bin",
                                        "diffusion_pytorch_model.fp16.safetensors", NULL};
    ua_frozen *frozen = &vae->frozen;
    coder c = released[options.way];
    ua_filename inner;
    UA_TRY(ua_filename_join(&inner, path, "vae", error));
    UA_TRY(ua_release_open(&frozen->release, ua_file_exists(inner.text) ? inner.text : path, names,
                           error));
    UA_TRY(examine(&frozen->release, &c, error));
    vae->usual_scale = usual_scale_of(&c);
    UA_TRY(plan(frozen, compute, &c, options, error));
    return ua_frozen_load(frozen, error);
}

ua_status ua_vae_open(ua_compute compute, const char *path, ua_vae_options options, ua_vae **vae,
                      ua_error *error)
{
    ua_vae *opened = *vae = calloc(1, sizeof *opened);
    if (!opened)
        return ua_fail_memory(error, "the VAE");
    opened->way = options.way;
    ua_status status = load(opened, compute, path, options, error);
    if (status != UA_OK) {
        ua_vae_close(opened);
        *vae = NULL;
    }
    return status;
}

void ua_vae_close(ua_vae *vae)
{
    if (vae)
        ua_frozen_close(&vae->frozen);
    free(vae);
}

ua_vae_facts ua_vae_facts_of(const ua_vae *vae)
{
    const ua_frozen *f = &vae->frozen;
    const int64_t *dim = f->result.dim;
    const ua_shape latent =
        vae->way == UA_VAE_ENCODE ? UA_SHAPE(dim[0] / 2, dim[1], dim[2]) : f->item;
    return (ua_vae_facts){f->release.path.text, f->result, latent, f->batch, f->flops,
                          vae->usual_scale};
}

ua_status ua_vae_run(ua_vae *vae, const float *items, int64_t count, float *results,
                     ua_error *error)
{
    ua_frozen *f = &vae->frozen;
    const int64_t read = ua_shape_count(f->item), written = ua_shape_count(f->result);
    for (int64_t first = 0; first < count; first += f->batch)
        UA_TRY(ua_frozen_run(f, items + first * read, ua_imin(f->batch, count - first),
                             results + first * written, error));
    for (int64_t item = 0; vae->way == UA_VAE_ENCODE && item < count; item++)
        for (int64_t i = item * written + written / 2; i < (item + 1) * written; i++)
            results[i] = fminf(fmaxf(results[i], LEAST_LOG_VAR), MOST_LOG_VAR);
    return UA_OK;
}

ua_status ua_vae_flops(ua_compute compute, ua_vae_way way, ua_shape item, ua_flops *flops,
                       ua_error *error)
{
    ua_frozen frozen = {0};
    ua_status status =
        plan(&frozen, compute, &released[way], (ua_vae_options){way, .item = item}, error);
    *flops = frozen.flops;
    ua_frozen_close(&frozen);
    return status;
}
