/* Diffusion Policy's image encoder (Chi et al., 2023): a ResNet-18 with group norms, under
 * torchvision's names, and the positions at which its last maps peak. */
#include "nn/layers.h"
#include "nn/models/encoder.h"

enum { STAGES = 4, BLOCKS_OF_A_STAGE = 2 };

typedef struct {
    int64_t out;
    int kernel, stride;
    ua_activation activation;
} unit;

static ua_tensor conv_and_norm(ua_graph *g, const char *conv, const char *norm, ua_tensor x, unit u)
{
    const int pad = u.kernel / 2;
    x = ua_conv_layer(g, conv, x, UA_SHAPE(u.out, ua_features(x), u.kernel, u.kernel),
                      (ua_conv_options){u.stride, pad, pad, pad, pad}, false, UA_START_FAN_IN);
    return ua_group_norm_layer(
        g, norm, x, (ua_group_norm_options){u.out / UA_CHANNELS_OF_A_GROUP, 1e-5F, u.activation});
}

/* x [N, H, W, in] -> [N, H / stride, W / stride, out], rounded up. */
static ua_tensor basic_block(ua_graph *g, ua_tensor x, int64_t out, int stride)
{
    ua_begin_segment(g);
    ua_tensor h = conv_and_norm(g, "conv1", "bn1", x, (unit){out, 3, stride, UA_ACT_RELU});
    h = conv_and_norm(g, "conv2", "bn2", h, (unit){out, 3, 1, UA_ACT_NONE});
    if (stride > 1)
        x = conv_and_norm(g, "downsample.0", "downsample.1", x,
                          (unit){out, 1, stride, UA_ACT_NONE});
    x = ua_activation_of(g, ua_add(g, x, h), UA_ACT_RELU);
    ua_end_segment(g);
    return x;
}

static ua_tensor trunk(ua_graph *g, int64_t width, ua_tensor x)
{
    const char *outer = ua_enter(g, "trunk"), *inner = g->scope;
    x = conv_and_norm(g, "conv1", "bn1", x, (unit){width, 7, 2, UA_ACT_RELU});
    x = ua_pooling(g, x, (ua_pooling_options){UA_POOLING_MAX, 3, 2, 1});
    for (int stage = 0; stage < STAGES; stage++)
        for (int i = 0; i < BLOCKS_OF_A_STAGE; i++) {
            ua_enter(g, "layer%d.%d", stage + 1, i);
            x = basic_block(g, x, width << stage, stage > 0 && i == 0 ? 2 : 1);
            g->scope = inner;
        }
    g->scope = outer;
    return x;
}

ua_tensor ua_keypoint_features(ua_graph *g, const ua_model_spec *spec, ua_tensor frames)
{
    ua_tensor h = trunk(g, spec->trunk_width, frames);
    h = ua_dense_stored_as(g, "keypoints", h, UA_SHAPE(spec->keypoints, ua_features(h), 1, 1),
                           UA_START_FAN_IN);
    h = ua_dense(g, "linear", ua_keypoints(g, h), 2 * spec->keypoints, UA_START_FAN_IN);
    return ua_activation_of(g, h, UA_ACT_RELU);
}
