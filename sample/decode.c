#include "sample/decode.h"

#include "plot/colours.h"

ua_status ua_decoder_open(ua_decoder *decoder, ua_compute compute, const char *weights,
                          ua_latent_scaling_options scaling, ua_shape latent, ua_error *error)
{
    *decoder = (ua_decoder){0};
    UA_TRY(ua_vae_open(compute, weights, (ua_vae_options){UA_VAE_DECODE, .item = latent},
                       &decoder->vae, error));
    UA_TRY(
        ua_latent_scaling_read(decoder->vae, scaling, &decoder->arena, &decoder->scaling, error));
    const ua_vae_facts facts = ua_vae_facts_of(decoder->vae);
    decoder->image = facts.result;
    decoder->latents = UA_NEW(&decoder->arena, float, ua_shape_count(latent) * facts.batch);
    decoder->images = UA_NEW(&decoder->arena, float, ua_shape_count(facts.result) * facts.batch);
    return decoder->arena.failed ? ua_fail_memory(error, "decoded images") : UA_OK;
}

void ua_decoder_close(ua_decoder *decoder)
{
    ua_vae_close(decoder->vae);
    ua_arena_release(&decoder->arena);
    *decoder = (ua_decoder){0};
}

ua_status ua_decoder_run(ua_decoder *decoder, const float *samples, int64_t count, uint8_t *images,
                         ua_error *error)
{
    const int64_t read = ua_shape_count(decoder->scaling.latent),
                  written = ua_shape_count(decoder->image);
    const int64_t batch = ua_vae_facts_of(decoder->vae).batch;
    for (int64_t first = 0; first < count; first += batch) {
        const int64_t taken = ua_imin(batch, count - first);
        ua_restore_latents(&decoder->scaling, samples + first * read, taken, decoder->latents);
        UA_TRY(ua_vae_run(decoder->vae, decoder->latents, taken, decoder->images, error));
        for (int64_t i = 0; i < taken * written; i++)
            images[first * written + i] = ua_byte_of(decoder->images[i]);
    }
    return UA_OK;
}
