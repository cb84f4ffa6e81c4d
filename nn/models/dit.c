/* DiT (Peebles and Xie, 2023), under the parameter names of DiT, SiT and LFM. */
#include <inttypes.h>

#include "nn/layers.h"
#include "nn/network.h"

enum { TIME_FEATURES = 256 };
#define NORM_EPS 1e-6F

typedef struct {
    int64_t width, depth, heads, patch, mlp_width;
} config;
UA_NETWORK_CONFIG(config);
#define AT(member) offsetof(config, member)

static const ua_option options[] = {
    {"width", UA_OPTION_INT, AT(width), "768", "features of a token", .least = 4, .most = 1 << 16},
    {"depth", UA_OPTION_INT, AT(depth), "12", "transformer blocks", .least = 1, .most = 256},
    {"heads", UA_OPTION_INT, AT(heads), "12", "attention heads", .least = 1, .most = 1024},
    {"patch", UA_OPTION_INT, AT(patch), "2", "a token's side, in pixels", .least = 1, .most = 256},
    {"mlp_width", UA_OPTION_INT, AT(mlp_width), "0", "hidden features; 0 is 4 x width",
     .most = 1 << 18},
    {0},
};

static ua_status check(const ua_model_spec *spec, ua_error *error)
{
    const config *own = config_of(spec);
    const ua_shape image = spec->shape;
    if (image.dim[1] % own->patch != 0 || image.dim[2] % own->patch != 0)
        return ua_fail(error, UA_ERROR_INPUT,
                       "model.patch is %" PRId64 ": expected a divisor of both sides of %s",
                       own->patch, ua_shape_text(image).text);
    if (own->width % own->heads != 0 || own->width % 4 != 0)
        return ua_fail(error, UA_ERROR_INPUT,
                       "model.width is %" PRId64 ": expected a multiple of 4 and of the %" PRId64
                       " heads",
                       own->width, own->heads);
    return UA_OK;
}

/* x [B, C, H, W] -> [B, T, D]: each patch's pixels through one layer, plus its position. */
static ua_tensor embed_patches(ua_graph *g, const ua_model_spec *spec, ua_tensor x)
{
    const config *own = config_of(spec);
    const int64_t batch = ua_shape_of(x).dim[0], channels = spec->shape.dim[0], p = own->patch;
    const int64_t rows = spec->shape.dim[1] / p, cols = spec->shape.dim[2] / p;
    g->group = UA_FIXED;
    ua_tensor positions = ua_parameter(g, "pos_embed", UA_SHAPE(1, rows * cols, own->width),
                                       (ua_init){UA_INIT_POSITIONS, (float)cols});
    g->group = UA_BACKBONE;
    x = ua_permute(g, x, UA_SHAPE(batch, channels, rows, p, cols, p), (int[]){0, 2, 4, 1, 3, 5},
                   UA_SHAPE(batch, rows * cols, channels * p * p));
    x = ua_dense_stored_as(g, "x_embedder.proj", x, UA_SHAPE(own->width, channels, p, p),
                           UA_START_XAVIER);
    return ua_add(g, x, positions);
}

/* SiLU(time + label): [B, D], or [1, D] if neither differs between samples. */
static ua_tensor condition(ua_graph *g, const ua_model_spec *spec, ua_field_inputs in)
{
    const config *own = config_of(spec);
    ua_tensor time = ua_time_features(g, in.t, TIME_FEATURES);
    time = ua_silu(g, ua_dense(g, "t_embedder.mlp.0", time, own->width, UA_START_RAMPS));
    time = ua_dense(g, "t_embedder.mlp.2", time, own->width, UA_START_SMALL);
    const int64_t labels = spec->classes > 0 ? spec->classes + spec->null_label : 1;
    ua_tensor label =
        ua_label_embedding(g, "y_embedder.embedding_table", spec->classes > 0 ? in.y : NULL,
                           UA_SHAPE(labels, own->width), 0.3F);
    return ua_silu(g, ua_add(g, time, label));
}

static void modulation(ua_graph *g, ua_tensor c, int count, ua_tensor *pieces)
{
    ua_tensor all = ua_dense(g, "adaLN_modulation.1", c, count * ua_features(c), UA_START_ZERO);
    ua_split(g, all, -1, count, pieces);
}

/* adaLN-Zero. Each branch f: x += gate f(LN(x) (1 + scale) + shift), for x [B, T, D].
 * Gates start at zero, so a new block is the identity. */
static ua_tensor block(ua_graph *g, const ua_model_spec *spec, ua_tensor x, ua_tensor c)
{
    const config *own = config_of(spec);
    enum { SHIFT_A, SCALE_A, GATE_A, SHIFT_M, SCALE_M, GATE_M, PIECES };
    const int64_t width = own->width, hidden = own->mlp_width > 0 ? own->mlp_width : 4 * width;
    ua_tensor m[PIECES];
    modulation(g, c, PIECES, m);

    ua_tensor h = ua_layer_norm(g, x, m[SCALE_A], m[SHIFT_A], NORM_EPS);
    h = ua_dense(g, "attn.qkv", h, 3 * width, UA_START_XAVIER);
    h = ua_dense(g, "attn.proj", ua_attention(g, h, own->heads), width, UA_START_XAVIER);
    x = ua_add(g, x, ua_gate(g, h, m[GATE_A]));

    h = ua_layer_norm(g, x, m[SCALE_M], m[SHIFT_M], NORM_EPS);
    h = ua_activation_of(g, ua_dense(g, "mlp.fc1", h, hidden, UA_START_XAVIER), UA_ACT_GELU_TANH);
    h = ua_dense(g, "mlp.fc2", h, width, UA_START_XAVIER);
    return ua_add(g, x, ua_gate(g, h, m[GATE_M]));
}

static ua_tensor body(ua_graph *g, const ua_model_spec *spec, ua_field_inputs in)
{
    enum { SHIFT, SCALE, PIECES };
    const char *outer = g->scope;
    ua_tensor x = embed_patches(g, spec, in.x), c = condition(g, spec, in), m[PIECES];
    for (int i = 0; i < config_of(spec)->depth; i++) {
        ua_enter(g, "blocks.%d", i);
        ua_begin_segment(g);
        x = block(g, spec, x, c);
        ua_end_segment(g);
        g->scope = outer;
    }
    ua_enter(g, "final_layer");
    modulation(g, c, PIECES, m);
    x = ua_layer_norm(g, x, m[SCALE], m[SHIFT], NORM_EPS);
    g->scope = outer;
    return x;
}

/* [B, T, D] -> [B, C, H, W]. A token's outputs are ordered [p, p, C]. */
static ua_tensor last_layer(ua_graph *g, const ua_model_spec *spec, ua_tensor h)
{
    const int64_t batch = ua_shape_of(h).dim[0], channels = spec->shape.dim[0],
                  p = config_of(spec)->patch;
    const int64_t rows = spec->shape.dim[1] / p, cols = spec->shape.dim[2] / p;
    h = ua_dense(g, "final_layer.linear", h, p * p * channels, UA_START_ZERO);
    return ua_permute(g, h, UA_SHAPE(batch, rows, cols, p, p, channels), (int[]){0, 5, 1, 3, 2, 4},
                      ua_shape_batched(batch, spec->shape));
}

const ua_network ua_dit = {
    .options = options,
    .check = check,
    .body = body,
    .last_layer = last_layer,
    .takes_images = true,
    .outputs_patches = true,
    .takes_labels = true,
};
