/* Stable Diffusion's autoencoder (Rombach et al., 2022), under diffusers' parameter names. */
#include "nn/pretrained/vae.h"

#include <inttypes.h>
#include <math.h>
#include <stdlib.h>

#include "nn/layers.h"
#include "nn/pretrained/frozen.h"

enum { MAX_LEVELS = 8, MAX_RESNETS = 16, RGB = 3 };
/* A pass takes about this many pixels unless the caller chooses. */
enum { HOST_PIXELS = 1 << 14, GPU_PIXELS = 1 << 20, MAX_BATCH = 64 };
#define NORM_EPS 1e-6F
#define LEAST_LOG_VAR (-30.0F)
#define MOST_LOG_VAR 20.0F

struct ua_vae {
    ua_frozen frozen;
    ua_vae_way way;
};

/* The encoder or the decoder. */
typedef struct {
    int levels, resnets;        /* `resnets` in each level */
    int64_t widths[MAX_LEVELS]; /* in the order in which they run */
    int64_t latents, groups;
    int activation; /* only checked */
    bool old_names;
} coder;

static const coder released[] = {
    [UA_VAE_ENCODE] = {4, 2, {128, 256, 512, 512}, 4, .groups = 32},
    [UA_VAE_DECODE] = {4, 3, {512, 512, 256, 128}, 4, .groups = 32},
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

static ua_tensor resnet(ua_graph *g, const coder *c, int index, ua_tensor x, int64_t out)
{
    const char *outer = ua_enter(g, "resnets.%d", index);
    ua_tensor h = conv(g, "conv1", norm(g, c, "norm1", x, UA_ACT_SILU), out);
    h = norm(g, c, "norm2", h, UA_ACT_SILU);
    if (ua_features(x) != out)
        x = conv_1x1(g, "conv_shortcut", x, out);
    x = ua_add(g, x, conv(g, "conv2", h, out));
    g->scope = outer;
    return x;
}

/* One head of attention over all pixels, between two resnets. */
static ua_tensor middle(ua_graph *g, const coder *c, ua_tensor x)
{
    const int64_t width = ua_features(x);
    const char *outer = ua_enter(g, "mid_block");
    x = resnet(g, c, 0, x, width);
    const char *block = ua_enter(g, "attentions.0");
    ua_tensor h = norm(g, c, "group_norm", x, UA_ACT_NONE);
    h = ua_dense(g, c->old_names ? "{query,key,value}" : "to_{q,k,v}", h, 3 * width, UA_START_ZERO);
    h = ua_attention(g, h, 1);
    x = ua_add(g, x, ua_dense(g, c->old_names ? "proj_attn" : "to_out.0", h, width, UA_START_ZERO));
    g->scope = block;
    x = resnet(g, c, 1, x, width);
    g->scope = outer;
    return x;
}

static ua_tensor level(ua_graph *g, const coder *c, bool down, int index, ua_tensor x)
{
    const int64_t width = c->widths[index];
    const ua_conv_options padded_after = {.stride = 2, .pad_bottom = 1, .pad_right = 1};
    const char *outer = ua_enter(g, "%s_blocks.%d", down ? "down" : "up", index);
    for (int i = 0; i < c->resnets; i++)
        x = resnet(g, c, i, x, width);
    if (index < c->levels - 1)
        x = down ? ua_conv_layer(g, "downsamplers.0.conv", x, UA_SHAPE(width, width, 3, 3),
                                 padded_after, true, UA_START_ZERO)
                 : conv(g, "upsamplers.0.conv", ua_upsample(g, x), width);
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
        x = level(g, c, true, i, x);
    x = middle(g, c, x);
    x = conv(g, "conv_out", norm(g, c, "conv_norm_out", x, UA_ACT_SILU), 2 * c->latents);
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
        x = level(g, c, false, i, x);
    x = conv(g, "conv_out", norm(g, c, "conv_norm_out", x, UA_ACT_SILU), RGB);
    g->scope = outer;
    return ua_channels_first(g, x);
}

static const ua_frozen_network networks[] = {
    [UA_VAE_ENCODE] = {encode, ua_release_read,
                       (const char *const[]){"decoder.", "post_quant_conv.", NULL}},
    [UA_VAE_DECODE] = {decode, ua_release_read,
                       (const char *const[]){"encoder.", "quant_conv.", NULL}},
};

static ua_status examine(ua_release *release, ua_vae_way way, coder *c, ua_error *error)
{
    const bool down = way == UA_VAE_ENCODE;
    const char *half = down ? "encoder" : "decoder";
    const char *levels = down ? "encoder.down_blocks." : "decoder.up_blocks.";
    char resnets[64], anchor[96];
    snprintf(resnets, sizeof resnets, "%s0.resnets.", levels);
    snprintf(anchor, sizeof anchor, "%s0.conv1.weight", resnets);
    if (!ua_release_find(release, anchor))
        return ua_fail(error, UA_ERROR_INPUT, "%s: %s", release->path.text,
                       ua_release_find(release, "encoder.down.0.block.0.conv1.weight")
                           ? "a VAE under CompVis's names: fetch the same weights under "
                             "diffusers', as diffusion_pytorch_model.safetensors"
                           : "not Stable Diffusion's VAE: it has no such encoder and decoder");
    c->levels = ua_release_count(release, levels, ".resnets.0.conv1.weight", MAX_LEVELS);
    c->resnets = ua_release_count(release, resnets, ".conv1.weight", MAX_RESNETS);
    for (int i = 0; i < c->levels; i++)
        c->widths[i] = ua_release_size(release, 0, 1, "%s%d.resnets.0.conv1.weight", levels, i);
    c->latents = ua_release_size(release, 1, c->latents, "decoder.conv_in.weight");
    c->old_names = ua_release_size(release, 0, 0, "%s.mid_block.attentions.0.key.weight", half) > 0;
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

static ua_status load(ua_frozen *frozen, ua_compute compute, const char *path,
                      ua_vae_options options, ua_error *error)
{
    static const char *const names[] = {"diffusion_pytorch_model.safetensors",
                                        "diffusion_pytorch_model.bin",
                                        "diffusion_pytorch_model.fp16.safetensors", NULL};
    coder c = released[options.way];
    ua_filename inner;
    UA_TRY(ua_filename_join(&inner, path, "vae", error));
    UA_TRY(ua_release_open(&frozen->release, ua_file_exists(inner.text) ? inner.text : path, names,
                           error));
    UA_TRY(examine(&frozen->release, options.way, &c, error));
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
    ua_status status = load(&opened->frozen, compute, path, options, error);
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
    return (ua_vae_facts){f->release.path.text, f->result, f->batch, f->flops};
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
