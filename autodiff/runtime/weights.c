#include "autodiff/runtime/weights.h"

#include <stdlib.h>

struct ua_packed_form {
    int param;
    int64_t layout;
    ua_slot slot;
    const ua_call *call; /* the first that asked for it, which knows how to pack it */
};

static int64_t bytes_of(const ua_weights *weights, int param)
{
    return ua_shape_count(weights->params->items[param].shape) * (int64_t)sizeof(float);
}

static void lay_out_flat(ua_weights *weights)
{
    int64_t used = 0;
    for (int group = 0; group < UA_PARAM_GROUPS; group++) {
        for (int i = 0; i < weights->params->count; i++)
            if ((int)weights->params->items[i].group == group) {
                weights->offsets[i] = used;
                used +=
                    ua_round_up(bytes_of(weights, i), UA_POOL_ALIGNMENT) / (int64_t)sizeof(float);
            }
        weights->group_start[group + 1] = used;
    }
    weights->flat = ua_pool_take(weights->pool, UA_FOR_WEIGHTS, used * (int64_t)sizeof(float));
    for (int i = 0; i < weights->params->count; i++)
        weights->plain[i] = ua_slot_at(weights->flat, weights->offsets[i] * (int64_t)sizeof(float));
}

ua_status ua_weights_init(ua_weights *weights, ua_params *params, ua_pool *pool, bool trainable,
                          ua_error *error)
{
    *weights = (ua_weights){.params = params, .pool = pool, .trainable = trainable};
    weights->plain = UA_NEW(&weights->arena, ua_slot, params->count);
    weights->offsets = UA_NEW(&weights->arena, int64_t, params->count);
    if (!weights->plain || !weights->offsets)
        return ua_fail_memory(error, "the table of weights");
    if (trainable)
        lay_out_flat(weights);
    return UA_OK;
}

void ua_weights_release(ua_weights *weights)
{
    ua_arena_release(&weights->arena);
}

ua_slot ua_weights_plain(ua_weights *weights, int param)
{
    if (!weights->plain[param].region)
        weights->plain[param] =
            ua_pool_take(weights->pool, UA_FOR_WEIGHTS, bytes_of(weights, param));
    return weights->plain[param];
}

ua_slot ua_weights_packed(ua_weights *weights, int param, ua_packing packing, const ua_call *call)
{
    for (int i = 0; i < weights->form_count; i++)
        if (weights->forms[i].param == param && weights->forms[i].layout == packing.layout)
            return weights->forms[i].slot;
    struct ua_packed_form *forms =
        ua_arena_grow(&weights->arena, weights->forms, weights->form_count, sizeof *forms);
    if (!forms)
        return (ua_slot){0};
    weights->forms = forms;
    ua_slot slot = ua_pool_take(weights->pool, UA_FOR_WEIGHTS, packing.bytes);
    forms[weights->form_count++] = (struct ua_packed_form){param, packing.layout, slot, call};
    ua_pool_share(weights->pool, bytes_of(weights, param)); /* where it waits to be packed */
    return slot;
}

static void pack(const struct ua_packed_form *form, const float *plain)
{
    form->call->node->op->pack(form->call, plain, ua_slot_data(form->slot));
}

/* One that is kept in packed forms only passes through the activations' memory. */
static float *plain_place(ua_weights *weights, int param)
{
    return ua_slot_data(weights->plain[param].region ? weights->plain[param]
                                                     : ua_pool_share(weights->pool, 0));
}

void ua_weights_set(ua_weights *weights, ua_device *device, int param, const float *values)
{
    float *plain = plain_place(weights, param);
    if (values != plain)
        device->runtime->upload(device, plain, values, bytes_of(weights, param));
    for (int i = 0; i < weights->form_count; i++)
        if (weights->forms[i].param == param)
            pack(&weights->forms[i], plain);
}

static ua_status load_param(ua_weights *weights, ua_device *device, int param,
                            ua_param_reader *read, void *context, float *staging, ua_error *error)
{
    bool needed = weights->plain[param].region;
    for (int i = 0; i < weights->form_count; i++)
        needed = needed || weights->forms[i].param == param;
    if (!needed)
        return UA_OK;
    float *values = staging ? staging : plain_place(weights, param);
    UA_TRY(read(context, param, values, error));
    ua_weights_set(weights, device, param, values);
    return UA_OK;
}

ua_status ua_weights_load(ua_weights *weights, ua_device *device, ua_param_reader *read,
                          void *context, ua_error *error)
{
    float *staging = NULL;
    if (!device->host_memory &&
        !(staging = malloc((size_t)(ua_params_largest(weights->params) + 1) * sizeof *staging)))
        return ua_fail_memory(error, "reading weights");
    int64_t flat_bytes = weights->group_start[UA_PARAM_GROUPS] * (int64_t)sizeof(float);
    if (flat_bytes > 0) /* the optimiser runs over the gaps between parameters too */
        device->runtime->zero(device, ua_slot_data(weights->flat), flat_bytes);
    ua_status status = UA_OK;
    for (int param = 0; param < weights->params->count && status == UA_OK; param++)
        status = load_param(weights, device, param, read, context, staging, error);
    free(staging);
    return status == UA_OK ? ua_device_wait(device, error) : status;
}

void ua_weights_repack(const ua_weights *weights)
{
    for (int i = 0; i < weights->form_count; i++)
        pack(&weights->forms[i], ua_slot_data(weights->plain[weights->forms[i].param]));
}
