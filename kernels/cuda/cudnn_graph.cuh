/* cuDNN's graph API: from a convolution to an execution plan. Planning needs no GPU if it is given
 * a description of one, which is how tests/cudnn/ puts this code before the real library. */
#ifndef UA_KERNELS_CUDA_CUDNN_GRAPH_CUH
#define UA_KERNELS_CUDA_CUDNN_GRAPH_CUH

#include <cudnn.h>

#include "kernels/cuda/cudnn.cuh"
#include "kernels/cuda/library.cuh"

struct ua_cudnn_api {
    ua_library library;
    UA_IMPORT(cudnnBackendCreateDescriptor);
    UA_IMPORT(cudnnBackendDestroyDescriptor);
    UA_IMPORT(cudnnBackendExecute);
    UA_IMPORT(cudnnBackendFinalize);
    UA_IMPORT(cudnnBackendGetAttribute);
    UA_IMPORT(cudnnBackendSetAttribute);
    UA_IMPORT(cudnnCreate);
    UA_IMPORT(cudnnDestroy);
    UA_IMPORT(cudnnGetErrorString);
    UA_IMPORT(cudnnSetStream);

    /* The GPU to plan for: a handle, or else a finalised descriptor of its properties. */
    cudnnHandle_t handle = nullptr;
    cudnnBackendDescriptor_t described_gpu = nullptr;
};

/* Zeroed, it is empty. */
struct ua_cudnn_choice {
    cudnnBackendDescriptor_t plan;              /* NULL if there is none */
    cudnnBackendDescriptor_t config, graph[16]; /* what the plan was made from */
    int64_t engine, workspace_bytes;
    bool tensor_cores;
    cudnnStatus_t refusal; /* the last one, if there is no plan */

    int64_t failed_engines[3]; /* those that were planned, and then would not run */
    int failures;
};

/* Sets choice->plan from the best engine that is accurate, deterministic and has not failed. */
void ua_cudnn_choose(const ua_cudnn_api &api, const ua_conv_problem &problem,
                     ua_cudnn_choice *choice);
/* Destroys the descriptors, and keeps the record of failures. */
void ua_cudnn_release(const ua_cudnn_api &api, ua_cudnn_choice *choice);

cudnnStatus_t ua_cudnn_execute(const ua_cudnn_api &api, const ua_conv_problem &problem,
                               const ua_cudnn_choice &choice, ua_conv_operands operands);

/* For messages: "the bf16 weight gradient of a 3 x 3 convolution from [32, 8, 8, 64] to ..." */
struct ua_conv_name {
    char text[224];
};
ua_conv_name ua_name_of(const ua_conv_problem &problem);

#endif
