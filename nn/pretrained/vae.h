/* Stable Diffusion's VAE, VA-VAE and their like, run from released weights (docs/pretrained.md).
 * Latents here are the VAE's own: latent_scaling.h relates them to a model's. */
#ifndef UA_NN_PRETRAINED_VAE_H
#define UA_NN_PRETRAINED_VAE_H

#include "autodiff/runtime/engine.h"

#define UA_STABLE_DIFFUSION_SCALE 0.18215F

/* Stable Diffusion's has L = 4 and f = 8, and VA-VAE L = 32 and f = 16:
 *
 *     encode   images [3, H, W] in [-1, 1] -> moments [2 L, H / f, W / f]: the posterior's mean,
 *              then its log variance, clamped to [-30, 20]
 *     decode   latents [L, h, w] -> images [3, f h, f w], near [-1, 1] but not clamped */
typedef enum { UA_VAE_ENCODE, UA_VAE_DECODE } ua_vae_way;

typedef struct {
    ua_vae_way way;
    ua_shape item; /* of one input; a grey image [1, H, W] is taken as RGB */
    int64_t batch; /* items in one pass; 0 suits the device */
} ua_vae_options;

typedef struct {
    const char *file;        /* the one that was read */
    ua_shape result, latent; /* of one item */
    int64_t batch;
    ua_flops flops;    /* of one item */
    float usual_scale; /* what models multiply its latents by; 0 if there is no such custom */
} ua_vae_facts;

typedef struct ua_vae ua_vae;

/* `path` is a weight file, or diffusers' folder of the VAE or of a pipeline. The device must
 * outlive the VAE. */
ua_status ua_vae_open(ua_compute compute, const char *path, ua_vae_options options, ua_vae **vae,
                      ua_error *error);
void ua_vae_close(ua_vae *vae);
ua_vae_facts ua_vae_facts_of(const ua_vae *vae);

/* Any number of items, on the host. A pass always costs a whole batch. Fails on a result that is
 * not finite. */
ua_status ua_vae_run(ua_vae *vae, const float *items, int64_t count, float *results,
                     ua_error *error);

/* One item's cost in Stable Diffusion's VAE, with no file and no memory. */
ua_status ua_vae_flops(ua_compute compute, ua_vae_way way, ua_shape item, ua_flops *flops,
                       ua_error *error);

#endif
