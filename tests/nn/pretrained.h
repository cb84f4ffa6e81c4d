/* The tiny networks in files/, against what diffusers, torch-fidelity and transformers computed
 * with them (make_files.py). Each check takes three items in passes of two. */
#ifndef UA_TESTS_NN_PRETRAINED_H
#define UA_TESTS_NN_PRETRAINED_H

#include "io/safetensors.h"
#include "nn/pretrained/features.h"
#include "nn/pretrained/vae.h"
#include "tests/support/testing.h"

#define FILES "tests/nn/files/"

/* Both sides round to f32 in each of some fifty layers. */
static const double ROUNDING = 2e-5;

typedef struct {
    ua_shape shape;
    int64_t count;
    float *values;
} array;

static inline array array_of(ua_shape shape)
{
    return (array){shape, ua_shape_count(shape), scratch(ua_shape_count(shape), sizeof(float))};
}

static inline array recorded(const char *name)
{
    ua_error error;
    ua_safetensors *file;
    assert_ok(ua_safetensors_open(FILES "results.safetensors", &file, &error));
    const int index = ua_safetensors_find(file, name);
    require(index >= 0, "nothing is recorded as %s", name);
    const array found = array_of(ua_safetensors_tensor(file, index)->shape);
    assert_ok(ua_safetensors_read(file, index, found.values, &error));
    ua_safetensors_close(file);
    return found;
}

static inline array through_vae(ua_compute compute, const char *path, ua_vae_way way, array x)
{
    ua_error error;
    ua_vae *vae;
    assert_ok(
        ua_vae_open(compute, path, (ua_vae_options){way, ua_shape_item(x.shape), 2}, &vae, &error));
    const array y = array_of(ua_shape_batched(x.shape.dim[0], ua_vae_facts_of(vae).result));
    assert_ok(ua_vae_run(vae, x.values, x.shape.dim[0], y.values, &error));
    ua_vae_close(vae);
    return y;
}

static inline array features_of(ua_compute compute, const char *path,
                                ua_inception_resizing resizing, array x)
{
    ua_error error;
    ua_extractor *extractor;
    assert_ok(
        ua_extractor_open(compute, path, (ua_extractor_options){resizing, 2}, &extractor, &error));
    const array y = array_of(UA_SHAPE(x.shape.dim[0], ua_extractor_facts_of(extractor).size));
    assert_ok(ua_extractor_run(extractor, x.values, x.shape, y.values, &error));
    ua_extractor_close(extractor);
    return y;
}

static inline void check_against(array got, const char *name, double tolerance)
{
    const array expected = recorded(name);
    require(ua_shape_equal(got.shape, expected.shape), "%s is %s", name,
            ua_shape_text(got.shape).text);
    const double error = relative_error(got.values, expected.values, got.count);
    require(error <= tolerance, "%s is off by %g", name, error);
}

static inline void check_vae(ua_compute compute, const char *path, double tolerance)
{
    check_against(through_vae(compute, path, UA_VAE_ENCODE, recorded("images")), "moments",
                  tolerance);
    check_against(through_vae(compute, path, UA_VAE_DECODE, recorded("latents")), "decoded",
                  tolerance);
}

static inline void check_features(ua_compute compute, const char *path, const char *name,
                                  double tolerance)
{
    check_against(features_of(compute, path, UA_AS_TORCH_FIDELITY, recorded("images")), name,
                  tolerance);
}

#endif
