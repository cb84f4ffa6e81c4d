/* Only implicit GEMMs are used. The other backward algorithms add with atomics, so that their bits
 * vary, and the Winograd and Fourier transforms lose accuracy. */
#include "kernels/cuda/cudnn.cuh"

#include "kernels/cuda/library.cuh"

#ifdef UA_WITH_CUDNN
#include <cudnn.h>

#include <initializer_list>

constexpr auto INPUT_GRAD_ALGORITHM = CUDNN_CONVOLUTION_BWD_DATA_ALGO_1;
constexpr auto WEIGHTS_GRAD_ALGORITHM = CUDNN_CONVOLUTION_BWD_FILTER_ALGO_1;

struct conv_plan {
    ua_cudnn_problem problem;
    conv_plan *next = nullptr;
    cudnnTensorDescriptor_t x = nullptr, y = nullptr;
    cudnnFilterDescriptor_t w = nullptr;
    cudnnConvolutionDescriptor_t window = nullptr;
    cudnnConvolutionFwdAlgo_t forward_algorithm = {};
    size_t workspace_bytes = 0;
    bool has_run = false;
};

struct ua_cudnn {
    ua_library library;
    UA_IMPORT(cudnnConvolutionBackwardData);
    UA_IMPORT(cudnnConvolutionBackwardFilter);
    UA_IMPORT(cudnnConvolutionForward);
    UA_IMPORT(cudnnCreate);
    UA_IMPORT(cudnnCreateConvolutionDescriptor);
    UA_IMPORT(cudnnCreateFilterDescriptor);
    UA_IMPORT(cudnnCreateTensorDescriptor);
    UA_IMPORT(cudnnDestroy);
    UA_IMPORT(cudnnDestroyConvolutionDescriptor);
    UA_IMPORT(cudnnDestroyFilterDescriptor);
    UA_IMPORT(cudnnDestroyTensorDescriptor);
    UA_IMPORT(cudnnGetConvolutionBackwardDataWorkspaceSize);
    UA_IMPORT(cudnnGetConvolutionBackwardFilterWorkspaceSize);
    UA_IMPORT(cudnnGetConvolutionForwardWorkspaceSize);
    UA_IMPORT(cudnnGetErrorString);
    UA_IMPORT(cudnnSetConvolution2dDescriptor);
    UA_IMPORT(cudnnSetConvolutionMathType);
    UA_IMPORT(cudnnSetFilter4dDescriptor);
    UA_IMPORT(cudnnSetStream);
    UA_IMPORT(cudnnSetTensor4dDescriptor);
    cudnnHandle_t handle = nullptr;
    conv_plan *plans = nullptr;
};

static bool check(ua_cuda *cuda, cudnnStatus_t status, const char *what)
{
    if (status != CUDNN_STATUS_SUCCESS)
        ua_device_fail(&cuda->device, UA_ERROR_DEVICE, "GPU %d: %s: %s", cuda->index, what,
                       cuda->cudnn->cudnnGetErrorString(status));
    return status == CUDNN_STATUS_SUCCESS;
}
#define CUDNN(cuda, function, ...) check(cuda, (cuda)->cudnn->function(__VA_ARGS__), #function)

static bool open_cudnn(ua_cuda *cuda)
{
    ua_library library = ua_library_open(UA_LIBRARY_CUDNN, &cuda->device.error);
    return library.handle && (cuda->cudnn = ua_cuda_new<ua_cudnn>(cuda, library)) &&
           ua_cuda_ready(cuda) && CUDNN(cuda, cudnnCreate, &cuda->cudnn->handle) &&
           CUDNN(cuda, cudnnSetStream, cuda->cudnn->handle, cuda->stream);
}

void ua_cudnn_destroy(ua_cuda *cuda)
{
    ua_cudnn *cudnn = cuda->cudnn;
    if (!cudnn)
        return;
    while (conv_plan *plan = cudnn->plans) {
        for (cudnnTensorDescriptor_t images : {plan->x, plan->y})
            if (images)
                CUDNN(cuda, cudnnDestroyTensorDescriptor, images);
        if (plan->w)
            CUDNN(cuda, cudnnDestroyFilterDescriptor, plan->w);
        if (plan->window)
            CUDNN(cuda, cudnnDestroyConvolutionDescriptor, plan->window);
        cudnn->plans = plan->next;
        delete plan;
    }
    if (cudnn->handle)
        CUDNN(cuda, cudnnDestroy, cudnn->handle);
    delete cudnn;
}

static bool describe(ua_cuda *cuda, conv_plan *plan)
{
    const ua_cudnn_problem &p = plan->problem;
    cudnnDataType_t type = p.type == UA_BF16 ? CUDNN_DATA_BFLOAT16 : CUDNN_DATA_FLOAT;
    return CUDNN(cuda, cudnnCreateTensorDescriptor, &plan->x) &&
           CUDNN(cuda, cudnnSetTensor4dDescriptor, plan->x, CUDNN_TENSOR_NHWC, type, p.batch,
                 p.in_channels, p.in_height, p.in_width) &&
           CUDNN(cuda, cudnnCreateTensorDescriptor, &plan->y) &&
           CUDNN(cuda, cudnnSetTensor4dDescriptor, plan->y, CUDNN_TENSOR_NHWC, type, p.batch,
                 p.out_channels, p.out_height, p.out_width) &&
           CUDNN(cuda, cudnnCreateFilterDescriptor, &plan->w) &&
           CUDNN(cuda, cudnnSetFilter4dDescriptor, plan->w, type, CUDNN_TENSOR_NHWC, p.out_channels,
                 p.in_channels, p.kernel_height, p.kernel_width) &&
           CUDNN(cuda, cudnnCreateConvolutionDescriptor, &plan->window) &&
           CUDNN(cuda, cudnnSetConvolution2dDescriptor, plan->window, p.pad_height, p.pad_width,
                 p.stride, p.stride, 1, 1, CUDNN_CROSS_CORRELATION, CUDNN_DATA_FLOAT);
}

/* This is also where cuDNN says whether an algorithm supports the problem. */
static cudnnStatus_t measure_workspace(ua_cudnn *cudnn, conv_plan *plan)
{
    size_t *bytes = &plan->workspace_bytes;
    if (plan->problem.pass == UA_CONV_INPUT_GRAD)
        return cudnn->cudnnGetConvolutionBackwardDataWorkspaceSize(
            cudnn->handle, plan->w, plan->y, plan->window, plan->x, INPUT_GRAD_ALGORITHM, bytes);
    if (plan->problem.pass == UA_CONV_WEIGHTS_GRAD)
        return cudnn->cudnnGetConvolutionBackwardFilterWorkspaceSize(
            cudnn->handle, plan->x, plan->y, plan->window, plan->w, WEIGHTS_GRAD_ALGORITHM, bytes);
    cudnnStatus_t status = CUDNN_STATUS_NOT_SUPPORTED;
    for (auto algorithm : {CUDNN_CONVOLUTION_FWD_ALGO_IMPLICIT_PRECOMP_GEMM,
                           CUDNN_CONVOLUTION_FWD_ALGO_IMPLICIT_GEMM}) {
        plan->forward_algorithm = algorithm;
        status = cudnn->cudnnGetConvolutionForwardWorkspaceSize(
            cudnn->handle, plan->x, plan->w, plan->window, plan->y, algorithm, bytes);
        if (status == CUDNN_STATUS_SUCCESS)
            break;
    }
    return status;
}

/* Not every algorithm has tensor-core kernels for every shape, so plain ones come second. For f32,
 * cuDNN's default is TF32. */
static bool choose_kernels(ua_cuda *cuda, conv_plan *plan)
{
    const ua_cudnn_problem &p = plan->problem;
    const cudnnMathType_t plain = p.type == UA_BF16 ? CUDNN_DEFAULT_MATH : CUDNN_FMA_MATH;
    const cudnnMathType_t fast = p.type == UA_BF16 ? CUDNN_TENSOR_OP_MATH
                                 : p.tf32          ? CUDNN_DEFAULT_MATH
                                                   : plain;
    cudnnStatus_t status = CUDNN_STATUS_NOT_SUPPORTED;
    for (cudnnMathType_t math : {fast, plain}) {
        if (!CUDNN(cuda, cudnnSetConvolutionMathType, plan->window, math))
            return false;
        if ((status = measure_workspace(cuda->cudnn, plan)) == CUDNN_STATUS_SUCCESS)
            return true;
    }
    char what[192];
    snprintf(what, sizeof what,
             "cuDNN has no kernel for %s a %d x %d convolution of [%d, %d, %d, %d] to %d channels "
             "in %s",
             p.pass == UA_CONV_FORWARD ? "the value of" : "a gradient of", p.kernel_height,
             p.kernel_width, p.batch, p.in_height, p.in_width, p.in_channels, p.out_channels,
             ua_dtype_name(p.type));
    return check(cuda, status, what);
}

int64_t ua_cudnn_plan(ua_cuda *cuda, const ua_cudnn_problem &problem)
{
    conv_plan *plan = cuda->cudnn ? ua_find_plan(cuda->cudnn->plans, problem) : nullptr;
    if (!ua_cuda_ready(cuda) || ua_cuda_postponed(cuda, plan && plan->has_run))
        return -1;
    if (!plan) {
        if ((!cuda->cudnn && !open_cudnn(cuda)) ||
            !(plan = ua_cuda_new<conv_plan>(cuda, problem, cuda->cudnn->plans)))
            return -1;
        cuda->cudnn->plans = plan;
        if (!describe(cuda, plan) || !choose_kernels(cuda, plan))
            return -1;
    }
    return int64_t(plan->workspace_bytes);
}

void ua_cudnn_run(ua_cuda *cuda, const ua_cudnn_problem &problem, ua_cudnn_operands operands)
{
    if (!ua_cuda_ready(cuda))
        return;
    conv_plan *plan = ua_find_plan(cuda->cudnn->plans, problem);
    cudnnHandle_t handle = cuda->cudnn->handle;
    auto [x, w, y, workspace] = operands;
    const float one = 1, zero = 0;
    if (problem.pass == UA_CONV_FORWARD)
        CUDNN(cuda, cudnnConvolutionForward, handle, &one, plan->x, x, plan->w, w, plan->window,
              plan->forward_algorithm, workspace, plan->workspace_bytes, &zero, plan->y, y);
    else if (problem.pass == UA_CONV_INPUT_GRAD)
        CUDNN(cuda, cudnnConvolutionBackwardData, handle, &one, plan->w, w, plan->y, y,
              plan->window, INPUT_GRAD_ALGORITHM, workspace, plan->workspace_bytes, &zero, plan->x,
              x);
    else
        CUDNN(cuda, cudnnConvolutionBackwardFilter, handle, &one, plan->x, x, plan->y, y,
              plan->window, WEIGHTS_GRAD_ALGORITHM, workspace, plan->workspace_bytes, &zero,
              plan->w, w);
    plan->has_run = true;
}

#else

void ua_cudnn_destroy(ua_cuda *)
{
}

int64_t ua_cudnn_plan(ua_cuda *cuda, const ua_cudnn_problem &)
{
    ua_device_fail(&cuda->device, UA_ERROR_DEVICE,
                   "convolutions on a GPU need cuDNN, and this uaflow was built without it: "
                   "install it and run make again (with CUDNN_HOME=folder), or use --device cpu");
    return -1;
}

void ua_cudnn_run(ua_cuda *cuda, const ua_cudnn_problem &problem, ua_cudnn_operands)
{
    ua_cudnn_plan(cuda, problem);
}

#endif
