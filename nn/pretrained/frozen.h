/* A released network that only runs forwards, on an engine of its own. */
#ifndef UA_NN_PRETRAINED_FROZEN_H
#define UA_NN_PRETRAINED_FROZEN_H

#include "autodiff/runtime/engine.h"
#include "nn/pretrained/release.h"

typedef struct {
    ua_tensor (*build)(ua_graph *g, const void *spec, ua_tensor x);
    /* ua_release_read, or a function that works some parameters out from what is stored. */
    ua_status (*read)(ua_release *release, const ua_param *param, float *values, ua_error *error);
    const char *const *unused; /* as for ua_release_check_all_read */
} ua_frozen_network;

/* Zeroed, it is closed. It may not move once it is planned. */
typedef struct {
    ua_release release; /* the caller opens it */
    const ua_frozen_network *network;
    int64_t batch;
    ua_shape item, result; /* one input and one output */
    ua_flops flops;        /* of one item */
    ua_params params;
    ua_engine *engine;
    const ua_program *program;
    ua_slot items, results;
} ua_frozen;

/* For inputs [batch, ...]. It needs no file, and takes no memory on the device. */
ua_status ua_frozen_plan(ua_frozen *frozen, ua_compute compute, const ua_frozen_network *network,
                         const void *spec, ua_shape inputs, ua_error *error);
/* Allocates, reads the weights, and closes the release. */
ua_status ua_frozen_load(ua_frozen *frozen, ua_error *error);
/* One pass, over at most a batch of items on the host. Refuses a result that is not finite. */
ua_status ua_frozen_run(ua_frozen *frozen, const float *items, int64_t count, float *results,
                        ua_error *error);
void ua_frozen_close(ua_frozen *frozen);

#endif
