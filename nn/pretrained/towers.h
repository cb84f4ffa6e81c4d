/* The networks behind nn/pretrained/features.h. Each maps images [B, side, side, 3] to features [B,
 * size]. */
#ifndef UA_NN_PRETRAINED_TOWERS_H
#define UA_NN_PRETRAINED_TOWERS_H

#include "nn/pretrained/frozen.h"

/* Its spec is the ua_release, from which it takes each layer's width. */
extern const ua_frozen_network ua_inception;
enum { UA_INCEPTION_SIDE = 299 };
/* Refuses the same network as it was trained for other purposes. */
ua_status ua_inception_examine(const ua_release *release, ua_error *error);

/* The spec of both vision transformers. */
typedef struct {
    int64_t side, patch; /* in pixels */
    int64_t depth, width, hidden, heads;
    int64_t projected; /* CLIP's features */
    double eps;
    enum { UA_VIT_GELU, UA_VIT_QUICK_GELU } activation;
} ua_vit;

extern const ua_frozen_network ua_clip, ua_dinov2;
extern const ua_vit ua_clip_b32, ua_dinov2_s14;
/* Each changes one of those two into what the release holds. */
ua_status ua_clip_examine(const ua_release *release, ua_vit *vit, ua_error *error);
ua_status ua_dinov2_examine(const ua_release *release, ua_vit *vit, ua_error *error);

#endif
