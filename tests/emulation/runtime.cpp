/* The CUDA runtime's double: settings, reports, errors and devices. */
#include "tests/emulation/runtime.h"

#include <fnmatch.h>
#include <unistd.h>

#include <cinttypes>
#include <csignal>
#include <cstdarg>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <mutex>

#include "tests/emulation/stream.h"

using namespace emulation;

namespace
{

std::mutex one_call_at_a_time;
thread_local const char *call_name; /* NULL between calls, which may nest */
char last_report[1024];

const char *text_setting(const char *name)
{
    const char *text = getenv(name);
    return text ? text : "";
}

int64_t number_setting(const char *name, int64_t otherwise, int64_t most)
{
    const char *text = text_setting(name);
    if (!*text)
        return otherwise;
    char *end;
    int64_t number = strtoll(text, &end, 10);
    if (*end || number < 0 || number > most) {
        fprintf(stderr, "%s is '%s'; expected a number from 0 to %" PRId64 "\n", name, text, most);
        exit(2);
    }
    return number;
}

void print_counters()
{
    const ua_emulation_counters &count = ua_emulation_count;
    fprintf(stderr,
            "emulation: launches=%" PRId64 " library_calls=%" PRId64 " graph_launches=%" PRId64
            " synchronisations=%" PRId64 " allocations=%" PRId64 " live_objects=%" PRId64
            " reports=%" PRId64 "\n",
            count.launches, count.library_calls, count.graph_launches, count.synchronisations,
            count.allocations, count.live_objects, count.reports);
}

ua_emulation_settings read_environment()
{
    if (number_setting("UAFLOW_EMULATION_COUNTERS", 0, 1))
        atexit(print_counters);
    return {number_setting("UAFLOW_EMULATION_REVERSED", 0, 1) == 1,
            int(number_setting("UAFLOW_EMULATION_DEVICES", 1, max_devices)),
            number_setting("UAFLOW_EMULATION_MEMORY_MIB", 8192, 32768) << 20,
            text_setting("UAFLOW_EMULATION_WITHOUT"),
            int(number_setting("UAFLOW_EMULATION_CAPABILITY", 89, 129)),
            text_setting("UAFLOW_EMULATION_REFUSE"),
            int(number_setting("UAFLOW_EMULATION_FIRST_GPU", 0, max_devices)),
            int(ua_imax(number_setting("UAFLOW_EMULATION_MULTIPROCESSORS", 2, 1024), 1))};
}

void require_device(int device)
{
    REQUIRE(device >= 0 && device < ua_emulation.devices, cudaErrorInvalidDevice,
            "there is no device %d among %d", device, ua_emulation.devices);
}

cudaDeviceProp properties(int index)
{
    cudaDeviceProp device = {};
    device.uuid.bytes[0] = char(ua_emulation.first_gpu + index);
    strcpy(device.name, "emulated GPU");
    device.major = ua_emulation.capability / 10;
    device.minor = ua_emulation.capability % 10;
    device.totalGlobalMem = size_t(ua_emulation.memory);
    device.multiProcessorCount = ua_emulation.multiprocessors;
    device.warpSize = 32;
    device.maxThreadsPerBlock = max_threads;
    device.maxThreadsPerMultiProcessor = 1536;
    device.regsPerBlock = device.regsPerMultiprocessor = 65536;
    device.sharedMemPerBlock = default_shared_bytes;
    device.sharedMemPerBlockOptin = max_shared_bytes;
    device.sharedMemPerMultiprocessor = 100 << 10;
    device.unifiedAddressing = 1;
    memcpy(device.maxThreadsDim, max_block, sizeof max_block);
    memcpy(device.maxGridSize, max_grid, sizeof max_grid);
    return device;
}

int attribute_of(const cudaDeviceProp &device, cudaDeviceAttr attribute)
{
    const std::map<cudaDeviceAttr, int> known = {
        {cudaDevAttrComputeCapabilityMajor, device.major},
        {cudaDevAttrComputeCapabilityMinor, device.minor},
        {cudaDevAttrMultiProcessorCount, device.multiProcessorCount},
        {cudaDevAttrMaxThreadsPerBlock, device.maxThreadsPerBlock},
        {cudaDevAttrMaxThreadsPerMultiProcessor, device.maxThreadsPerMultiProcessor},
        {cudaDevAttrMaxSharedMemoryPerBlock, default_shared_bytes},
        {cudaDevAttrMaxSharedMemoryPerBlockOptin, max_shared_bytes}};
    REQUIRE(known.count(attribute), cudaErrorInvalidValue, "attribute %d is not emulated",
            attribute);
    return known.at(attribute);
}

struct error_words {
    cudaError_t error;
    const char *name, *meaning;
};

#define NAMED(error) error, #error
const error_words errors[] = {
    {NAMED(cudaErrorUnknown), "unknown error"},
    {NAMED(cudaSuccess), "no error"},
    {NAMED(cudaErrorInvalidValue), "invalid argument"},
    {NAMED(cudaErrorMemoryAllocation), "out of memory"},
    {NAMED(cudaErrorInitializationError), "initialization error"},
    {NAMED(cudaErrorInvalidConfiguration), "invalid launch configuration"},
    {NAMED(cudaErrorInsufficientDriver), "the CUDA driver is missing or too old"},
    {NAMED(cudaErrorNoDevice), "no CUDA device was found"},
    {NAMED(cudaErrorInvalidDevice), "invalid device ordinal"},
    {NAMED(cudaErrorInvalidResourceHandle), "invalid handle"},
    {NAMED(cudaErrorIllegalState), "illegal state"},
    {NAMED(cudaErrorNotReady), "not ready"},
    {NAMED(cudaErrorIllegalAddress), "illegal memory access"},
    {NAMED(cudaErrorMisalignedAddress), "misaligned address"},
    {NAMED(cudaErrorLaunchFailure), "a kernel failed"},
    {NAMED(cudaErrorStreamCaptureUnsupported), "not permitted during stream capture"},
    {NAMED(cudaErrorStreamCaptureInvalidated), "an earlier error ended the capture"},
    {NAMED(cudaErrorStreamCaptureMerge), "two captures would merge"},
    {NAMED(cudaErrorStreamCaptureUnmatched), "the capture began in another stream"},
    {NAMED(cudaErrorStreamCaptureUnjoined), "the capture has unjoined work"},
    {NAMED(cudaErrorStreamCaptureIsolation), "a dependency crosses the capture's boundary"},
    {NAMED(cudaErrorStreamCaptureImplicit), "the legacy stream would depend on a capture"},
    {NAMED(cudaErrorStreamCaptureWrongThread), "the capture began in another thread"},
    {NAMED(cudaErrorCapturedEvent), "the event was recorded in a capture"},
};

const error_words &words_for(cudaError_t error)
{
    for (const error_words &words : errors)
        if (words.error == error)
            return words;
    return errors[0];
}

} // namespace

ua_emulation_settings ua_emulation = read_environment();
ua_emulation_counters ua_emulation_count;

thread_local int emulation::current_device;
thread_local cudaError_t emulation::last_error;
cudaError_t emulation::sticky_error;
pid_t emulation::driver_owner;

bool emulation::lacks(const char *part)
{
    return ua_emulation.without && strstr(ua_emulation.without, part);
}

/* NAME=WHAT or NAME=WHAT@N, separated by commas. WHAT is a status, "crash", "hang", or "fault" for
 * one that sticks. A name may end with a star. With @N, only the Nth of the named calls fails. */
int emulation::planned_refusal(const char *name)
{
    char pattern[64], what[16];
    int length = 0;
    for (const char *at = ua_emulation.refuse;
         at && sscanf(at, " %63[^=]=%15[^@,]%n", pattern, what, &length) == 2;
         at = strchr(at, ',') ? strchr(at, ',') + 1 : nullptr) {
        if (fnmatch(pattern, name, 0) != 0)
            continue;
        const int64_t turn = ++ua_emulation_count.refusable_calls;
        if (at[length] == '@' && turn != atoll(at + length + 1))
            continue;
        if (strcmp(what, "crash") == 0)
            raise(SIGKILL); /* it leaves no core file */
        while (strcmp(what, "hang") == 0)
            pause();
        if (strcmp(what, "fault") == 0)
            throw sticky_error = cudaErrorIllegalAddress;
        spoil_captures(); /* nothing says that a failed call leaves them whole */
        return atoi(what);
    }
    return 0;
}

void emulation::report(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(last_report, sizeof last_report, format, arguments);
    va_end(arguments);
    fprintf(stderr, "emulation: %s: %s\n", call_name ? call_name : "host", last_report);
    ua_emulation_count.reports++;
}

call_scope::call_scope(const char *name) : outer_name(call_name)
{
    if (!outer_name)
        one_call_at_a_time.lock();
    call_name = name;
}

call_scope::~call_scope()
{
    call_name = outer_name;
    if (!outer_name)
        one_call_at_a_time.unlock();
}

void emulation::pause_call()
{
    one_call_at_a_time.unlock();
    usleep(200);
    one_call_at_a_time.lock();
}

void emulation::require_working_device()
{
    if (lacks("driver") || lacks("update"))
        throw cudaErrorInsufficientDriver;
    if (driver_owner == 0)
        driver_owner = getpid();
    if (driver_owner != getpid())
        throw cudaErrorInitializationError;
    if (ua_emulation.devices == 0)
        throw cudaErrorNoDevice;
    if (sticky_error != cudaSuccess)
        throw sticky_error;
}

const char *ua_emulation_report(void)
{
    return last_report;
}

void ua_emulation_recover(void)
{
    call_scope scope(__func__);
    drop_queued_work();
    sticky_error = last_error = cudaSuccess;
    last_report[0] = '\0';
}

cudaError_t cudaPeekAtLastError(void)
{
    call_scope scope(__func__);
    return sticky_error != cudaSuccess ? sticky_error : last_error;
}

cudaError_t cudaGetLastError(void)
{
    cudaError_t error = cudaPeekAtLastError();
    last_error = cudaSuccess;
    return error;
}

const char *cudaGetErrorName(cudaError_t error)
{
    return words_for(error).name;
}

const char *cudaGetErrorString(cudaError_t error)
{
    return words_for(error).meaning;
}

cudaError_t cudaRuntimeGetVersion(int *version)
{
    *version = CUDART_VERSION;
    return cudaSuccess;
}

cudaError_t cudaDriverGetVersion(int *version)
{
    *version = lacks("driver") ? 0 : lacks("update") ? CUDART_VERSION - 1000 : CUDART_VERSION;
    return cudaSuccess;
}

/* The driver's own calls, which start nothing. */
extern "C" int cuDriverGetVersion(int *version)
{
    return cudaDriverGetVersion(version);
}

extern "C" int cuDeviceGetCount(int *count)
{
    *count = ua_emulation.devices;
    return driver_owner == 0 ? cudaErrorInitializationError : cudaSuccess;
}

cudaError_t cudaGetDeviceCount(int *count)
{
    return runtime_call([&] { *count = ua_emulation.devices; });
}

cudaError_t cudaGetDevice(int *device)
{
    return runtime_call([&] { *device = current_device; });
}

cudaError_t cudaSetDevice(int device)
{
    return runtime_call([&] {
        require_device(device);
        current_device = device;
    });
}

cudaError_t cudaGetDeviceProperties(cudaDeviceProp *result, int device)
{
    return runtime_call([&] {
        require_device(device);
        *result = properties(device);
    });
}

cudaError_t cudaDeviceGetAttribute(int *value, cudaDeviceAttr attribute, int device)
{
    return runtime_call([&] {
        require_device(device);
        *value = attribute_of(properties(device), attribute);
    });
}
