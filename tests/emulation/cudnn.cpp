/* cuDNN's double, from cudnn_ops.h and cudnn_cnn.h: two-dimensional cross-correlations of NHWC
 * tensors, all f32 or all bf16, computed in f32. */
#include <cudnn.h>

#include "tests/emulation/convolution.h"
#include "tests/emulation/memory.h"
#include "tests/emulation/stream.h"

using namespace emulation;

namespace
{

constexpr cudnnStatus_t bad = CUDNN_STATUS_BAD_PARAM, unsupported = CUDNN_STATUS_NOT_SUPPORTED;

struct context {
    int device;
    cudaStream_t stream;
};

/* A filter's n is its number of output channels. */
struct tensor {
    cudnnDataType_t type;
    int n, c, h, w;

    int64_t count() const
    {
        return int64_t(n) * c * h * w;
    }
};

struct window {
    int pad[2], stride[2], dilation[2];
    cudnnMathType_t math = CUDNN_DEFAULT_MATH;
};

/* The descriptors of a call, in one order for all three passes. */
struct descriptors {
    cudnnHandle_t handle;
    convolution_pass pass;
    cudnnTensorDescriptor_t x;
    cudnnFilterDescriptor_t w;
    cudnnConvolutionDescriptor_t window;
    cudnnTensorDescriptor_t y;
};

handles<context, bad> contexts("cuDNN handle");
handles<tensor, bad> tensors("tensor descriptor"), filters("filter descriptor");
handles<window, bad> windows("convolution descriptor");

template <class Body> cudnnStatus_t call(Body body, const char *name = __builtin_FUNCTION())
{
    return library_call(CUDNN_STATUS_EXECUTION_FAILED, name, body);
}

void set_tensor(tensor &to, cudnnTensorFormat_t format, tensor shape)
{
    REQUIRE(shape.n > 0 && shape.c > 0 && shape.h > 0 && shape.w > 0, bad,
            "the sizes %d, %d, %d, %d are not all positive", shape.n, shape.c, shape.h, shape.w);
    REQUIRE(double(shape.n) * shape.c * shape.h * shape.w <= INT32_MAX, unsupported,
            "%d x %d x %d x %d is more than 2^31 - 1 elements", shape.n, shape.c, shape.h, shape.w);
    REQUIRE(format == CUDNN_TENSOR_NHWC &&
                (shape.type == CUDNN_DATA_FLOAT || shape.type == CUDNN_DATA_BFLOAT16),
            unsupported, "format %d with type %d is not emulated", format, shape.type);
    to = shape;
}

convolution read_problem(const descriptors &of)
{
    REQUIRE(contexts[of.handle].device == current_device, bad, "the handle is of another device");
    const tensor &x = tensors[of.x], &w = filters[of.w], &y = tensors[of.y];
    const window &slide = windows[of.window];
    REQUIRE(x.n && w.n && y.n && slide.stride[0], bad, "a descriptor was never set");
    REQUIRE(x.type == w.type && x.type == y.type, bad, "the types of x, w and y are %d, %d and %d",
            x.type, w.type, y.type);
    REQUIRE(x.n == y.n && x.c == w.c && y.c == w.n, bad,
            "x is %d images of %d channels and y %d of %d, but w maps %d channels to %d", x.n, x.c,
            y.n, y.c, w.c, w.n);

    convolution problem = {of.pass, x.n, x.c, y.c, {}};
    for (int i = 0; i < 2; i++) {
        convolution_axis &axis = problem.axes[i];
        axis = {i ? x.w : x.h, i ? y.w : y.h,   i ? w.w : w.h,
                slide.pad[i],  slide.stride[i], slide.dilation[i]};
        int64_t slack = axis.in + 2 * axis.pad - ((axis.kernel - 1) * axis.dilation + 1);
        int64_t implied = slack < 0 ? 0 : 1 + slack / axis.stride;
        REQUIRE(axis.out == implied, bad, "y's %s is %ld, but the convolution gives %ld",
                i ? "width" : "height", axis.out, implied);
    }
    return problem;
}

/* Algorithms 0 and 1 of each pass take NHWC; the transforms do not. In the two backward passes,
 * algorithm 0 adds with atomics. */
constexpr int usable_algorithms = 2;

bool is_deterministic(convolution_pass pass, int algorithm)
{
    return pass == convolution_pass::forward || algorithm == 1;
}

size_t workspace_needed(const convolution &problem, int algorithm)
{
    REQUIRE(algorithm >= 0 && algorithm < usable_algorithms, unsupported,
            "algorithm %d does not take NHWC tensors", algorithm);
    return algorithm == 0 ? 0 : size_t(1024 + 4 * problem.weight_count());
}

/* A caller may well ask for kernels that a shape lacks, and then take others. */
size_t workspace_offered(const descriptors &of, int algorithm)
{
    const convolution problem = read_problem(of);
    const cudnnMathType_t math = windows[of.window].math;
    const bool tensor_cores = tensors[of.x].type == CUDNN_DATA_FLOAT ? math != CUDNN_FMA_MATH
                                                                     : math == CUDNN_TENSOR_OP_MATH;
    const bool precomputed = of.pass == convolution_pass::forward && algorithm == 1;
    if (lacks("convolutions") || (lacks("fast_kernels") && (tensor_cores || precomputed)))
        throw unsupported;
    return workspace_needed(problem, algorithm);
}

/* The quickest comes first: forward the one with a workspace, backward the one with atomics. */
template <class Result>
void list_algorithms(const descriptors &of, int count, int wanted, int *found, Result *results)
{
    REQUIRE(wanted > 0 && found && results, bad, "the array of results is empty or NULL");
    convolution problem = read_problem(of);
    *found = std::min(wanted, count);
    for (int i = 0; i < *found; i++) {
        bool usable = i < usable_algorithms;
        int algorithm = usable && of.pass == convolution_pass::forward ? 1 - i : i;
        results[i] = {decltype(Result::algo)(algorithm),
                      usable ? CUDNN_STATUS_SUCCESS : unsupported,
                      -1,
                      usable ? workspace_needed(problem, algorithm) : 0,
                      is_deterministic(of.pass, algorithm) ? CUDNN_DETERMINISTIC
                                                           : CUDNN_NON_DETERMINISTIC,
                      windows[of.window].math,
                      {}};
    }
}

struct operands {
    const void *alpha, *beta;
    const void *data[3]; /* x, w, y */
    int algorithm;
    void *workspace;
    size_t workspace_bytes;
};

void queue_convolution(const descriptors &of, const operands &with)
{
    static const char *const names[3] = {"cuDNN's x", "cuDNN's w", "cuDNN's y"};
    convolution problem = read_problem(of);
    bool bf16 = tensors[of.x].type == CUDNN_DATA_BFLOAT16;
    size_t element = bf16 ? 2 : 4, needed = workspace_offered(of, with.algorithm);
    const size_t bytes[3] = {size_t(tensors[of.x].count()) * element,
                             size_t(filters[of.w].count()) * element,
                             size_t(tensors[of.y].count()) * element};
    for (int i = 0, written = int(of.pass); i < 3; i++) {
        REQUIRE(with.data[i] && is_aligned(with.data[i], 16), bad,
                "%s is NULL or not aligned to 16 bytes", names[i]);
        REQUIRE(i == written ||
                    !overlap(with.data[i], bytes[i], with.data[written], bytes[written]),
                bad, "%s overlaps the output", names[i]);
    }
    REQUIRE(with.workspace_bytes >= needed && (with.workspace || !needed), bad,
            "the workspace has %zu bytes, but the algorithm needs %zu", with.workspace_bytes,
            needed);
    REQUIRE(is_aligned(with.workspace, 16), bad, "the workspace is not aligned to 16 bytes");

    float alpha = host_scalar(with.alpha, bad), beta = host_scalar(with.beta, bad);
    bool tf32 = !bf16 && windows[of.window].math != CUDNN_FMA_MATH; /* DEFAULT_MATH allows it too */
    cudaStream_t stream = contexts[of.handle].stream;
    require_local_stream(stream);
    enqueue(stream, [=] {
        elements buffers[3];
        for (int i = 0; i < 3; i++) {
            check_device_buffer(names[i], with.data[i], bytes[i]);
            buffers[i] = {const_cast<void *>(with.data[i]), bf16};
        }
        if (needed > 0) {
            check_device_buffer("cuDNN's workspace", with.workspace, with.workspace_bytes);
            poison(with.workspace, needed);
        }
        /* Atomics add in another order each time, which shows in the last bit. */
        static unsigned runs;
        bool differs = !is_deterministic(problem.pass, with.algorithm) && runs++ % 2;
        convolve(problem, buffers, differs ? alpha * (1 + 0x1p-23F) : alpha, beta, tf32);
    });
    ua_emulation_count.library_calls++;
}

} // namespace

cudnnStatus_t cudnnCreate(cudnnHandle_t *handle)
{
    return library_call(CUDNN_STATUS_NOT_INITIALIZED, __func__, [&] {
        require_working_device();
        require_no_capture();
        contexts.create(handle).device = current_device;
    });
}

cudnnStatus_t cudnnDestroy(cudnnHandle_t handle)
{
    return call([&] { contexts.destroy(handle); });
}

cudnnStatus_t cudnnSetStream(cudnnHandle_t handle, cudaStream_t stream)
{
    return call([&] {
        require_local_stream(stream);
        contexts[handle].stream = stream;
    });
}

const char *cudnnGetErrorString(cudnnStatus_t status)
{
    return status == CUDNN_STATUS_SUCCESS           ? "CUDNN_STATUS_SUCCESS"
           : status == CUDNN_STATUS_NOT_INITIALIZED ? "CUDNN_STATUS_NOT_INITIALIZED"
           : status == bad                          ? "CUDNN_STATUS_BAD_PARAM"
           : status == unsupported                  ? "CUDNN_STATUS_NOT_SUPPORTED"
                                                    : "CUDNN_STATUS_EXECUTION_FAILED";
}

cudnnStatus_t cudnnCreateTensorDescriptor(cudnnTensorDescriptor_t *handle)
{
    return call([&] { tensors.create(handle); });
}

cudnnStatus_t cudnnDestroyTensorDescriptor(cudnnTensorDescriptor_t handle)
{
    return call([&] { tensors.destroy(handle); });
}

cudnnStatus_t cudnnSetTensor4dDescriptor(cudnnTensorDescriptor_t handle, cudnnTensorFormat_t format,
                                         cudnnDataType_t type, int n, int c, int h, int w)
{
    return call([&] { set_tensor(tensors[handle], format, {type, n, c, h, w}); });
}

cudnnStatus_t cudnnCreateFilterDescriptor(cudnnFilterDescriptor_t *handle)
{
    return call([&] { filters.create(handle); });
}

cudnnStatus_t cudnnDestroyFilterDescriptor(cudnnFilterDescriptor_t handle)
{
    return call([&] { filters.destroy(handle); });
}

cudnnStatus_t cudnnSetFilter4dDescriptor(cudnnFilterDescriptor_t handle, cudnnDataType_t type,
                                         cudnnTensorFormat_t format, int k, int c, int h, int w)
{
    return call([&] { set_tensor(filters[handle], format, {type, k, c, h, w}); });
}

cudnnStatus_t cudnnCreateConvolutionDescriptor(cudnnConvolutionDescriptor_t *handle)
{
    return call([&] { windows.create(handle); });
}

cudnnStatus_t cudnnDestroyConvolutionDescriptor(cudnnConvolutionDescriptor_t handle)
{
    return call([&] { windows.destroy(handle); });
}

cudnnStatus_t cudnnSetConvolution2dDescriptor(cudnnConvolutionDescriptor_t handle, int pad_h,
                                              int pad_w, int stride_h, int stride_w, int dilation_h,
                                              int dilation_w, cudnnConvolutionMode_t mode,
                                              cudnnDataType_t compute_type)
{
    return call([&] {
        REQUIRE(pad_h >= 0 && pad_w >= 0, bad, "the padding %d, %d is negative", pad_h, pad_w);
        REQUIRE(stride_h > 0 && stride_w > 0 && dilation_h > 0 && dilation_w > 0, bad,
                "a stride or a dilation is not positive");
        REQUIRE(mode == CUDNN_CROSS_CORRELATION && compute_type == CUDNN_DATA_FLOAT, unsupported,
                "mode %d with compute type %d is not emulated", mode, compute_type);
        window &slide = windows[handle];
        slide = {{pad_h, pad_w}, {stride_h, stride_w}, {dilation_h, dilation_w}, slide.math};
    });
}

cudnnStatus_t cudnnSetConvolutionMathType(cudnnConvolutionDescriptor_t handle, cudnnMathType_t math)
{
    return call([&] { windows[handle].math = math; });
}

cudnnStatus_t cudnnGetConvolutionForwardAlgorithm_v7(
    cudnnHandle_t handle, cudnnTensorDescriptor_t x, cudnnFilterDescriptor_t w,
    cudnnConvolutionDescriptor_t slide, cudnnTensorDescriptor_t y, int wanted, int *found,
    cudnnConvolutionFwdAlgoPerf_t *results)
{
    descriptors of = {handle, convolution_pass::forward, x, w, slide, y};
    return call(
        [&] { list_algorithms(of, CUDNN_CONVOLUTION_FWD_ALGO_COUNT, wanted, found, results); });
}

cudnnStatus_t cudnnGetConvolutionBackwardDataAlgorithm_v7(
    cudnnHandle_t handle, cudnnFilterDescriptor_t w, cudnnTensorDescriptor_t dy,
    cudnnConvolutionDescriptor_t slide, cudnnTensorDescriptor_t dx, int wanted, int *found,
    cudnnConvolutionBwdDataAlgoPerf_t *results)
{
    descriptors of = {handle, convolution_pass::data, dx, w, slide, dy};
    return call([&] {
        list_algorithms(of, CUDNN_CONVOLUTION_BWD_DATA_ALGO_COUNT, wanted, found, results);
    });
}

cudnnStatus_t cudnnGetConvolutionBackwardFilterAlgorithm_v7(
    cudnnHandle_t handle, cudnnTensorDescriptor_t x, cudnnTensorDescriptor_t dy,
    cudnnConvolutionDescriptor_t slide, cudnnFilterDescriptor_t dw, int wanted, int *found,
    cudnnConvolutionBwdFilterAlgoPerf_t *results)
{
    descriptors of = {handle, convolution_pass::filter, x, dw, slide, dy};
    return call([&] {
        list_algorithms(of, CUDNN_CONVOLUTION_BWD_FILTER_ALGO_COUNT, wanted, found, results);
    });
}

cudnnStatus_t cudnnGetConvolutionForwardWorkspaceSize(
    cudnnHandle_t handle, cudnnTensorDescriptor_t x, cudnnFilterDescriptor_t w,
    cudnnConvolutionDescriptor_t slide, cudnnTensorDescriptor_t y,
    cudnnConvolutionFwdAlgo_t algorithm, size_t *bytes)
{
    descriptors of = {handle, convolution_pass::forward, x, w, slide, y};
    return call([&] { *bytes = workspace_offered(of, algorithm); });
}

cudnnStatus_t cudnnGetConvolutionBackwardDataWorkspaceSize(
    cudnnHandle_t handle, cudnnFilterDescriptor_t w, cudnnTensorDescriptor_t dy,
    cudnnConvolutionDescriptor_t slide, cudnnTensorDescriptor_t dx,
    cudnnConvolutionBwdDataAlgo_t algorithm, size_t *bytes)
{
    descriptors of = {handle, convolution_pass::data, dx, w, slide, dy};
    return call([&] { *bytes = workspace_offered(of, algorithm); });
}

cudnnStatus_t cudnnGetConvolutionBackwardFilterWorkspaceSize(
    cudnnHandle_t handle, cudnnTensorDescriptor_t x, cudnnTensorDescriptor_t dy,
    cudnnConvolutionDescriptor_t slide, cudnnFilterDescriptor_t dw,
    cudnnConvolutionBwdFilterAlgo_t algorithm, size_t *bytes)
{
    descriptors of = {handle, convolution_pass::filter, x, dw, slide, dy};
    return call([&] { *bytes = workspace_offered(of, algorithm); });
}

cudnnStatus_t cudnnConvolutionForward(cudnnHandle_t handle, const void *alpha,
                                      cudnnTensorDescriptor_t x_shape, const void *x,
                                      cudnnFilterDescriptor_t w_shape, const void *w,
                                      cudnnConvolutionDescriptor_t slide,
                                      cudnnConvolutionFwdAlgo_t algorithm, void *workspace,
                                      size_t workspace_bytes, const void *beta,
                                      cudnnTensorDescriptor_t y_shape, void *y)
{
    return call([&] {
        queue_convolution({handle, convolution_pass::forward, x_shape, w_shape, slide, y_shape},
                          {alpha, beta, {x, w, y}, algorithm, workspace, workspace_bytes});
    });
}

cudnnStatus_t cudnnConvolutionBackwardData(cudnnHandle_t handle, const void *alpha,
                                           cudnnFilterDescriptor_t w_shape, const void *w,
                                           cudnnTensorDescriptor_t y_shape, const void *dy,
                                           cudnnConvolutionDescriptor_t slide,
                                           cudnnConvolutionBwdDataAlgo_t algorithm, void *workspace,
                                           size_t workspace_bytes, const void *beta,
                                           cudnnTensorDescriptor_t x_shape, void *dx)
{
    return call([&] {
        queue_convolution({handle, convolution_pass::data, x_shape, w_shape, slide, y_shape},
                          {alpha, beta, {dx, w, dy}, algorithm, workspace, workspace_bytes});
    });
}

cudnnStatus_t cudnnConvolutionBackwardFilter(
    cudnnHandle_t handle, const void *alpha, cudnnTensorDescriptor_t x_shape, const void *x,
    cudnnTensorDescriptor_t y_shape, const void *dy, cudnnConvolutionDescriptor_t slide,
    cudnnConvolutionBwdFilterAlgo_t algorithm, void *workspace, size_t workspace_bytes,
    const void *beta, cudnnFilterDescriptor_t w_shape, void *dw)
{
    return call([&] {
        queue_convolution({handle, convolution_pass::filter, x_shape, w_shape, slide, y_shape},
                          {alpha, beta, {x, dw, dy}, algorithm, workspace, workspace_bytes});
    });
}
