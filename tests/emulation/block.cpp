#include "tests/emulation/block.h"

#include <cstdarg>
#include <cstdio>
#include <cstring>
#include <utility>

#include "tests/emulation/access.h"
#include "tests/emulation/runtime.h"

using namespace emulation;

extern "C" const char __executable_start[];

uint3 threadIdx, blockIdx;
dim3 blockDim, gridDim;

__thread gpu_thread *emulation::running_thread;
const grid *emulation::running_grid;
uint64_t emulation::block_serial;

namespace
{

/* Sets of lanes. One that is alive and in neither of the others is running, or at a barrier. */
struct warp {
    uint32_t alive, ready, at_collective;
    collective *instruction[32];
};

struct barrier {
    site at;
    int arrived, ayes, result;
};

fibre scheduler;
gpu_thread threads[max_threads];
int started_fibres; /* the first so many rest in thread_main, between two kernels */
warp warps[max_threads / 32];
barrier block_barrier;

int lowest(uint32_t lanes)
{
    return __builtin_ctz(lanes);
}

/* Runs the warp's next ready lane, or the scheduler if there is none. */
void pass_on(fibre &from, int warp_number)
{
    uint32_t &ready = warps[warp_number].ready;
    if (!ready) {
        running_thread = nullptr;
        return fibre_switch(from, scheduler);
    }
    int lane = ua_emulation.reversed ? 31 - __builtin_clz(ready) : lowest(ready);
    ready &= ~(1U << lane);
    running_thread = &threads[warp_number * 32 + lane];
    threadIdx = running_thread->index;
    fibre_switch(from, running_thread->context);
}

void thread_main()
{
    gpu_thread &self = *running_thread;
    for (;;) {
        running_grid->call(running_grid->parameters.data());
        warps[self.number / 32].alive &= ~(1U << self.number % 32);
        pass_on(self.context, self.number / 32);
    }
}

/* The lanes that wait at the same kind of instruction as `lane`, with the same mask. */
uint32_t lanes_alike(const warp &group, int lane)
{
    const collective &first = *group.instruction[lane];
    uint32_t alike = 0;
    for (uint32_t rest = group.at_collective & first.mask; rest; rest &= rest - 1) {
        const collective &other = *group.instruction[lowest(rest)];
        if (other.name == first.name && other.mask == first.mask)
            alike |= 1U << lowest(rest);
    }
    return alike;
}

/* Completes what the warp's lanes wait at, and makes them ready. No lane is running. */
void complete_collectives(int warp_number)
{
    warp &group = warps[warp_number];
    for (uint32_t rest = group.at_collective; rest;) {
        const collective &first = *group.instruction[lowest(rest)];
        uint32_t present = lanes_alike(group, lowest(rest));
        rest &= ~present;
        if (present == (first.mask & group.alive)) {
            first.complete(group.instruction, present);
            group.at_collective &= ~present;
            group.ready |= present;
        }
    }
    if (group.at_collective && !group.ready) {
        int lane = lowest(group.at_collective);
        const collective &stuck = *group.instruction[lane];
        fault(cudaErrorLaunchFailure,
              "%s at %s:%d has mask %#010x, but lanes %#010x of warp %d do not come to it with "
              "that mask",
              stuck.name, stuck.at.file, stuck.at.line, stuck.mask,
              stuck.mask & group.alive & ~lanes_alike(group, lane), warp_number);
    }
}

/* A warp gets as far ahead of the others as it may: to a barrier, or to its end. */
void run_warp(int warp_number)
{
    warp &group = warps[warp_number];
    group.ready = group.alive;
    while (group.ready) {
        pass_on(scheduler, warp_number);
        if (sticky_error != cudaSuccess)
            throw faulted();
        complete_collectives(warp_number);
    }
}

void run_block(int thread_count)
{
    int warp_count = (thread_count + 31) / 32;
    for (int w = 0; w < warp_count; w++) {
        warps[w].alive = all_lanes >> ua_imax(0, 32 * (w + 1) - thread_count);
        warps[w].at_collective = 0;
    }
    block_serial++;
    begin_block_accesses();
    for (block_barrier = {};;) {
        for (int w = 0; w < warp_count; w++)
            run_warp(ua_emulation.reversed ? warp_count - 1 - w : w);
        order_block_accesses();
        if (block_barrier.arrived == 0)
            return;
        if (block_barrier.arrived < thread_count)
            fault(cudaErrorLaunchFailure, "only %d of %d threads reach the barrier at %s:%d",
                  block_barrier.arrived, thread_count, block_barrier.at.file,
                  block_barrier.at.line);
        block_barrier = {{}, 0, 0, block_barrier.ayes};
    }
}

uint3 coordinates(uint64_t number, dim3 size)
{
    return {unsigned(number % size.x), unsigned(number / size.x % size.y),
            unsigned(number / size.x / size.y)};
}

} // namespace

void emulation::run_grid(const grid &launched)
{
    gridDim = launched.blocks;
    blockDim = launched.threads;
    int thread_count = int(blockDim.x * blockDim.y * blockDim.z);
    for (int t = 0; t < thread_count; t++) {
        threads[t].number = t;
        threads[t].index = coordinates(uint64_t(t), blockDim);
    }
    /* A resting fibre may hold the address of a thread-local variable. */
    static const void *host_thread;
    if (std::exchange(host_thread, &running_thread) != &running_thread)
        started_fibres = 0;
    for (; started_fibres < thread_count; started_fibres++)
        fibre_restart(threads[started_fibres].context, thread_main);

    running_grid = &launched;
    begin_grid_accesses();
    uint64_t block_count = uint64_t(gridDim.x) * gridDim.y * gridDim.z;
    for (uint64_t b = 0; b < block_count; b++) {
        blockIdx = coordinates(ua_emulation.reversed ? block_count - 1 - b : b, gridDim);
        run_block(thread_count);
    }
    running_grid = nullptr;
}

void emulation::take_part(collective &instruction)
{
    gpu_thread &self = *running_thread;
    int lane = self.number % 32;
    if (!(instruction.mask >> lane & 1))
        fault(cudaErrorLaunchFailure, "%s at %s:%d has mask %#010x, without its own lane %d",
              instruction.name, instruction.at.file, instruction.at.line, instruction.mask, lane);
    warp &group = warps[self.number / 32];
    group.instruction[lane] = &instruction;
    group.at_collective |= 1U << lane;
    pass_on(self.context, self.number / 32);
}

int emulation::synchronise_block(bool predicate, site at)
{
    site &first = block_barrier.at;
    if (block_barrier.arrived++ == 0)
        first = at;
    if (at.line != first.line || (at.file != first.file && strcmp(at.file, first.file) != 0))
        fault(cudaErrorLaunchFailure, "threads wait at different barriers, %s:%d and %s:%d",
              first.file, first.line, at.file, at.line);
    block_barrier.ayes += predicate;
    pass_on(running_thread->context, running_thread->number / 32);
    return block_barrier.result;
}

size_t emulation::code_offset(const void *code)
{
    return uintptr_t(code) - uintptr_t(__executable_start);
}

void emulation::fault(cudaError_t error, const char *format, ...)
{
    gpu_thread *thread = running_thread;
    running_thread = nullptr;
    char what[512], thread_name[32] = "";
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(what, sizeof what, format, arguments);
    va_end(arguments);
    if (thread)
        snprintf(thread_name, sizeof thread_name, ", thread %d", thread->number);
    if (running_grid)
        report("kernel %#zx, block (%u, %u, %u)%s: %s", code_offset(running_grid->kernel),
               blockIdx.x, blockIdx.y, blockIdx.z, thread_name, what);
    else
        report("%s", what);

    sticky_error = error;
    running_grid = nullptr;
    started_fibres = 0;
    if (thread)
        fibre_switch(thread->context, scheduler); /* never to come back */
    throw faulted();
}
