/* The CUDA runtime's double: launches and their limits. */
#include <cstring>

#include "tests/emulation/block.h"
#include "tests/emulation/stream.h"

using namespace emulation;

namespace
{

/* The dynamic shared memory that a kernel has opted in to, on each device. */
std::map<const void *, int> shared_limits[max_devices];

/* Reads back __launch_bounds__ (see nops_per_thread). Rounding down drops any padding. */
__attribute__((no_sanitize_address)) int thread_limit(const void *kernel)
{
#if defined(__x86_64__)
    const uint8_t nop = 0x90, *code = static_cast<const uint8_t *>(kernel);
#else
    const uint32_t nop = 0xd503201f, *code = static_cast<const uint32_t *>(kernel); /* AArch64 */
#endif
    int nops = 0;
    while (code[-1 - nops] == nop)
        nops++;
    return nops >= nops_per_thread ? nops / nops_per_thread : max_threads;
}

void require_extent(const char *name, dim3 size, const int (&most)[3])
{
    const unsigned extent[3] = {size.x, size.y, size.z};
    for (int axis = 0; axis < 3; axis++)
        REQUIRE(extent[axis] >= 1 && extent[axis] <= unsigned(most[axis]),
                cudaErrorInvalidConfiguration, "%s.%c is %u; expected 1 to %d", name, "xyz"[axis],
                extent[axis], most[axis]);
}

void require_limits(const cudaLaunchConfig_t &config, const void *kernel, size_t parameter_bytes)
{
    require_extent("gridDim", config.gridDim, max_grid);
    require_extent("blockDim", config.blockDim, max_block);
    int threads = int(config.blockDim.x * config.blockDim.y * config.blockDim.z);
    REQUIRE(threads <= max_threads, cudaErrorInvalidConfiguration,
            "a block has %d threads; the limit is %d", threads, max_threads);
    REQUIRE(threads <= thread_limit(kernel), cudaErrorInvalidValue,
            "a block has %d threads, but the launch bounds of kernel %#zx allow %d", threads,
            code_offset(kernel), thread_limit(kernel));

    int allowed = shared_limits[current_device].emplace(kernel, default_shared_bytes).first->second;
    REQUIRE(config.dynamicSmemBytes <= size_t(allowed), cudaErrorInvalidValue,
            "kernel %#zx asks for %zu bytes of shared memory, but has opted in to %d",
            code_offset(kernel), config.dynamicSmemBytes, allowed);
    REQUIRE(parameter_bytes <= max_parameter_bytes + sizeof kernel, cudaErrorInvalidValue,
            "the parameters take more than %d bytes", max_parameter_bytes);
    REQUIRE(config.numAttrs == 0, cudaErrorInvalidValue, "launch attributes are not emulated");
}

} // namespace

cudaError_t emulation::launch(const cudaLaunchConfig_t *config, const void *kernel,
                              void (*call)(const void *), const void *parameters, size_t bytes)
{
    auto body = [&] {
        require_limits(*config, kernel, bytes);
        require_local_stream(config->stream);
        const char *first = static_cast<const char *>(parameters);
        grid launched = {
            config->gridDim,       config->blockDim, config->dynamicSmemBytes, kernel, call,
            {first, first + bytes}};
        enqueue(config->stream, [launched] { run_grid(launched); });
        ua_emulation_count.launches++;
    };
    return runtime_call(body, "cudaLaunchKernelEx");
}

cudaError_t cudaFuncSetAttribute(const void *kernel, cudaFuncAttribute attribute, int value)
{
    return runtime_call([&] {
        if (attribute == cudaFuncAttributePreferredSharedMemoryCarveout) {
            REQUIRE(value >= -1 && value <= 100, cudaErrorInvalidValue,
                    "a carve-out of %d is no percentage", value);
            return;
        }
        REQUIRE(attribute == cudaFuncAttributeMaxDynamicSharedMemorySize, cudaErrorInvalidValue,
                "attribute %d is not emulated", attribute);
        REQUIRE(value >= 0 && value <= max_shared_bytes, cudaErrorInvalidValue,
                "%d bytes of shared memory are asked for; the device has %d", value,
                max_shared_bytes);
        int &limit = shared_limits[current_device][kernel];
        REQUIRE(value >= limit, cudaErrorInvalidValue,
                "the opt-in of kernel %#zx falls from %d to %d bytes, though a graph or another "
                "thread may rely on it",
                code_offset(kernel), limit, value);
        limit = value;
    });
}
