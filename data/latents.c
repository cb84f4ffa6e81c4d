#include "data/latents.h"

#include "core/normals.h"
#include "core/text.h"

ua_status ua_latents_describe(ua_shape moments, const ua_settings *attributes, ua_latents *latents,
                              ua_error *error)
{
    const ua_setting *stored = ua_settings_find(attributes, "latent.scale");
    double scale;
    if (moments.rank != 5 || moments.dim[1] > 2 || moments.dim[2] % 2 != 0)
        return ua_fail(error, UA_ERROR_INPUT, "expected moments [N, 1 or 2, 2 C, H, W], found %s",
                       ua_shape_text(moments).text);
    if (!stored || !ua_parse_real(stored->value, &scale) || scale <= 0)
        return ua_fail(error, UA_ERROR_INPUT,
                       "expected a positive attribute latent.scale beside the moments");
    *latents = (ua_latents){UA_SHAPE(moments.dim[2] / 2, moments.dim[3], moments.dim[4]),
                            moments.dim[1] == 2, (float)scale};
    return UA_OK;
}

void ua_latents_draw(const ua_latents *latents, const float *row, bool mirrored,
                     const ua_draw_key *key, float *x)
{
    const int64_t size = ua_shape_count(latents->shape);
    const float *mean = row + (mirrored ? 2 * size : 0), *log_variance = mean + size;
    if (key)
        ua_data_normals(*key, size, x);
    for (int64_t i = 0; i < size; i++)
        x[i] = latents->scale * (mean[i] + (key ? expf(log_variance[i] / 2) * x[i] : 0));
}
