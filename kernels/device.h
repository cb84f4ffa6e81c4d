/* A device: memory, an ordered queue of work, and the table of kernels that run on it.
 * Code above kernels/ is the same for every kind. */
#ifndef UA_KERNELS_DEVICE_H
#define UA_KERNELS_DEVICE_H

#include "core/error.h"
#include "core/thread_pool.h"
#include "core/warnings.h"
#include "kernels/table.h"

typedef enum { UA_DEVICE_AUTO, UA_DEVICE_CPU, UA_DEVICE_CUDA } ua_device_kind;

/* Whose GEMM the CPU uses. */
typedef enum {
    UA_GEMM_FASTEST,
    UA_GEMM_ONEDNN,
    UA_GEMM_OWN,
    UA_GEMM_ALL_KERNELS, /* for tests: our own, with all micro-kernels enabled on any CPU */
} ua_cpu_gemm;

/* A zeroed struct asks for a GPU if there is one, else for all cores and the best instruction
 * set. */
typedef struct {
    ua_device_kind kind;
    int threads;          /* CPU; 0 is ua_default_threads() */
    const char *isa;      /* CPU: one of ua_cpu_isas(); NULL is the best */
    ua_cpu_gemm products; /* CPU: the flag --products */
    int index;            /* CUDA: which GPU */
    bool tf32;            /* CUDA: f32 GEMMs may round their inputs to TF32 */
    bool index_wraps;     /* CUDA: `index` is taken modulo the number of GPUs */
    ua_warnings warnings;
} ua_device_options;

/* A sequence of kernel calls that a device may have recorded. */
typedef struct ua_recording ua_recording;
typedef void ua_step(void *context);

/* Calls are queued in order, and may finish later. A failure stays in `error`, turns later calls
 * into no-ops, and is reported by the next download or wait. */
typedef struct {
    void (*destroy)(ua_device *device);
    /* Aligned to 256 bytes, of unknown content; NULL, and no error on the device, if too large. */
    void *(*allocate)(ua_device *device, int64_t bytes);
    void (*release)(ua_device *device, void *data);
    int64_t (*free_bytes)(ua_device *device);

    /* `from` may be reused as soon as upload returns; it does not wait for queued work. */
    void (*upload)(ua_device *device, void *to, const void *from, int64_t bytes);
    /* Waits for all queued work. */
    void (*download)(ua_device *device, void *to, const void *from, int64_t bytes);
    void (*copy)(ua_device *device, void *to, const void *from, int64_t bytes);
    void (*zero)(ua_device *device, void *to, int64_t bytes);
    void (*wait)(ua_device *device);

    /* Does what step(context) does. `*recording` starts as NULL; a GPU keeps a CUDA graph there and
     * launches it from then on without calling step. So step must make the same calls each time:
     * kernels, copy, zero and ranges only. What varies between steps is read from device memory. */
    void (*replay)(ua_device *device, ua_recording **recording, ua_step *step, void *context);
    void (*forget)(ua_device *device, ua_recording *recording); /* NULL-safe */

    /* Named ranges for a profiler. */
    void (*range_begin)(ua_device *device, const char *name);
    void (*range_end)(ua_device *device);
} ua_runtime;

/* A back end's own state follows this as the first member of a larger struct. */
struct ua_device {
    ua_device_kind kind;
    char description[192];       /* "CPU, 2 threads, avx512" */
    uint8_t uuid[16];            /* of a GPU */
    bool tf32;                   /* a GPU whose f32 GEMMs may round their inputs to TF32 */
    bool strict_f32_is_slow;     /* a GPU without TF32, until its user has been told so */
    bool host_memory;            /* the host may read and write its memory directly */
    ua_thread_pool *thread_pool; /* a CPU's threads, which are free between kernels; else NULL */
    const ua_runtime *runtime;
    const ua_kernels *kernels;
    ua_warnings warnings;
    ua_error error;
};

/* See table.h. */
static inline bool ua_has_side_outputs(const ua_device *device)
{
    return device->kind == UA_DEVICE_CUDA;
}

ua_status ua_device_create(const ua_device_options *options, ua_device **device, ua_error *error);
void ua_device_destroy(ua_device *device);

/* Waits for queued work, and reports the device's first failure. */
ua_status ua_device_wait(ua_device *device, ua_error *error);
ua_status ua_device_download(ua_device *device, void *to, const void *from, int64_t bytes,
                             ua_error *error);

/* For back ends: keeps the first failure only. */
void ua_device_fail(ua_device *device, ua_status status, const char *format, ...) UA_PRINTF(3, 4);

/* 0 without CUDA, a driver or a GPU. It starts the driver. */
int ua_gpu_count(void);

/* Once a process has started NVIDIA's driver, its forks cannot use a GPU. Asking starts nothing.
 * A build without CUDA has no driver. */
typedef enum { UA_DRIVER_ABSENT, UA_DRIVER_IDLE, UA_DRIVER_STARTED } ua_driver_state;
ua_driver_state ua_gpu_driver_state(void);

/* The instruction sets that this build has and this CPU runs: best first, then NULL. */
const char *const *ua_cpu_isas(void);

/* The back ends that were built in, and the libraries that they load; one a line. */
enum { UA_BACK_ENDS_TEXT = 4096 };
void ua_describe_back_ends(char *text, size_t size);

#endif
