/* The CUDA runtime's double: allocations, copies and fills. */
#include "tests/emulation/memory.h"

#include <signal.h>
#include <sys/mman.h>

#include <cstring>
#include <vector>

#include "tests/emulation/block.h"
#include "tests/emulation/stream.h"

using namespace emulation;

namespace
{

using allocations = std::map<uintptr_t, size_t>; /* bytes, by address */

struct device_memory {
    address_space space;
    allocations live;
    bool *fresh;    /* for each granule, whether it has yet to be poisoned */
    uintptr_t next; /* addresses are reused as late as can be, so that a stale pointer faults */
    size_t used;
};

constexpr uintptr_t granule = address_space::granule;
device_memory devices[max_devices];
allocations pinned;
struct sigaction outer_handler;

/* Queued work opens a chunk by touching it, so memory that it leaves alone costs nothing. */
constexpr uintptr_t chunk = 16 * granule;
thread_local bool work_is_running;
uintptr_t open_chunks[max_devices * address_space::bytes / chunk];
size_t open_count;

size_t in_granules(size_t bytes)
{
    return (bytes + granule - 1) / granule * granule;
}

void *map_pages(uintptr_t at, size_t bytes, int protection)
{
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | (at ? MAP_FIXED : 0);
    void *pages = mmap(reinterpret_cast<void *>(at), bytes, protection, flags, -1, 0);
    REQUIRE(pages != MAP_FAILED, cudaErrorMemoryAllocation, "the host cannot map %zu bytes", bytes);
    return pages;
}

int device_of(const void *pointer)
{
    for (int device = 0; device < max_devices; device++) {
        uintptr_t base = devices[device].space.base;
        if (base && uintptr_t(pointer) - base < address_space::bytes)
            return device;
    }
    return -1;
}

/* False if the address is in no allocation. */
bool open_chunk_at(const void *pointer)
{
    device_memory &memory = devices[device_of(pointer)];
    const address_space &space = memory.space;
    uintptr_t offset = (uintptr_t(pointer) - space.base) / chunk * chunk,
              start = space.base + offset;
    if (!space.holds(uintptr_t(pointer), 1) ||
        mprotect(reinterpret_cast<void *>(start), chunk, PROT_READ | PROT_WRITE) != 0)
        return false;
    open_chunks[open_count++] = start;
    for (uintptr_t at = start, i = offset / granule; at < start + chunk; at += granule, i++)
        if (memory.fresh[i]) {
            poison(reinterpret_cast<void *>(at), size_t(ua_imin(granule, space.ends[i] - at)));
            memory.fresh[i] = false;
        }
    return true;
}

/* The access is tried again afterwards: with its chunk open, or else under the former handler. */
void on_segmentation_fault(int, siginfo_t *signal, void *)
{
    if (is_device_address(signal->si_addr)) {
        if (work_is_running && open_chunk_at(signal->si_addr))
            return;
        report("%s touched device memory, %s", work_is_running ? "queued work" : "the host",
               describe_address(signal->si_addr).c_str());
    }
    sigaction(SIGSEGV, &outer_handler, nullptr);
}

/* Done again and again, as a test framework replaces the handler for each test. */
void watch_accesses()
{
    sigset_t only_this;
    sigemptyset(&only_this);
    sigaddset(&only_this, SIGSEGV);
    pthread_sigmask(SIG_UNBLOCK, &only_this, nullptr);

    struct sigaction ours = {}, former;
    ours.sa_sigaction = on_segmentation_fault;
    ours.sa_flags = SA_SIGINFO | SA_ONSTACK;
    sigaction(SIGSEGV, &ours, &former);
    if (former.sa_sigaction != on_segmentation_fault)
        outer_handler = former;
}

/* The first gap at or after `from` that holds the bytes and an empty granule; 0 if none. */
uintptr_t find_gap(const device_memory &memory, uintptr_t from, size_t bytes)
{
    size_t needed = in_granules(bytes) + granule;
    for (auto next = memory.live.lower_bound(from);
         next != memory.live.end() && next->first < from + needed; ++next)
        from = next->first + in_granules(next->second) + granule;
    return from + needed <= memory.space.base + address_space::bytes ? from : 0;
}

/* `end` is 0 for granules that are given back. */
void mark_granules(device_memory &memory, uintptr_t start, size_t bytes, uintptr_t end)
{
    for (uintptr_t at = start; at < start + bytes; at += granule) {
        memory.space.ends[(at - memory.space.base) / granule] = end;
        memory.fresh[(at - memory.space.base) / granule] = end != 0;
    }
}

size_t free_bytes(const device_memory &memory)
{
    return size_t(ua_imax(0, ua_emulation.memory - int64_t(memory.used)));
}

void *allocate(device_memory &memory, size_t bytes)
{
    address_space &space = memory.space;
    if (bytes > free_bytes(memory))
        throw cudaErrorMemoryAllocation;
    if (!space.base) {
        space.ends = static_cast<uintptr_t *>(
            map_pages(0, space.bytes / granule * sizeof *space.ends, PROT_READ | PROT_WRITE));
        memory.fresh =
            static_cast<bool *>(map_pages(0, space.bytes / granule, PROT_READ | PROT_WRITE));
        space.base = uintptr_t(map_pages(0, space.bytes, PROT_NONE));
        memory.next = space.base + granule;
    }
    uintptr_t start = find_gap(memory, memory.next, bytes);
    if (!start && !(start = find_gap(memory, space.base + granule, bytes)))
        throw cudaErrorMemoryAllocation;

    mark_granules(memory, start, bytes, start + bytes);
    memory.live[start] = bytes;
    memory.next = start + in_granules(bytes) + granule;
    memory.used += bytes;
    watch_accesses();
    return reinterpret_cast<void *>(start);
}

void require_device_range(const char *name, const void *pointer, size_t bytes)
{
    int device = device_of(pointer);
    REQUIRE(device >= 0 && devices[device].space.holds(uintptr_t(pointer), bytes),
            cudaErrorInvalidValue, "the %s is not %zu bytes of device memory: it starts %s", name,
            bytes, describe_address(pointer).c_str());
}

/* A graph may be replayed after its buffers were freed. */
void require_still_allocated(const void *pointer, size_t bytes)
{
    int device = device_of(pointer);
    if (device >= 0 && !devices[device].space.holds(uintptr_t(pointer), bytes))
        fault(cudaErrorIllegalAddress, "a copy or a fill uses device memory that was freed");
}

/* Checks one end of a copy, and says whether it is pageable host memory. */
bool check_copy_end(const char *name, const void *pointer, size_t bytes, bool on_device)
{
    if (on_device) {
        require_device_range(name, pointer, bytes);
        return false;
    }
    REQUIRE(pointer && !is_device_address(pointer), cudaErrorInvalidValue,
            "the %s is not host memory: it starts %s", name, describe_address(pointer).c_str());
    REQUIRE(is_pinned(pointer, 1) == is_pinned(pointer, bytes), cudaErrorInvalidValue,
            "the %s's %zu bytes overrun its pinned allocation", name, bytes);
    return !is_pinned(pointer, bytes);
}

/* Returns whether pageable memory takes part, in which case a GPU's driver may block the host. */
bool queue_copy(void *to, const void *from, size_t bytes, cudaMemcpyKind kind, cudaStream_t stream)
{
    if (bytes == 0)
        return false;
    bool by_address = kind == cudaMemcpyDefault, both = kind == cudaMemcpyDeviceToDevice;
    bool to_device = by_address ? is_device_address(to) : both || kind == cudaMemcpyHostToDevice;
    bool from_device =
        by_address ? is_device_address(from) : both || kind == cudaMemcpyDeviceToHost;
    bool to_pageable = check_copy_end("destination", to, bytes, to_device);
    bool from_pageable = check_copy_end("source", from, bytes, from_device);
    REQUIRE(!overlap(to, bytes, from, bytes), cudaErrorInvalidValue,
            "the source and the destination overlap");

    if (from_pageable && !is_capturing(stream)) { /* the driver stages it before it returns */
        const char *source = static_cast<const char *>(from);
        enqueue(stream, [to, staged = std::vector<char>(source, source + bytes)] {
            memcpy(to, staged.data(), staged.size());
        });
    } else {
        enqueue(stream, [=] {
            require_still_allocated(to, bytes);
            require_still_allocated(from, bytes);
            memcpy(to, from, bytes);
        });
    }
    return to_pageable || from_pageable;
}

} // namespace

const address_space &emulation::addresses_of(int device)
{
    return devices[device].space;
}

bool emulation::is_device_address(const void *pointer)
{
    return device_of(pointer) >= 0;
}

bool emulation::is_pinned(const void *pointer, size_t bytes)
{
    auto after = pinned.upper_bound(uintptr_t(pointer));
    return after != pinned.begin() &&
           uintptr_t(pointer) + bytes <= std::prev(after)->first + std::prev(after)->second;
}

std::string emulation::describe_address(const void *pointer)
{
    using std::to_string;
    uintptr_t address = uintptr_t(pointer);
    int device = device_of(pointer);
    if (device < 0)
        return address < granule ? "at a null pointer" : "in host memory";

    const allocations &live = devices[device].live;
    auto allocation = [&](size_t bytes) {
        return " a " + to_string(bytes) + "-byte allocation on device " + to_string(device);
    };
    auto after = live.upper_bound(address);
    if (after != live.end() && after->first - address < granule / 2)
        return to_string(after->first - address) + " bytes before" + allocation(after->second);
    if (after != live.begin()) {
        auto [start, bytes] = *std::prev(after);
        if (address < start + bytes)
            return to_string(address - start) + " bytes into" + allocation(bytes);
        if (address < start + in_granules(bytes) + granule)
            return to_string(address - start - bytes) + " bytes past the end of" +
                   allocation(bytes);
    }
    return "in device memory that was freed or never allocated";
}

void emulation::check_device_buffer(const char *name, const void *pointer, size_t bytes)
{
    if (!addresses_of(running_device).holds(uintptr_t(pointer), bytes))
        fault(cudaErrorIllegalAddress, "%s needs %zu bytes on device %d, but starts %s", name,
              bytes, running_device, describe_address(pointer).c_str());
}

void emulation::poison(void *data, size_t bytes)
{
    memset(data, 0xff, bytes);
}

void emulation::open_device_memory(bool open)
{
    if (open && !work_is_running)
        watch_accesses();
    work_is_running = open;
    while (!open && open_count > 0)
        mprotect(reinterpret_cast<void *>(open_chunks[--open_count]), chunk, PROT_NONE);
}

cudaError_t cudaMalloc(void **data, size_t bytes)
{
    return runtime_call([&] {
        require_no_capture();
        *data = bytes ? allocate(devices[current_device], bytes) : nullptr;
        ua_emulation_count.allocations++;
        ua_emulation_count.live_objects += bytes > 0;
    });
}

cudaError_t cudaFree(void *data)
{
    return runtime_call([&] {
        if (!data)
            return;
        require_no_capture();
        int device = device_of(data);
        REQUIRE(device >= 0 && devices[device].live.count(uintptr_t(data)), cudaErrorInvalidValue,
                "cudaMalloc did not return this pointer: it is %s", describe_address(data).c_str());
        synchronise_device(device);
        device_memory &memory = devices[device];
        size_t bytes = memory.live.extract(uintptr_t(data)).mapped();
        map_pages(uintptr_t(data), bytes, PROT_NONE);
        mark_granules(memory, uintptr_t(data), bytes, 0);
        memory.used -= bytes;
        ua_emulation_count.live_objects--;
    });
}

cudaError_t cudaHostAlloc(void **data, size_t bytes, unsigned)
{
    return runtime_call([&] {
        require_no_capture();
        if (posix_memalign(data, 256, bytes) != 0)
            throw cudaErrorMemoryAllocation;
        poison(*data, bytes);
        pinned[uintptr_t(*data)] = bytes;
        ua_emulation_count.allocations++;
        ua_emulation_count.live_objects++;
    });
}

cudaError_t cudaMallocHost(void **data, size_t bytes)
{
    return cudaHostAlloc(data, bytes, cudaHostAllocDefault);
}

cudaError_t cudaFreeHost(void *data)
{
    return runtime_call([&] {
        if (!data)
            return;
        require_no_capture();
        REQUIRE(pinned.count(uintptr_t(data)), cudaErrorInvalidValue,
                "%p is not the start of a pinned allocation", data);
        synchronise_device(current_device);
        pinned.erase(uintptr_t(data));
        free(data);
        ua_emulation_count.live_objects--;
    });
}

cudaError_t cudaMemGetInfo(size_t *available, size_t *total)
{
    return runtime_call([&] {
        *available = free_bytes(devices[current_device]);
        *total = size_t(ua_emulation.memory);
    });
}

cudaError_t cudaMemcpyAsync(void *to, const void *from, size_t bytes, cudaMemcpyKind kind,
                            cudaStream_t stream)
{
    return runtime_call(
        [&] { ua_emulation_count.synchronisations += queue_copy(to, from, bytes, kind, stream); });
}

cudaError_t cudaMemcpy(void *to, const void *from, size_t bytes, cudaMemcpyKind kind)
{
    return runtime_call([&] {
        queue_copy(to, from, bytes, kind, nullptr);
        synchronise_stream(nullptr);
    });
}

cudaError_t cudaMemsetAsync(void *to, int value, size_t bytes, cudaStream_t stream)
{
    return runtime_call([&] {
        if (bytes == 0)
            return;
        require_device_range("destination", to, bytes);
        enqueue(stream, [=] {
            require_still_allocated(to, bytes);
            memset(to, value, bytes);
        });
    });
}
