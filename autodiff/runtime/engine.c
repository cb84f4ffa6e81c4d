#include "autodiff/runtime/engine.h"

#include <assert.h>
#include <stdlib.h>

#include "core/progress.h"

enum { ELEMENT_BYTES = 4 };

struct ua_engine_entry {
    ua_graph *graph;
    ua_program program;
    struct ua_engine_entry *next;
};

ua_status ua_engine_create(ua_compute compute, ua_params *params, bool trainable,
                           ua_engine **engine, ua_error *error)
{
    ua_engine *e = *engine = calloc(1, sizeof *e);
    if (!e)
        return ua_fail_memory(error, "the engine");
    e->device = compute.device;
    e->precision = compute.precision;
    params->closed = true;
    ua_status status = ua_weights_init(&e->weights, params, &e->pool, trainable, error);
    if (status != UA_OK) {
        ua_engine_destroy(e);
        *engine = NULL;
    }
    return status;
}

void ua_engine_destroy(ua_engine *engine)
{
    if (!engine)
        return;
    engine->device->runtime->wait(engine->device);
    while (engine->entries) {
        struct ua_engine_entry *entry = engine->entries;
        engine->entries = entry->next;
        ua_graph_destroy(entry->graph);
        free(entry);
    }
    ua_weights_release(&engine->weights);
    ua_pool_release(&engine->pool, engine->device);
    free(engine);
}

ua_slot ua_engine_buffer(ua_engine *engine, int64_t count)
{
    return ua_pool_take(&engine->pool, UA_FOR_STATE, count * ELEMENT_BYTES);
}

ua_status ua_engine_graph(ua_engine *engine, ua_graph **g, ua_error *error)
{
    struct ua_engine_entry *entry = calloc(1, sizeof *entry);
    *g = entry ? ua_graph_create(engine->weights.params) : NULL;
    if (!*g) {
        free(entry);
        return ua_fail_memory(error, "a graph");
    }
    *entry = (struct ua_engine_entry){.graph = *g, .next = engine->entries};
    engine->entries = entry;
    return UA_OK;
}

ua_status ua_engine_compile(ua_engine *engine, ua_graph *g, const ua_program **program,
                            ua_error *error)
{
    struct ua_engine_entry *entry = engine->entries;
    while (entry && entry->graph != g)
        entry = entry->next;
    assert(entry);
    *program = &entry->program;
    return ua_program_compile(&entry->program, g, engine->device, &engine->weights,
                              engine->precision, error);
}

ua_status ua_engine_start(ua_engine *engine, const char *advice, ua_param_reader *read,
                          void *context, ua_error *error)
{
    UA_TRY(ua_pool_commit(&engine->pool, engine->device, advice, error));
    for (struct ua_engine_entry *entry = engine->entries; entry; entry = entry->next)
        ua_program_bind(&entry->program);
    return ua_weights_load(&engine->weights, engine->device, read, context, error);
}

void ua_engine_upload(ua_engine *engine, ua_slot to, const void *from, int64_t count)
{
    engine->device->runtime->upload(engine->device, ua_slot_data(to), from, count * ELEMENT_BYTES);
}

ua_status ua_engine_download(ua_engine *engine, void *to, ua_slot from, int64_t count,
                             ua_error *error)
{
    return ua_device_download(engine->device, to, ua_slot_data(from), count * ELEMENT_BYTES, error);
}

void ua_engine_copy(ua_engine *engine, ua_slot to, ua_slot from, int64_t count)
{
    engine->device->runtime->copy(engine->device, ua_slot_data(to), ua_slot_data(from),
                                  count * ELEMENT_BYTES);
}

ua_status ua_context_stopping(const ua_context *context, bool *stopping, ua_error *error)
{
    int64_t asked = context->stop && *context->stop;
    UA_TRY(ua_ranks_max(&context->ranks, &asked, 1, error));
    *stopping = asked;
    return UA_OK;
}

ua_warnings ua_context_warnings(const ua_context *context)
{
    const ua_device *device = context->compute.device;
    return device && context->ranks.rank == 0 ? device->warnings : (ua_warnings){0};
}

void ua_advise_on_precision(const ua_context *context)
{
    ua_device *device = context->compute.device;
    if (!context->log || context->compute.precision != UA_F32 || !device->strict_f32_is_slow)
        return;
    device->strict_f32_is_slow = false;
    ua_log(context->log,
           "strict f32 is slow on a GPU: by calculation, not measurement, an H100 trains DiT-B/2 "
           "about %d times as fast with --precision bf16, and %d times with --tf32",
           UA_BF16_GAIN, UA_TF32_GAIN);
}
