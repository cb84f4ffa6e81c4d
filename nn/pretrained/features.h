/* Features of images, from the released weights of the FID Inception network, CLIP's image tower or
 * DINOv2 (docs/pretrained.md). */
#ifndef UA_NN_PRETRAINED_FEATURES_H
#define UA_NN_PRETRAINED_FEATURES_H

#include "autodiff/runtime/engine.h"

typedef enum { UA_INCEPTION, UA_CLIP, UA_DINOV2 } ua_extractor_kind;

/* Whose resizing and scaling Inception gets. The other networks have one way each. */
typedef enum { UA_AS_TORCH_FIDELITY, UA_AS_PYTORCH_FID } ua_inception_resizing;

/* Zeroed, it asks for the defaults. */
typedef struct {
    ua_inception_resizing resizing;
    int64_t batch; /* images in one pass; 0 suits the device */
} ua_extractor_options;

/* The texts live as long as the extractor. */
typedef struct {
    ua_extractor_kind kind;
    const char *file;     /* the one that was read */
    const char *network;  /* "Inception-v3 (FID)", "CLIP ViT-B/32", "DINOv2 ViT-S/14" */
    const char *resizing; /* "bilinear to 299 (torch-fidelity)" */
    int64_t size;         /* features of one image */
    int64_t batch;
    ua_flops flops; /* of one image */
} ua_extractor_facts;

typedef struct ua_extractor ua_extractor;

/* `path` is a weight file or its folder; the tensors tell which network it holds. The device must
 * outlive the extractor. */
ua_status ua_extractor_open(ua_compute compute, const char *path, ua_extractor_options options,
                            ua_extractor **extractor, ua_error *error);
void ua_extractor_close(ua_extractor *extractor);
ua_extractor_facts ua_extractor_facts_of(const ua_extractor *extractor);

/* images [N, 1 or 3, H, W] in [-1, 1] -> features [N, size], on the host, for any N, H and W. Each
 * value is first clamped and rounded to a byte, as in a PNG file, so byte / 127.5 - 1 is exact.
 * A pass always costs a whole batch. CLIP's features are projected, and not normalised. */
ua_status ua_extractor_run(ua_extractor *extractor, const float *images, ua_shape shape,
                           float *features, ua_error *error);

/* One image's cost in Inception, CLIP ViT-B/32 or DINOv2 ViT-S/14, with no file and no memory. */
ua_status ua_extractor_flops(ua_compute compute, ua_extractor_kind kind, ua_flops *flops,
                             ua_error *error);

#endif
