/* Latents, as `uaflow prepare --vae` caches them: the array `moments` [N, F, 2 C, H, W] holds the
 * means and then the log variances of each image's latent, and with F = 2 those of its mirror. */
#ifndef UA_DATA_LATENTS_H
#define UA_DATA_LATENTS_H

#include "core/config/settings.h"
#include "core/philox.h"
#include "core/shape.h"

typedef struct {
    ua_shape shape; /* [C, H, W] */
    bool has_mirrors;
    float scale;
} ua_latents;

/* From the array's shape, and the file's attribute latent.scale. The caller names the file. */
ua_status ua_latents_describe(ua_shape moments, const ua_settings *attributes, ua_latents *latents,
                              ua_error *error);

/* x = scale (mean + exp(log variance / 2) noise), from one row. Without a key there is no noise. */
void ua_latents_draw(const ua_latents *latents, const float *row, bool mirrored,
                     const ua_draw_key *key, float *x);

#endif
