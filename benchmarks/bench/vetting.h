/* What `auto` means: a GPU if it opens and computes what the CPU does, and else the CPU. */
#ifndef UA_BENCHMARKS_BENCH_VETTING_H
#define UA_BENCHMARKS_BENCH_VETTING_H

#include "core/isolate.h"
#include "core/ranks.h"
#include "kernels/device.h"

enum { UA_GPU_PATIENCE = 120 }; /* seconds after which a check that shows no progress has hung */

typedef enum { UA_GPU_MUST_OPEN, UA_GPU_MUST_AGREE } ua_vetting;

/* Turns UA_DEVICE_AUTO into the CPU or a GPU, the same on all ranks, which all call it. If a driver
 * is there and the CPU is taken all the same, the first rank at fault warns why. Whether a GPU
 * agrees with the CPU is kept under $XDG_CACHE_HOME/uaflow, or ~/.cache/uaflow. */
ua_status ua_device_choose(ua_device_options *options, const ua_ranks *ranks, ua_vetting vetting,
                           double patience, ua_error *error);

/* As ua_isolate; but in this process if it has started the driver, since a fork could not use it.
 */
ua_status ua_isolate_on_device(ua_isolated_work *work, const void *context, void *state,
                               size_t size, double patience, ua_error *error);

#endif
