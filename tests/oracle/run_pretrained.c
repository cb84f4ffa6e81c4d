/* Gives the oracle a released network's f32 results, which no command prints: it reads `x` from one
 * HDF5 file and writes `y` to another. It prints the CPU seconds that the passes took. */
#include <string.h>
#include <time.h>

#include "core/text.h"
#include "io/hdf5/hdf5.h"
#include "nn/pretrained/features.h"
#include "nn/pretrained/vae.h"

enum { ENCODE, DECODE, FEATURES, PYTORCH_FID };
static const char *const tasks[] = {"encode", "decode", "features", "pytorch-fid", NULL};

typedef struct {
    ua_compute compute;
    ua_h5 *in, *out;
    ua_vae *vae;
    ua_extractor *extractor;
    ua_arena arena;
} job;

static ua_status open_network(job *j, int task, const char *weights, ua_shape inputs,
                              ua_shape *result, ua_error *error)
{
    if (task == ENCODE || task == DECODE) {
        const ua_vae_options options = {task == ENCODE ? UA_VAE_ENCODE : UA_VAE_DECODE,
                                        .item = ua_shape_item(inputs)};
        UA_TRY(ua_vae_open(j->compute, weights, options, &j->vae, error));
        *result = ua_vae_facts_of(j->vae).result;
        return UA_OK;
    }
    const ua_extractor_options options = {
        task == PYTORCH_FID ? UA_AS_PYTORCH_FID : UA_AS_TORCH_FIDELITY, inputs.dim[0]};
    UA_TRY(ua_extractor_open(j->compute, weights, options, &j->extractor, error));
    *result = UA_SHAPE(ua_extractor_facts_of(j->extractor).size);
    return UA_OK;
}

static ua_status run(job *j, int task, const char *weights, ua_error *error)
{
    ua_shape inputs, result;
    UA_TRY(ua_h5_shape(j->in, "x", &inputs, error));
    UA_TRY(open_network(j, task, weights, inputs, &result, error));
    const int64_t count = inputs.dim[0];
    float *x = UA_NEW(&j->arena, float, ua_shape_count(inputs));
    float *y = UA_NEW(&j->arena, float, ua_shape_count(result) * count);
    if (!x || !y)
        return ua_fail_memory(error, "the arrays");
    UA_TRY(ua_h5_read(j->in, "x", 0, count, UA_F32, x, error));
    const clock_t start = clock();
    UA_TRY(j->vae ? ua_vae_run(j->vae, x, count, y, error)
                  : ua_extractor_run(j->extractor, x, inputs, y, error));
    printf("%.3f\n", (double)(clock() - start) / CLOCKS_PER_SEC);
    UA_TRY(ua_h5_add(j->out, "y", ua_shape_batched(count, result), UA_F32, error));
    UA_TRY(ua_h5_write(j->out, "y", 0, count, y, error));
    return ua_h5_commit(j->out, error);
}

int main(int argc, char **argv)
{
    enum { TASK = 1, WEIGHTS, IN, OUT, DEVICE, WORDS };
    const int task = argc == WORDS ? ua_find_name(tasks, argv[TASK]) : -1;
    if (task < 0) {
        fprintf(stderr, "usage: %s encode|decode|features|pytorch-fid WEIGHTS IN OUT cpu|cuda\n",
                argv[0]);
        return 2;
    }
    const ua_device_options options = {.kind = strcmp(argv[DEVICE], "cuda") == 0 ? UA_DEVICE_CUDA
                                                                                 : UA_DEVICE_CPU};
    job j = {.compute.precision = UA_F32};
    ua_error error;
    const bool done = ua_device_create(&options, &j.compute.device, &error) == UA_OK &&
                      ua_h5_open(argv[IN], &j.in, &error) == UA_OK &&
                      ua_h5_create(argv[OUT], &j.out, &error) == UA_OK &&
                      run(&j, task, argv[WEIGHTS], &error) == UA_OK;
    if (!done)
        fprintf(stderr, "%s\n", error.message);
    ua_vae_close(j.vae);
    ua_extractor_close(j.extractor);
    ua_h5_close(j.in);
    ua_h5_close(j.out);
    ua_device_destroy(j.compute.device);
    ua_arena_release(&j.arena);
    return !done;
}
