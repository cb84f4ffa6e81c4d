/* How a VAE's latents z become what a model sees: x = scale (z - mean) / std, with a mean and a
 * standard deviation for each channel. It is a choice of the model's training, not of the VAE. */
#ifndef UA_NN_PRETRAINED_LATENT_SCALING_H
#define UA_NN_PRETRAINED_LATENT_SCALING_H

#include "core/arena.h"
#include "nn/model.h"
#include "nn/pretrained/vae.h"

/* --vae-stats and --vae-scale. Zeroed, neither is given. */
typedef struct {
    const char
        *stats;   /* tensors `mean` and `std`, or a model that has them; NULL or "" for 0 and 1 */
    double scale; /* 0 is that file's own or 1; without one, the VAE's usual scale */
} ua_latent_scaling_options;

/* Fills in what is not given from the model's notes, latent.{mean,std,scale}. */
ua_latent_scaling_options ua_latent_scaling_of(const ua_model *model,
                                               ua_latent_scaling_options given);

typedef struct {
    ua_shape latent; /* [C, h, w] */
    float scale;
    float *mean, *std; /* [C], or both NULL */
} ua_latent_scaling;

/* Refuses to guess for a VAE that has no usual scale. */
ua_status ua_latent_scaling_read(const ua_vae *vae, ua_latent_scaling_options options,
                                 ua_arena *arena, ua_latent_scaling *scaling, ua_error *error);

/* Sets latent.mean and latent.std, if there are such. */
ua_status ua_latent_scaling_note(const ua_latent_scaling *scaling, ua_settings *notes,
                                 ua_error *error);
/* Replaces the notes' latent.{mean,std,scale} with those of `from`. Stable Diffusion's scaling is
 * left unsaid. `*changed` is whether the notes told of another scaling before. */
ua_status ua_latent_scaling_adopt(ua_settings *notes, const ua_settings *from, bool *changed,
                                  ua_error *error);

/* Turns the moments of z, [count, 2 C, h, w], into those of (z - mean) / std. The scale is left to
 * the data set. */
void ua_standardise_moments(const ua_latent_scaling *scaling, float *moments, int64_t count);
/* z from x, each [count, C, h, w]. */
void ua_restore_latents(const ua_latent_scaling *scaling, const float *x, int64_t count, float *z);

#endif
