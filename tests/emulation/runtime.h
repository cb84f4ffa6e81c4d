/* What the doubles share: the lock, reports, and the way that a call is refused. */
#ifndef UA_TESTS_EMULATION_RUNTIME_H
#define UA_TESTS_EMULATION_RUNTIME_H

#include <cuda_runtime_api.h>
#include <sys/types.h>

#include <map>
#include <memory>

#include "tests/emulation/emulation.h"

/* A refusal is an exception whose type is the library's status. The entry point returns it. */
#define REQUIRE(condition, status, ...)                                                            \
    ((condition) ? void() : (emulation::report(__VA_ARGS__), throw(status)))

namespace emulation
{

/* Compute capability 8.9, which allows a block the least shared memory of those we build for. */
constexpr int max_devices = 8, max_threads = 1024;
constexpr int max_block[3] = {1024, 1024, 64}, max_grid[3] = {0x7fffffff, 65535, 65535};
constexpr int default_shared_bytes = 48 << 10, max_shared_bytes = 99 << 10;
constexpr int max_parameter_bytes = 4096;

extern thread_local int current_device;
extern thread_local cudaError_t last_error;

/* Set by a fault in queued work. As on a GPU, every later call returns it. */
extern cudaError_t sticky_error;

/* The process that started the driver, whose forks cannot use it. 0 until one has. */
extern pid_t driver_owner;

bool lacks(const char *part);

/* The status with which ua_emulation.refuse makes this call fail, or 0. */
int planned_refusal(const char *name);
template <class Status> void refuse_if_planned(const char *name)
{
    if (const int status = planned_refusal(name))
        throw Status(status);
}

/* Keeps the message for ua_emulation_report, and prints it after the current call's name. */
void report(const char *format, ...) UA_PRINTF(1, 2);

/* Held for the length of a call, from any host thread. */
class call_scope
{
  public:
    explicit call_scope(const char *name);
    ~call_scope();

  private:
    const char *outer_name;
};

/* Sleeps for a moment in the middle of a call, during which other threads may make theirs. */
void pause_call();

/* Throws unless there is a driver and a device, and no fault. */
void require_working_device();

template <class Body> cudaError_t runtime_call(Body body, const char *name = __builtin_FUNCTION())
{
    call_scope scope(name);
    try {
        require_working_device();
        refuse_if_planned<cudaError_t>(name);
        body();
        return cudaSuccess;
    } catch (cudaError_t error) {
        return error == cudaErrorNotReady ? error : last_error = error;
    }
}

/* A call of a library above the runtime, whose status for any error of the runtime is `failed`. */
template <class Status, class Body> Status library_call(Status failed, const char *name, Body body)
{
    call_scope scope(name);
    try {
        refuse_if_planned<Status>(name);
        body();
        return Status(0);
    } catch (Status status) {
        return status;
    } catch (cudaError_t) {
        return failed;
    }
}

/* The live objects of one kind. A handle that is not among them is refused with `invalid`. */
template <class Object, auto invalid> class handles
{
  public:
    explicit handles(const char *name) : kind(name)
    {
    }

    template <class Handle> Object &create(Handle *handle)
    {
        REQUIRE(handle, invalid, "there is no place for the new %s", kind);
        auto object = std::make_unique<Object>();
        *handle = reinterpret_cast<Handle>(object.get());
        ua_emulation_count.live_objects++;
        return *(live[*handle] = std::move(object));
    }

    Object &operator[](const void *handle)
    {
        auto found = live.find(handle);
        REQUIRE(found != live.end(), invalid, "%p is not a live %s", handle, kind);
        return *found->second;
    }

    void destroy(const void *handle)
    {
        (*this)[handle];
        live.erase(handle);
        ua_emulation_count.live_objects--;
    }

  private:
    const char *kind;
    std::map<const void *, std::unique_ptr<Object>> live;
};

inline bool is_aligned(const void *pointer, size_t bytes)
{
    return reinterpret_cast<uintptr_t>(pointer) % bytes == 0;
}

inline bool overlap(const void *a, size_t a_bytes, const void *b, size_t b_bytes)
{
    return uintptr_t(a) < uintptr_t(b) + b_bytes && uintptr_t(b) < uintptr_t(a) + a_bytes;
}

} // namespace emulation

#endif
