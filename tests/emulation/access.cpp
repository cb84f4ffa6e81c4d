/* The .cu files are compiled with the address sanitiser's instrumentation in its out-of-line form,
 * a call before each load and store, and the linker sends those calls here. The sanitiser's own
 * library is needed only under SANITIZE=1, where each call is passed on to it. */
#include "tests/emulation/access.h"

#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <utility>

#include "tests/emulation/block.h"
#include "tests/emulation/memory.h"
#include "tests/emulation/stream.h"

using namespace emulation;

extern "C" const char __executable_start[], __data_start[];

namespace
{

/* CUDA promises dynamic shared memory no more than 16 bytes of alignment, so it gets no more.
 * What lies within the margin is an overrun of it, and not some variable of the host. */
constexpr size_t margin = 1 << 20;
alignas(32) char shared_area[2 * margin];
char *const shared = shared_area + margin + 16;

/* Who touched something and when: the time, which barriers advance, times 1024, plus the thread. */
using stamp = uint64_t;

/* The history of two bytes of shared memory. */
struct cell {
    stamp writer, reader, earlier_reader;
    uint16_t value_read;
    bool read_last;
    bool contested; /* read by two threads with no barrier between, and listed below */
};

/* Likewise in global memory. Addresses share the places, so a long launch forgets some history. */
struct global_cell {
    uintptr_t pair; /* the address over 2 */
    stamp writer, first_reader, last_reader;
};

global_cell global_cells[1 << 20];
cell cells[max_shared_bytes / 2];
uint32_t contested[max_shared_bytes / 2], contested_count;
stamp now, grid_began_at, block_began_at, block_ordered_at, warp_ordered_at[max_threads / 32];
address_space global;
size_t shared_bytes;

const char *verb(access kind)
{
    return kind == access::read ? "read" : "write";
}

bool within(const void *address, size_t bytes, const void *start, size_t size)
{
    size_t offset = uintptr_t(address) - uintptr_t(start);
    return offset < size && bytes <= size - offset;
}

bool races(stamp earlier, stamp mine)
{
    if (earlier < block_ordered_at)
        return false;
    size_t thread = mine % max_threads, other = earlier % max_threads;
    return other != thread && (other / 32 != thread / 32 || earlier >= warp_ordered_at[other / 32]);
}

[[noreturn]] void report_race(size_t offset, access kind, access earlier_kind, stamp earlier,
                              const void *code)
{
    fault(cudaErrorLaunchFailure,
          "a race in shared memory: no barrier lies between this %s of byte %zu, at %#zx, and a %s "
          "by thread %d",
          verb(kind), offset, code_offset(code), verb(earlier_kind), int(earlier % max_threads));
}

uint16_t value_at(size_t offset)
{
    uint16_t value;
    memcpy(&value, shared + offset, sizeof value);
    return value;
}

/* The compiler announces only the load of `x += y`. The store shows later, as a changed value. */
inline void notice_silent_store(size_t offset)
{
    cell &history = cells[offset / 2];
    if (!history.read_last || value_at(offset) == history.value_read)
        return;
    if (history.contested && races(history.earlier_reader, history.reader))
        fault(cudaErrorLaunchFailure,
              "a race in shared memory: no barrier lies between an update of byte %zu by thread %d "
              "and a read by thread %d",
              offset, int(history.reader % max_threads), int(history.earlier_reader % max_threads));
    history.writer = history.reader;
}

inline void record_access(size_t offset, access kind, stamp mine, const void *code)
{
    notice_silent_store(offset);
    cell &history = cells[offset / 2];
    if (races(history.writer, mine))
        report_race(offset, kind, access::write, history.writer, code);
    history.read_last = kind == access::read;
    if (kind == access::write) {
        for (stamp reader : {history.reader, history.earlier_reader})
            if (races(reader, mine))
                report_race(offset, kind, access::read, reader, code);
        history.writer = mine;
        return;
    }
    if (races(history.reader, mine)) {
        history.earlier_reader = history.reader;
        if (!std::exchange(history.contested, true))
            contested[contested_count++] = uint32_t(offset);
    }
    history.reader = mine;
    history.value_read = value_at(offset);
}

/* Nothing orders the blocks of a grid. */
void record_global_access(const void *address, size_t bytes, access kind, const void *code)
{
    const stamp mine = now + stamp(running_thread->number);
    auto require_order = [&](stamp earlier, access earlier_kind) {
        if (earlier >= grid_began_at && (earlier < block_began_at || races(earlier, mine)))
            fault(cudaErrorLaunchFailure,
                  "a race in global memory: nothing orders this %s, at %#zx, and a %s by thread %d "
                  "of %s block",
                  verb(kind), code_offset(code), verb(earlier_kind), int(earlier % max_threads),
                  earlier < block_began_at ? "another" : "this");
    };
    for (uintptr_t pair = uintptr_t(address) / 2; pair < (uintptr_t(address) + bytes) / 2; pair++) {
        global_cell &history = global_cells[pair % UA_COUNT(global_cells)];
        if (history.pair != pair)
            history = {pair, 0, 0, 0};
        require_order(history.writer, access::write);
        if (kind == access::write) {
            require_order(history.first_reader, access::read);
            require_order(history.last_reader, access::read);
            history.writer = mine;
        } else {
            (history.first_reader < grid_began_at ? history.first_reader : history.last_reader) =
                mine;
        }
    }
}

void forget_contests()
{
    for (; contested_count > 0; contested_count--)
        cells[contested[contested_count - 1] / 2].contested = false;
}

void check_shared_bounds(const void *address, size_t bytes, access kind, const void *code)
{
    if (within(address, bytes, shared, shared_bytes))
        return;
    if (!within(address, bytes, shared_area, sizeof shared_area))
        fault(cudaErrorIllegalAddress, "the %s at %#zx needs an address in shared memory",
              verb(kind), code_offset(code));
    fault(cudaErrorIllegalAddress,
          "a %s of %zu bytes, at %#zx, starts at byte %td of %zu bytes of shared memory",
          verb(kind), bytes, code_offset(code), static_cast<const char *>(address) - shared,
          shared_bytes);
}

/* The kernel's parameters, the built-in variables, and the constants in the program's text. */
bool is_constant(const void *address, size_t bytes)
{
    const std::vector<char> &parameters = running_grid->parameters;
    for (const void *variable :
         std::initializer_list<const void *>{&threadIdx, &blockIdx, &blockDim, &gridDim})
        if (within(address, bytes, variable, sizeof(uint3)))
            return true;
    return within(address, bytes, parameters.data(), parameters.size()) ||
           within(address, bytes, __executable_start, code_offset(__data_start));
}

__attribute__((noinline)) void check_elsewhere(const void *address, size_t bytes, access kind,
                                               const void *code)
{
    if (within(address, 1, shared_area, sizeof shared_area))
        check_shared(address, bytes, kind, code);
    else if (kind == access::write || !is_constant(address, bytes))
        check_global(address, bytes, kind, code);
}

inline void check(const void *address, size_t bytes, access kind, const void *code)
{
    const gpu_thread *thread = running_thread;
    if (thread &&
        uintptr_t(address) - uintptr_t(thread->context.stack) >= thread->context.stack_bytes &&
        (ua_emulation.reversed || !global.holds(uintptr_t(address), bytes)))
        check_elsewhere(address, bytes, kind, code);
}

} // namespace

void *emulation::shared_memory()
{
    return shared;
}

void emulation::begin_grid_accesses()
{
    grid_began_at = now += max_threads;
}

void emulation::begin_block_accesses()
{
    global = addresses_of(running_device);
    shared_bytes = running_grid->shared_bytes;
    poison(shared, shared_bytes);
    forget_contests(); /* of a block that faulted */
    order_block_accesses();
    block_began_at = now;
}

void emulation::order_block_accesses()
{
    for (uint32_t i = 0; i < contested_count; i++)
        notice_silent_store(contested[i]);
    forget_contests();
    block_ordered_at = now += max_threads;
}

void emulation::order_warp_accesses(int warp)
{
    warp_ordered_at[warp] = now += max_threads;
}

void emulation::check_shared(const void *address, size_t bytes, access kind, const void *code)
{
    check_shared_bounds(address, bytes, kind, code);
    size_t first = uintptr_t(address) - uintptr_t(shared);
    stamp mine = now + stamp(running_thread->number);
    for (size_t offset = first; bytes > 1 && offset < first + bytes; offset += 2)
        record_access(offset, kind, mine, code);
}

static void check_global_bounds(const void *address, size_t bytes, access kind, const void *code)
{
    if (global.holds(uintptr_t(address), bytes) || is_pinned(address, bytes))
        return;
    /* A fault leaves the thread's stack for good, so no string may be alive on it. */
    char place[128];
    gpu_thread *thread = std::exchange(running_thread, nullptr);
    snprintf(place, sizeof place, "%s", describe_address(address).c_str());
    running_thread = thread;
    fault(cudaErrorIllegalAddress, "a %s of %zu bytes, at %#zx, starts %s", verb(kind), bytes,
          code_offset(code), place);
}

void emulation::check_global(const void *address, size_t bytes, access kind, const void *code)
{
    check_global_bounds(address, bytes, kind, code);
    if (ua_emulation.reversed)
        record_global_access(address, bytes, kind, code);
}

void emulation::check_atomic(const void *address, size_t bytes)
{
    const void *code = __builtin_return_address(0);
    if (!is_aligned(address, bytes))
        fault(cudaErrorMisalignedAddress, "the atomic at %#zx is misaligned", code_offset(code));
    if (!within(address, 1, shared_area, sizeof shared_area))
        return check_global_bounds(address, bytes, access::write, code);
    check_shared_bounds(address, bytes, access::write, code);
    size_t first = uintptr_t(address) - uintptr_t(shared);
    for (size_t offset = first; offset < first + bytes; offset += 2) {
        cell &history = cells[offset / 2];
        if (races(history.writer, now + stamp(running_thread->number)))
            report_race(offset, access::write, access::write, history.writer, code);
        history.read_last = false;
    }
}

#ifdef UA_SANITIZED
#define PASS_ON(call) __real_##call
#else
#define PASS_ON(call) void()
#define IGNORED(name)                                                                              \
    extern "C" void name()                                                                         \
    {                                                                                              \
    }
IGNORED(__asan_handle_no_return)
IGNORED(__asan_before_dynamic_init)
IGNORED(__asan_after_dynamic_init)
#endif

#define HOOK(name, kind, bytes)                                                                    \
    extern "C" void __real_##name(const void *address, size_t size);                               \
    extern "C" void __wrap_##name(const void *address, [[maybe_unused]] size_t size)               \
    {                                                                                              \
        check(address, bytes, kind, __builtin_return_address(0));                                  \
        PASS_ON(name(address, size));                                                              \
    }
#define HOOKS(suffix, bytes)                                                                       \
    HOOK(__asan_load##suffix, access::read, bytes) HOOK(__asan_store##suffix, access::write, bytes)

/* Only the last pair is passed a size. */
HOOKS(1, 1)
HOOKS(2, 2)
HOOKS(4, 4)
HOOKS(8, 8)
HOOKS(16, 16)
HOOKS(N, size)

/* -fsanitize=alignment calls this for a pointer that is not aligned for its type. */
struct type_mismatch {
    const char *file;
    uint32_t line, column;
    const void *type;
    unsigned char log_alignment;
};

extern "C" void __real___ubsan_handle_type_mismatch_v1_abort(const type_mismatch *, const void *);
extern "C" void __wrap___ubsan_handle_type_mismatch_v1_abort(const type_mismatch *at,
                                                             const void *address)
{
    size_t alignment = size_t(1) << at->log_alignment;
    if (!is_aligned(address, alignment) && running_thread)
        fault(cudaErrorMisalignedAddress, "%s:%u accesses %p, which is not aligned to %zu bytes",
              at->file, at->line, address, alignment);
    PASS_ON(__ubsan_handle_type_mismatch_v1_abort(at, address));
    report("%s:%u accesses %p, which is misaligned", at->file, at->line, address);
    abort();
}
