/* Streams. Work runs only when the host waits for it, so what forgets to wait sees old data. */
#ifndef UA_TESTS_EMULATION_STREAM_H
#define UA_TESTS_EMULATION_STREAM_H

#include <functional>

#include "tests/emulation/runtime.h"

namespace emulation
{

using work = std::function<void()>;

/* The device of the stream whose work is running. */
extern int running_device;

/* Queues the work, or records it if the stream is capturing. It may run many times, so it owns
 * copies of its arguments. It runs with device memory open, and may call fault(). */
void enqueue(cudaStream_t stream, work job);

/* Work that runs in the order of its queueing or replay, whichever streams it is on. */
struct sequence;
std::shared_ptr<sequence> new_sequence();

/* As enqueue. When the job's turn comes, its stream stands still until `ready`, if given. */
void enqueue_in_sequence(cudaStream_t stream, const std::shared_ptr<sequence> &order,
                         std::function<bool()> ready, work job);

/* Runs what can run now of a sequence and of all that it needs. Returns whether that was all. */
bool catch_up(const sequence &order);

/* What `later` is given from now on comes after what `earlier` has been given. */
void order_streams(cudaStream_t earlier, cudaStream_t later);

int device_of_stream(cudaStream_t stream);

/* Refuses a stream that is not of the current device. */
void require_local_stream(cudaStream_t stream);

bool is_capturing(cudaStream_t stream);

/* For calls that CUDA deems unsafe during a capture: refuses the call, and spoils the capture. */
void require_no_capture();

/* Spoils this thread's captures, and refuses nothing. */
void spoil_captures();

void synchronise_stream(cudaStream_t stream);
void synchronise_device(int device);
void drop_queued_work();

} // namespace emulation

#endif
