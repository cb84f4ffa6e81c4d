/* Uploads that wait for nothing. The host's bytes go into a ring of pinned memory. A second stream
 * takes them over the bus to the ring's twin on the device while earlier kernels still run, and the
 * main stream, when its turn comes, moves them to their place at the speed of device memory.
 *
 * The host waits only when it is a whole ring ahead of the GPU. */
#include "kernels/cuda/runtime.cuh"

constexpr int SEGMENTS = 8;
constexpr int64_t SEGMENT_BYTES = 8 << 20, RING_BYTES = SEGMENTS * SEGMENT_BYTES;
constexpr int64_t SMALL_BYTES = 64 << 10; /* a direct copy of this size takes only microseconds */

struct ua_uploads {
    void *pinned, *twin;
    cudaStream_t stream;
    cudaEvent_t arrived;            /* the latest piece is in the twin */
    cudaEvent_t consumed[SEGMENTS]; /* the main stream is done with the segment */
    int segment;                    /* being filled */
    int64_t filled;
};

void ua_uploads_create(ua_cuda *cuda)
{
    if (!ua_cuda_ready(cuda) || !(cuda->uploads = ua_cuda_new<ua_uploads>(cuda)))
        return;
    ua_uploads *ring = cuda->uploads;
    ring->twin = ua_cuda_allocate_for(cuda, RING_BYTES, "uploads");
    UA_CUDA(cuda, cudaHostAlloc, &ring->pinned, RING_BYTES, cudaHostAllocDefault);
    UA_CUDA(cuda, cudaStreamCreateWithFlags, &ring->stream, cudaStreamNonBlocking);
    UA_CUDA(cuda, cudaEventCreateWithFlags, &ring->arrived, cudaEventDisableTiming);
    for (cudaEvent_t &event : ring->consumed)
        UA_CUDA(cuda, cudaEventCreateWithFlags, &event, cudaEventDisableTiming);
}

void ua_uploads_destroy(ua_cuda *cuda)
{
    ua_uploads *ring = cuda->uploads;
    if (!ring)
        return;
    if (ring->stream) {
        UA_CUDA(cuda, cudaStreamSynchronize, ring->stream);
        UA_CUDA(cuda, cudaStreamDestroy, ring->stream);
    }
    if (ring->arrived)
        UA_CUDA(cuda, cudaEventDestroy, ring->arrived);
    for (cudaEvent_t event : ring->consumed)
        if (event)
            UA_CUDA(cuda, cudaEventDestroy, event);
    if (ring->pinned)
        UA_CUDA(cuda, cudaFreeHost, ring->pinned);
    ua_cuda_release(&cuda->device, ring->twin);
    delete ring;
}

static bool next_segment(ua_cuda *cuda, ua_uploads *ring)
{
    cudaEvent_t left = ring->consumed[ring->segment];
    ring->segment = (ring->segment + 1) % SEGMENTS;
    ring->filled = 0;
    return UA_CUDA(cuda, cudaEventRecord, left, cuda->stream) &&
           UA_CUDA(cuda, cudaEventSynchronize, ring->consumed[ring->segment]);
}

/* A piece fits in what is left of the segment. */
static bool send_piece(ua_cuda *cuda, ua_uploads *ring, void *to, const void *from, int64_t bytes)
{
    int64_t offset = ring->segment * SEGMENT_BYTES + ring->filled;
    void *pinned = static_cast<char *>(ring->pinned) + offset;
    void *twin = static_cast<char *>(ring->twin) + offset;
    ring->filled += ua_round_up(bytes, 256);
    memcpy(pinned, from, bytes);
    if (bytes <= SMALL_BYTES)
        return UA_CUDA(cuda, cudaMemcpyAsync, to, pinned, bytes, cudaMemcpyHostToDevice,
                       cuda->stream);
    return UA_CUDA(cuda, cudaMemcpyAsync, twin, pinned, bytes, cudaMemcpyHostToDevice,
                   ring->stream) &&
           UA_CUDA(cuda, cudaEventRecord, ring->arrived, ring->stream) &&
           UA_CUDA(cuda, cudaStreamWaitEvent, cuda->stream, ring->arrived, 0) &&
           UA_CUDA(cuda, cudaMemcpyAsync, to, twin, bytes, cudaMemcpyDeviceToDevice, cuda->stream);
}

void ua_cuda_upload(ua_device *device, void *to, const void *from, int64_t bytes)
{
    ua_cuda *cuda = ua_cuda_of(device);
    ua_uploads *ring = cuda->uploads;
    if (cuda->capturing) /* the graph would read the ring long after it was overwritten */
        ua_device_fail(device, UA_ERROR_DEVICE, "a step that is replayed may not upload");
    if (!ua_cuda_ready(cuda))
        return;
    for (int64_t sent = 0; sent < bytes;) {
        if (ring->filled == SEGMENT_BYTES && !next_segment(cuda, ring))
            return;
        int64_t piece = ua_imin(bytes - sent, SEGMENT_BYTES - ring->filled);
        if (!send_piece(cuda, ring, static_cast<char *>(to) + sent,
                        static_cast<const char *>(from) + sent, piece))
            return;
        sent += piece;
    }
}
