/* The CUDA runtime's double: streams, events, capture and graphs. */
#include "tests/emulation/stream.h"

#include <deque>
#include <list>
#include <thread>
#include <utility>
#include <vector>

#include "tests/emulation/block.h"
#include "tests/emulation/memory.h"

using namespace emulation;

int emulation::running_device;

namespace
{

struct queue;

/* Reached when a queue has done `count` operations. */
struct mark {
    queue *of = nullptr;
    uint64_t count = 0;
};

} // namespace

struct emulation::sequence {
    mark last;
};

namespace
{

/* Each part may be empty. */
struct node {
    work job;
    std::function<bool()> ready = {};
    std::shared_ptr<sequence> order = {};
};

struct operation {
    mark after;
    std::shared_ptr<const node> task; /* NULL if it only waits */
};

/* For each stream in a capture, how many of its nodes come before some point. */
using ancestry = std::map<const queue *, uint64_t>;

struct captured_node {
    std::shared_ptr<const node> task;
    queue *branch;
    ancestry after;
};

using node_list = std::vector<captured_node>;

struct capture {
    queue *origin;
    cudaStreamCaptureMode mode;
    std::thread::id thread;
    node_list nodes;
    bool spoiled = false, ended = false;
};

struct queue {
    int device;
    bool legacy, blocking;
    std::deque<operation> waiting = {};
    uint64_t done = 0, polled_at = 0;
    std::shared_ptr<capture> capturing = {};
    ancestry captured = {};
    queue *stand_in = nullptr; /* replays what this one gave to another's capture */

    mark end()
    {
        return {this, done + waiting.size()};
    }
};

struct stream_handle {
    queue *of;
};

struct event {
    int device;
    mark recorded;
    bool polled;
    std::shared_ptr<capture> captured_in;
    ancestry captured;
};

struct graph {
    const queue *origin;
    node_list nodes;
};

/* A GPU's queue is finite too: when it is full, the host waits. */
constexpr size_t queue_length = 1 << 14;

std::list<queue> queues; /* they outlive their handles, as work and events may */
handles<stream_handle, cudaErrorInvalidResourceHandle> streams("stream");
handles<event, cudaErrorInvalidResourceHandle> events("event");
handles<graph, cudaErrorInvalidValue> graphs("graph"), executables("executable graph");

queue &queue_of(cudaStream_t stream)
{
    if (stream && stream != cudaStreamLegacy)
        return *streams[stream].of;
    for (queue &known : queues)
        if (known.legacy && known.device == current_device)
            return known;
    return queues.emplace_back(queue{current_device, true, true});
}

bool reached(mark point)
{
    return !point.of || point.of->done >= point.count;
}

/* Does the stream's next operation, if there is one and it has nothing to wait for. */
bool step(queue &stream)
{
    if (stream.waiting.empty() || !reached(stream.waiting.front().after))
        return false;
    running_device = stream.device;
    try {
        const node *task = stream.waiting.front().task.get();
        if (task && sticky_error == cudaSuccess) {
            if (task->ready && !task->ready())
                return false;
            open_device_memory(true);
            task->job();
        }
    } catch (const faulted &) { /* sticky_error has it */
    }
    stream.waiting.pop_front();
    stream.done++;
    return true;
}

/* Forward, other streams do as little as they may, which shows a read that comes too early.
 * Reversed, they do as much as they may, which shows a write that comes too early. */
bool step_another(const queue &wanted)
{
    if (ua_emulation.reversed)
        for (queue &other : queues)
            if (&other != &wanted && step(other))
                return true;
    return false;
}

bool advance(mark goal)
{
    while (!reached(goal)) {
        mark needed = goal.of->waiting.front().after;
        if (!step_another(*goal.of) && !(reached(needed) ? step(*goal.of) : advance(needed)))
            return false;
    }
    return true;
}

/* False if work on the way waits for another process. */
bool try_to_reach(mark goal)
{
    bool arrived = advance(goal);
    open_device_memory(false);
    return arrived;
}

void run_until(mark goal)
{
    while (!try_to_reach(goal))
        pause_call();
    require_working_device();
}

/* Unfinished work is not ready the first time and runs the second, so a polling loop ends. */
void poll(mark goal, bool polled_before)
{
    if (!reached(goal) && !polled_before)
        throw cudaErrorNotReady;
    if (!try_to_reach(goal)) {
        pause_call();
        throw cudaErrorNotReady;
    }
    require_working_device();
}

[[noreturn]] void spoil(capture &spoiled, cudaError_t error, const char *why)
{
    spoiled.spoiled = true;
    report("%s", why);
    throw error;
}

capture &intact_capture(const queue &stream)
{
    if (stream.capturing->spoiled)
        throw cudaErrorStreamCaptureInvalidated;
    return *stream.capturing;
}

/* The legacy stream and the blocking streams of its device wait for each other. */
void add_implicit_waits(queue &stream)
{
    for (queue &other : queues) {
        if (other.device != stream.device || !other.blocking || !stream.blocking ||
            other.legacy == stream.legacy)
            continue;
        if (other.capturing)
            spoil(*other.capturing, cudaErrorStreamCaptureImplicit,
                  "the legacy stream is used while a blocking stream is capturing");
        if (!other.waiting.empty())
            stream.waiting.push_back({other.end(), {}});
    }
}

void submit(queue &stream, const std::shared_ptr<const node> &task)
{
    stream.waiting.push_back({task->order ? task->order->last : mark(), task});
    if (task->order)
        task->order->last = stream.end();
}

queue &stand_in_for(queue &branch)
{
    if (!branch.stand_in)
        branch.stand_in = &queues.emplace_back(queue{branch.device, false, false});
    return *branch.stand_in;
}

/* Each branch gets a queue of its own, so that only the graph's edges order the branches. */
void replay(const graph &launched, queue &stream)
{
    const mark start = stream.end();
    std::map<const queue *, std::vector<mark>> ends; /* of each branch's nodes */
    for (const auto &[task, branch, after] : launched.nodes) {
        queue &target = branch == launched.origin ? stream : stand_in_for(*branch);
        if (ends[branch].empty())
            target.waiting.push_back({start, {}});
        for (auto [other, count] : after)
            if (other != branch)
                target.waiting.push_back({ends[other][count - 1], {}});
        submit(target, task);
        ends[branch].push_back(target.end());
    }
    for (const auto &[branch, marks] : ends)
        stream.waiting.push_back({marks.back(), {}});
}

void wait_for_space(queue &stream)
{
    if (stream.waiting.size() >= queue_length)
        run_until({&stream, stream.end().count - queue_length / 2});
}

/* Where the stream's work ends, for the host to wait or ask. */
mark end_for_host(queue &stream)
{
    if (stream.capturing)
        spoil(*stream.capturing, cudaErrorStreamCaptureUnsupported,
              "the host cannot wait for a stream, or query it, during its capture");
    add_implicit_waits(stream);
    return stream.end();
}

void require_uncaptured(const event &marker)
{
    const char *why = "the event was last recorded in a capture";
    if (marker.captured_in)
        spoil(*marker.captured_in, cudaErrorCapturedEvent, why);
}

/* Waiting for a captured event brings the stream into that capture. */
void join_capture(queue &stream, const event &marker)
{
    REQUIRE(!marker.captured_in->ended, cudaErrorInvalidValue,
            "the event was recorded in a capture that has ended");
    if (stream.legacy)
        spoil(*marker.captured_in, cudaErrorStreamCaptureImplicit,
              "the legacy stream cannot join a capture");
    if (stream.capturing && stream.capturing != marker.captured_in)
        spoil(*stream.capturing, cudaErrorStreamCaptureMerge, "the event is of another capture");
    stream.capturing = marker.captured_in;
    for (auto [other, count] : marker.captured)
        stream.captured[other] = std::max(stream.captured[other], count);
}

/* Takes all streams out of the capture, and says whether the origin had waited for them. */
bool end_capture(capture &ending)
{
    ancestry joined = ending.origin->captured;
    bool all_joined = true;
    for (queue &stream : queues)
        if (stream.capturing.get() == &ending) {
            all_joined &= joined[&stream] == stream.captured[&stream];
            stream.capturing = nullptr;
            stream.captured.clear();
        }
    ending.ended = true;
    return all_joined;
}

event record(queue &stream)
{
    if (stream.capturing)
        intact_capture(stream);
    else
        add_implicit_waits(stream);
    return {stream.device, stream.end(), false, stream.capturing, stream.captured};
}

void wait_for(queue &stream, const event &marker)
{
    if (marker.captured_in)
        join_capture(stream, marker);
    else if (!stream.capturing)
        stream.waiting.push_back({marker.recorded, {}});
    else if (marker.recorded.of)
        spoil(*stream.capturing, cudaErrorStreamCaptureIsolation,
              "a capture cannot wait for an event that was recorded outside it");
}

} // namespace

void emulation::enqueue(cudaStream_t stream, work job)
{
    enqueue_in_sequence(stream, nullptr, nullptr, std::move(job));
}

std::shared_ptr<sequence> emulation::new_sequence()
{
    return std::make_shared<sequence>();
}

void emulation::enqueue_in_sequence(cudaStream_t handle, const std::shared_ptr<sequence> &order,
                                    std::function<bool()> ready, work job)
{
    require_working_device();
    queue &stream = queue_of(handle);
    auto task = std::make_shared<const node>(node{std::move(job), std::move(ready), order});
    if (stream.capturing) {
        intact_capture(stream).nodes.push_back({task, &stream, stream.captured});
        stream.captured[&stream]++;
        return;
    }
    add_implicit_waits(stream);
    submit(stream, task);
    wait_for_space(stream);
}

bool emulation::catch_up(const sequence &order)
{
    return try_to_reach(order.last);
}

void emulation::order_streams(cudaStream_t earlier, cudaStream_t later)
{
    wait_for(queue_of(later), record(queue_of(earlier)));
}

int emulation::device_of_stream(cudaStream_t stream)
{
    return queue_of(stream).device;
}

void emulation::require_local_stream(cudaStream_t stream)
{
    int device = device_of_stream(stream);
    REQUIRE(device == current_device, cudaErrorInvalidResourceHandle,
            "the stream is of device %d, but device %d is current", device, current_device);
}

bool emulation::is_capturing(cudaStream_t stream)
{
    return queue_of(stream).capturing != nullptr;
}

void emulation::require_no_capture()
{
    for (queue &stream : queues) {
        capture *open = stream.capturing.get();
        if (open && (open->mode == cudaStreamCaptureModeGlobal ||
                     (open->mode == cudaStreamCaptureModeThreadLocal &&
                      open->thread == std::this_thread::get_id())))
            spoil(*open, cudaErrorStreamCaptureUnsupported, "it is not allowed during a capture");
    }
}

void emulation::spoil_captures()
{
    for (queue &stream : queues)
        if (stream.capturing && stream.capturing->thread == std::this_thread::get_id())
            stream.capturing->spoiled = true;
}

void emulation::synchronise_stream(cudaStream_t stream)
{
    mark goal = end_for_host(queue_of(stream));
    ua_emulation_count.synchronisations++;
    run_until(goal);
}

void emulation::synchronise_device(int device)
{
    ua_emulation_count.synchronisations++;
    for (queue &stream : queues)
        if (stream.device == device)
            run_until(stream.end());
}

void emulation::drop_queued_work()
{
    for (queue &stream : queues) {
        stream.done = stream.end().count;
        stream.waiting.clear();
    }
}

cudaError_t cudaStreamCreateWithFlags(cudaStream_t *stream, unsigned flags)
{
    return runtime_call([&] {
        REQUIRE(flags <= cudaStreamNonBlocking, cudaErrorInvalidValue, "unknown flags %#x", flags);
        streams.create(stream).of =
            &queues.emplace_back(queue{current_device, false, flags == cudaStreamDefault});
    });
}

/* Priorities change nothing here. As on a GPU, one out of range is no error. */
cudaError_t cudaStreamCreateWithPriority(cudaStream_t *stream, unsigned flags, int)
{
    return cudaStreamCreateWithFlags(stream, flags);
}

cudaError_t cudaDeviceGetStreamPriorityRange(int *least, int *greatest)
{
    return runtime_call([&] {
        if (least)
            *least = 0;
        if (greatest)
            *greatest = -5;
    });
}

cudaError_t cudaStreamDestroy(cudaStream_t stream)
{
    return runtime_call([&] {
        if (std::shared_ptr<capture> open = streams[stream].of->capturing)
            end_capture(*open);
        streams.destroy(stream);
    });
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream)
{
    return runtime_call([&] { synchronise_stream(stream); });
}

cudaError_t cudaStreamQuery(cudaStream_t handle)
{
    return runtime_call([&] {
        queue &stream = queue_of(handle);
        mark goal = end_for_host(stream);
        require_no_capture();
        poll(goal, stream.done < std::exchange(stream.polled_at, goal.count));
    });
}

cudaError_t cudaDeviceSynchronize(void)
{
    return runtime_call([&] {
        for (queue &stream : queues)
            if (stream.capturing && stream.device == current_device)
                spoil(*stream.capturing, cudaErrorStreamCaptureUnsupported,
                      "the host cannot wait for a device during a capture");
        synchronise_device(current_device);
    });
}

cudaError_t cudaEventCreateWithFlags(cudaEvent_t *handle, unsigned flags)
{
    return runtime_call([&] {
        REQUIRE(!(flags & ~unsigned(cudaEventBlockingSync | cudaEventDisableTiming)),
                cudaErrorInvalidValue, "flags %#x are not emulated", flags);
        events.create(handle).device = current_device;
    });
}

cudaError_t cudaEventDestroy(cudaEvent_t handle)
{
    return runtime_call([&] { events.destroy(handle); });
}

cudaError_t cudaEventRecord(cudaEvent_t handle, cudaStream_t stream_handle)
{
    return runtime_call([&] {
        event &marker = events[handle];
        queue &stream = queue_of(stream_handle);
        REQUIRE(marker.device == stream.device, cudaErrorInvalidResourceHandle,
                "the event is of device %d and the stream of %d", marker.device, stream.device);
        marker = record(stream);
    });
}

cudaError_t cudaEventSynchronize(cudaEvent_t handle)
{
    return runtime_call([&] {
        require_uncaptured(events[handle]);
        require_no_capture();
        ua_emulation_count.synchronisations++;
        run_until(events[handle].recorded);
    });
}

cudaError_t cudaEventQuery(cudaEvent_t handle)
{
    return runtime_call([&] {
        event &marker = events[handle];
        require_uncaptured(marker);
        require_no_capture();
        poll(marker.recorded, std::exchange(marker.polled, true));
    });
}

cudaError_t cudaStreamWaitEvent(cudaStream_t stream_handle, cudaEvent_t handle, unsigned flags)
{
    return runtime_call([&] {
        REQUIRE(flags == 0, cudaErrorInvalidValue, "flags %#x are not emulated", flags);
        wait_for(queue_of(stream_handle), events[handle]);
    });
}

cudaError_t cudaStreamBeginCapture(cudaStream_t handle, cudaStreamCaptureMode mode)
{
    return runtime_call([&] {
        queue &stream = queue_of(handle);
        REQUIRE(!stream.legacy, cudaErrorStreamCaptureUnsupported,
                "the legacy stream cannot be captured");
        REQUIRE(!stream.capturing, cudaErrorIllegalState, "the stream is already capturing");
        stream.capturing =
            std::make_shared<capture>(capture{&stream, mode, std::this_thread::get_id(), {}});
    });
}

cudaError_t cudaStreamIsCapturing(cudaStream_t handle, cudaStreamCaptureStatus *status)
{
    return runtime_call([&] {
        const capture *open = queue_of(handle).capturing.get();
        *status = !open           ? cudaStreamCaptureStatusNone
                  : open->spoiled ? cudaStreamCaptureStatusInvalidated
                                  : cudaStreamCaptureStatusActive;
    });
}

cudaError_t cudaStreamEndCapture(cudaStream_t handle, cudaGraph_t *result)
{
    return runtime_call([&] {
        *result = nullptr;
        queue &stream = queue_of(handle);
        std::shared_ptr<capture> open = stream.capturing;
        REQUIRE(open, cudaErrorIllegalState, "the stream is not capturing");
        if (open->origin != &stream)
            spoil(*open, cudaErrorStreamCaptureUnmatched, "the capture began in another stream");
        REQUIRE(open->mode == cudaStreamCaptureModeRelaxed ||
                    open->thread == std::this_thread::get_id(),
                cudaErrorStreamCaptureWrongThread, "the capture began in another thread");
        bool joined = end_capture(*open);
        node_list nodes = std::move(open->nodes);
        if (open->spoiled)
            throw cudaErrorStreamCaptureInvalidated;
        REQUIRE(joined, cudaErrorStreamCaptureUnjoined, "a stream did not rejoin the capture");
        graphs.create(result) = {&stream, std::move(nodes)};
    });
}

cudaError_t cudaGraphInstantiate(cudaGraphExec_t *result, cudaGraph_t source,
                                 unsigned long long flags)
{
    return runtime_call([&] {
        REQUIRE(flags == 0 || flags == cudaGraphInstantiateFlagUseNodePriority,
                cudaErrorInvalidValue, "flags %#llx are not emulated", flags);
        graph copy = graphs[source];
        executables.create(result) = copy;
    });
}

cudaError_t cudaGraphInstantiateWithFlags(cudaGraphExec_t *result, cudaGraph_t source,
                                          unsigned long long flags)
{
    return cudaGraphInstantiate(result, source, flags);
}

cudaError_t cudaGraphLaunch(cudaGraphExec_t executable, cudaStream_t handle)
{
    return runtime_call([&] {
        queue &stream = queue_of(handle);
        if (stream.capturing)
            spoil(*stream.capturing, cudaErrorStreamCaptureUnsupported,
                  "a graph cannot be launched into a capture");
        add_implicit_waits(stream);
        replay(executables[executable], stream);
        wait_for_space(stream);
        ua_emulation_count.graph_launches++;
    });
}

cudaError_t cudaGraphDestroy(cudaGraph_t handle)
{
    return runtime_call([&] { graphs.destroy(handle); });
}

cudaError_t cudaGraphExecDestroy(cudaGraphExec_t handle)
{
    return runtime_call([&] { executables.destroy(handle); });
}
