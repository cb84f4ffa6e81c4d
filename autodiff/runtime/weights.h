/* A network's parameters on a device, with the packed forms that its GEMMs ask for. */
#ifndef UA_AUTODIFF_RUNTIME_WEIGHTS_H
#define UA_AUTODIFF_RUNTIME_WEIGHTS_H

#include "autodiff/op.h"

/* For training, all parameters lie in one f32 array, group after group, so that the optimiser and
 * the collectives see a flat buffer. Otherwise a parameter is kept only in the forms that are read.
 */
typedef struct {
    ua_params *params;
    ua_pool *pool;
    bool trainable;
    ua_slot *plain;                           /* by parameter; no place if only packed */
    int64_t *offsets;                         /* trainable: by parameter, in elements */
    int64_t group_start[UA_PARAM_GROUPS + 1]; /* trainable: in elements; the last is the total */
    ua_slot flat;
    struct ua_packed_form *forms;
    int form_count;
    ua_arena arena;
} ua_weights;

ua_status ua_weights_init(ua_weights *weights, ua_params *params, ua_pool *pool, bool trainable,
                          ua_error *error);
void ua_weights_release(ua_weights *weights);

/* While programs are compiled: where a parameter will be. `call` must outlive the weights.
 * No place if memory runs out. */
ua_slot ua_weights_plain(ua_weights *weights, int param);
ua_slot ua_weights_packed(ua_weights *weights, int param, ua_packing packing, const ua_call *call);

/* Once the pool is committed: asks `read` for each parameter that is needed, one at a time. */
typedef ua_status ua_param_reader(void *context, int param, float *values, ua_error *error);
ua_status ua_weights_load(ua_weights *weights, ua_device *device, ua_param_reader *read,
                          void *context, ua_error *error);
/* Gives one parameter of loaded weights other values, from the host. Not within a program's run. */
void ua_weights_set(ua_weights *weights, ua_device *device, int param, const float *values);
/* After trainable weights have changed. */
void ua_weights_repack(const ua_weights *weights);

#endif
