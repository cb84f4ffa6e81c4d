/* Turns a latent model's samples into pictures. */
#ifndef UA_SAMPLE_DECODE_H
#define UA_SAMPLE_DECODE_H

#include "nn/pretrained/latent_scaling.h"

/* Zeroed, it is closed. ua_decoder_close is needed after a failure too. */
typedef struct {
    ua_vae *vae;
    ua_latent_scaling scaling;
    ua_shape image;          /* of one sample: [3, H, W] */
    float *latents, *images; /* one pass of the VAE */
    ua_arena arena;
} ua_decoder;

/* Refuses samples that are not this VAE's latents, so call it before sampling. */
ua_status ua_decoder_open(ua_decoder *decoder, ua_compute compute, const char *weights,
                          ua_latent_scaling_options scaling, ua_shape latent, ua_error *error);
void ua_decoder_close(ua_decoder *decoder);

/* Any number of samples in the model's own scale -> bytes [count, 3, H, W], which are the rows of
 * `image` in samples.h5. */
ua_status ua_decoder_run(ua_decoder *decoder, const float *samples, int64_t count, uint8_t *images,
                         ua_error *error);

#endif
