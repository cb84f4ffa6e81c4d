/* One job on one device: a pool of memory, one set of weights, and the programs that share them.
 *
 *     ua_engine_create
 *     ua_engine_buffer, ua_engine_graph, ua_engine_compile     as often as needed; no device memory
 *     ua_engine_start                                          allocates, and loads the weights
 *     ua_program_run                                           one program at a time */
#ifndef UA_AUTODIFF_RUNTIME_ENGINE_H
#define UA_AUTODIFF_RUNTIME_ENGINE_H

#include <signal.h>

#include "autodiff/runtime/program.h"
#include "core/ranks.h"

/* Where and how precisely to compute. */
typedef struct {
    ua_device *device;
    ua_dtype precision;
} ua_compute;

/* What a long job runs with. */
typedef struct {
    ua_compute compute;
    ua_ranks ranks;
    FILE *log; /* optional */
    const volatile sig_atomic_t
        *stop; /* optional: once it is not 0, the job saves its work and ends */
} ua_context;

/* For ua_warn. Only rank 0 is heard, so a warning comes once. */
ua_warnings ua_context_warnings(const ua_context *context);

/* Whether any rank has been asked to stop. All ranks call it together. */
ua_status ua_context_stopping(const ua_context *context, bool *stopping, ua_error *error);

/* Logs, once for a device, what strict f32 costs on a GPU. A test holds the two ratios against
 * `uaflow bench plan`. */
enum { UA_BF16_GAIN = 8, UA_TF32_GAIN = 4 };
void ua_advise_on_precision(const ua_context *context);

typedef struct {
    ua_device *device;
    ua_dtype precision;
    ua_pool pool;
    ua_weights weights;
    struct ua_engine_entry *entries;
} ua_engine;

/* `params` and the device must outlive the engine. */
ua_status ua_engine_create(ua_compute compute, ua_params *params, bool trainable,
                           ua_engine **engine, ua_error *error);
void ua_engine_destroy(ua_engine *engine);

/* A buffer of `count` elements of four bytes, which start as zeros. */
ua_slot ua_engine_buffer(ua_engine *engine, int64_t count);

/* The engine owns the graph and its program. */
ua_status ua_engine_graph(ua_engine *engine, ua_graph **g, ua_error *error);
ua_status ua_engine_compile(ua_engine *engine, ua_graph *g, const ua_program **program,
                            ua_error *error);

/* `advice` is what to lower if memory is short. */
ua_status ua_engine_start(ua_engine *engine, const char *advice, ua_param_reader *read,
                          void *context, ua_error *error);

/* `count` elements of four bytes, to and from a buffer. */
void ua_engine_upload(ua_engine *engine, ua_slot to, const void *from, int64_t count);
ua_status ua_engine_download(ua_engine *engine, void *to, ua_slot from, int64_t count,
                             ua_error *error);
void ua_engine_copy(ua_engine *engine, ua_slot to, ua_slot from, int64_t count);

/* Element `index` of a buffer. */
static inline ua_slot ua_element(ua_slot buffer, int64_t index)
{
    return ua_slot_at(buffer, 4 * index);
}

/* The elements that a struct takes. */
#define UA_ELEMENTS_OF(type) ((int64_t)(sizeof(type) / 4))

#endif
