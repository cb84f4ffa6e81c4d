/* A residual MLP, for vectors and short series with a condition: the cheapest network that learns
 * a policy or a forecast well. */
#include "nn/layers.h"
#include "nn/network.h"

typedef struct {
    int64_t width, depth, mlp_width, frequencies;
    bool norm;
} config;
UA_NETWORK_CONFIG(config);
#define AT(member) offsetof(config, member)

static const ua_option options[] = {
    {"width", UA_OPTION_INT, AT(width), "256", "features between blocks", .least = 1,
     .most = 1 << 16},
    {"depth", UA_OPTION_INT, AT(depth), "3", "residual blocks", .least = 1, .most = 256},
    {"mlp_width", UA_OPTION_INT, AT(mlp_width), "0", "features within a block; 0 is the width",
     .most = 1 << 18},
    {"frequencies", UA_OPTION_INT, AT(frequencies), "6", "sinusoids of t, an octave apart",
     .least = 1, .most = 16},
    {"norm", UA_OPTION_BOOL, AT(norm), "true",
     .help = "a layer norm before each block and before the last layer"},
    {0},
};

static ua_tensor normed(ua_graph *g, const ua_model_spec *spec, ua_tensor h)
{
    return config_of(spec)->norm ? ua_layer_norm(g, h, NULL, NULL, 1e-6F) : h;
}

static ua_tensor body(ua_graph *g, const ua_model_spec *spec, ua_field_inputs in)
{
    const config *own = config_of(spec);
    ua_tensor x = ua_flattened(g, in.x);
    ua_tensor time = ua_sinusoids(g, in.t, (ua_sinusoid_options){own->frequencies, 1, 2, false});
    time = ua_repeat_rows(g, time, ua_shape_with_cols(ua_shape_of(x), ua_features(time)));
    ua_tensor h = ua_concat(g, (ua_tensor[]){x, time, in.condition}, in.condition ? 3 : 2, -1);
    h = ua_dense(g, "input", h, own->width, UA_START_FAN_IN);
    for (int i = 0; i < own->depth; i++) {
        const char *outer = ua_enter(g, "blocks.%d", i);
        ua_begin_segment(g);
        ua_tensor inner = ua_dense(g, "fc1", normed(g, spec, h),
                                   own->mlp_width ? own->mlp_width : own->width, UA_START_FAN_IN);
        inner = ua_silu(g, inner);
        if (in.dropout > 0)
            inner = ua_dropout(g, inner, in.dropout_key, i, in.dropout);
        h = ua_add(g, h, ua_dense(g, "fc2", inner, own->width, UA_START_FAN_IN));
        ua_end_segment(g);
        g->scope = outer;
    }
    return normed(g, spec, h);
}

static ua_tensor last_layer(ua_graph *g, const ua_model_spec *spec, ua_tensor h)
{
    h = ua_dense(g, "output", h, ua_shape_count(spec->shape), UA_START_ZERO);
    return ua_reshape(g, h, ua_shape_batched(ua_shape_of(h).dim[0], spec->shape));
}

const ua_network ua_resmlp = {
    .options = options,
    .body = body,
    .last_layer = last_layer,
    .takes_condition = true,
    .has_dropout = true,
};
