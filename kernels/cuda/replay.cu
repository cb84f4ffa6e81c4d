/* Steps as CUDA graphs: captured once, then one launch a step. */
#include "kernels/cuda/runtime.cuh"

struct ua_recording {
    cudaGraphExec_t graph; /* NULL until a capture succeeds */
    int64_t scratch_bytes; /* when it was captured: scratch that has grown since has moved */
};

static void drop_graph(ua_cuda *cuda, ua_recording *recording)
{
    if (recording->graph) /* a launch that is under way finishes first */
        UA_CUDA(cuda, cudaGraphExecDestroy, recording->graph);
    recording->graph = nullptr;
}

static void capture(ua_cuda *cuda, ua_recording *recording, ua_step *step, void *context)
{
    if (!UA_CUDA(cuda, cudaStreamBeginCapture, cuda->stream, cudaStreamCaptureModeThreadLocal))
        return;
    cuda->capturing = true;
    cuda->needs_warm_up = false;
    step(context);
    cuda->capturing = false;

    cudaGraph_t graph = nullptr;
    if (!UA_CUDA(cuda, cudaStreamEndCapture, cuda->stream, &graph))
        return;
    /* Without the flag, NCCL's kernels would lose the priority of their stream. */
    if (!cuda->needs_warm_up && ua_cuda_ready(cuda))
        UA_CUDA(cuda, cudaGraphInstantiateWithFlags, &recording->graph, graph,
                cudaGraphInstantiateFlagUseNodePriority);
    recording->scratch_bytes = cuda->scratch_bytes;
    UA_CUDA(cuda, cudaGraphDestroy, graph);
}

void ua_cuda_replay(ua_device *device, ua_recording **recording, ua_step *step, void *context)
{
    ua_cuda *cuda = ua_cuda_of(device);
    if (cuda->capturing) /* a step within a step joins its graph */
        return step(context);
    if (!ua_cuda_ready(cuda) || (!*recording && !(*recording = ua_cuda_new<ua_recording>(cuda))))
        return;
    ua_recording *kept = *recording;
    if (kept->scratch_bytes != cuda->scratch_bytes)
        drop_graph(cuda, kept);
    if (!kept->graph)
        capture(cuda, kept, step, context);
    if (kept->graph)
        UA_CUDA(cuda, cudaGraphLaunch, kept->graph, cuda->stream);
    else if (ua_cuda_ready(cuda))
        step(context); /* the warm-up of ua_cuda_postponed */
}

void ua_cuda_forget(ua_device *device, ua_recording *recording)
{
    if (recording && !ua_cuda_inherited(ua_cuda_of(device)))
        drop_graph(ua_cuda_of(device), recording);
    delete recording;
}
