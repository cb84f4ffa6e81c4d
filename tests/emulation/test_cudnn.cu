/* cuDNN's double against plain loops, and what it refuses. */
#include <cudnn.h>

#include "tests/emulation/checks.cuh"

namespace
{

constexpr cudnnStatus_t bad = CUDNN_STATUS_BAD_PARAM, unsupported = CUDNN_STATUS_NOT_SUPPORTED;

/* NHWC. */
struct tensor {
    int n, c, h, w;
    std::vector<float> values = small_integers(size_t(n * c * h * w), uint32_t(n + c + h));
    cudnnDataType_t type = CUDNN_DATA_FLOAT;
    void *data = on_device(values);

    size_t index(int image, int row, int column, int channel) const
    {
        return size_t(((image * h + row) * w + column) * c + channel);
    }

    cudnnTensorDescriptor_t describe() const
    {
        cudnnTensorDescriptor_t shape;
        assert_succeeds(cudnnCreateTensorDescriptor(&shape));
        assert_succeeds(cudnnSetTensor4dDescriptor(shape, CUDNN_TENSOR_NHWC, type, n, c, h, w));
        return shape;
    }
};

/* A pass is named by what it writes. */
enum pass { to_x, to_w, to_y };

/* A sound call, for a test to change. No two sizes are alike, so that a swap shows, and y has more
 * pixels than the double takes at once. */
struct convolution {
    tensor x{2, 3, 19, 17}, w{5, 3, 3, 2}, y{2, 5, 10, 19};
    int pad[2] = {1, 2}, stride[2] = {2, 1}, dilation[2] = {1, 2};
    cudnnMathType_t math = CUDNN_FMA_MATH;
    int algorithm = 1;
    float alpha = 2, beta = -1;
    size_t workspace_bytes = 4096;
    char *workspace = on_device<char>(workspace_bytes);

    cudnnHandle_t handle;
    cudnnFilterDescriptor_t filter;
    cudnnConvolutionDescriptor_t window;

    tensor &written_by(pass which)
    {
        return which == to_x ? x : which == to_w ? w : y;
    }

    void describe()
    {
        assert_succeeds(cudnnCreate(&handle));
        assert_succeeds(cudnnCreateFilterDescriptor(&filter));
        assert_succeeds(
            cudnnSetFilter4dDescriptor(filter, w.type, CUDNN_TENSOR_NHWC, w.n, w.c, w.h, w.w));
        assert_succeeds(cudnnCreateConvolutionDescriptor(&window));
        assert_succeeds(cudnnSetConvolution2dDescriptor(window, pad[0], pad[1], stride[0],
                                                        stride[1], dilation[0], dilation[1],
                                                        CUDNN_CROSS_CORRELATION, CUDNN_DATA_FLOAT));
        assert_succeeds(cudnnSetConvolutionMathType(window, math));
    }

    cudnnStatus_t queue(pass which)
    {
        describe();
        if (which == to_y)
            return cudnnConvolutionForward(handle, &alpha, x.describe(), x.data, filter, w.data,
                                           window, cudnnConvolutionFwdAlgo_t(algorithm), workspace,
                                           workspace_bytes, &beta, y.describe(), y.data);
        if (which == to_x)
            return cudnnConvolutionBackwardData(handle, &alpha, filter, w.data, y.describe(),
                                                y.data, window,
                                                cudnnConvolutionBwdDataAlgo_t(algorithm), workspace,
                                                workspace_bytes, &beta, x.describe(), x.data);
        return cudnnConvolutionBackwardFilter(handle, &alpha, x.describe(), x.data, y.describe(),
                                              y.data, window,
                                              cudnnConvolutionBwdFilterAlgo_t(algorithm), workspace,
                                              workspace_bytes, &beta, filter, w.data);
    }

    std::vector<float> result(pass which)
    {
        assert_succeeds(queue(which));
        return fetch(static_cast<float *>(written_by(which).data), written_by(which).values.size());
    }

    /* Each pass is a derivative of the sum of x w y over all the terms of the convolution. */
    std::vector<float> expected(pass which)
    {
        std::vector<float> sums = written_by(which).values;
        for (float &sum : sums)
            sum *= beta;
        for (int out = 0; out < int(y.values.size()); out++)
            for (int tap = 0; tap < w.h * w.w * w.c; tap++) {
                int channel = tap % w.c, i = tap / w.c / w.w, j = tap / w.c % w.w;
                int pixel = out / y.c, image = pixel / y.w / y.h;
                int row = pixel / y.w % y.h * stride[0] - pad[0] + i * dilation[0];
                int column = pixel % y.w * stride[1] - pad[1] + j * dilation[1];
                if (row < 0 || row >= x.h || column < 0 || column >= x.w)
                    continue;
                size_t at[3] = {x.index(image, row, column, channel),
                                w.index(out % y.c, i, j, channel), size_t(out)};
                float factors[3] = {x.values[at[0]], w.values[at[1]], y.values[at[2]]};
                factors[which] = alpha;
                sums[at[which]] += factors[0] * factors[1] * factors[2];
            }
        return sums;
    }
};

void all_passes_are_exact_on_small_integers(void **)
{
    for (pass which : {to_x, to_w, to_y}) {
        convolution wide, in_bf16;
        std::vector<float> expected = wide.expected(which);
        assert_true(wide.result(which) == expected);

        for (tensor *each : {&in_bf16.x, &in_bf16.w, &in_bf16.y}) {
            each->type = CUDNN_DATA_BFLOAT16;
            each->data = on_device(as_bf16(each->values));
        }
        assert_succeeds(in_bf16.queue(which));
        assert_true(fetch(static_cast<ua_bf16 *>(in_bf16.written_by(which).data),
                          expected.size()) == as_bf16(expected));
    }
}

void only_fma_math_is_free_of_tf32(void **)
{
    convolution c;
    c.beta = 0;
    std::vector<float> whole = c.expected(to_y), with_low_bits = c.x.values;
    for (float &value : with_low_bits)
        value *= 1 + 0x1p-12F;
    c.x.data = on_device(with_low_bits);
    c.y.data = on_device<float>(whole.size()); /* NaNs, which beta = 0 must not read */
    c.math = CUDNN_DEFAULT_MATH;
    assert_true(c.result(to_y) == whole);
    c.math = CUDNN_FMA_MATH;
    assert_true(c.result(to_y) != whole);
}

void the_first_backward_algorithm_does_not_repeat_its_bits(void **)
{
    convolution c;
    c.beta = 0;
    c.describe();
    cudnnConvolutionBwdFilterAlgoPerf_t ranked[3];
    int found;
    assert_succeeds(cudnnGetConvolutionBackwardFilterAlgorithm_v7(
        c.handle, c.x.describe(), c.y.describe(), c.window, c.filter, 3, &found, ranked));
    assert_int_equal(found, 3);
    assert_int_equal(ranked[2].status, unsupported);
    for (int i = 0; i < 2; i++) {
        c.algorithm = ranked[i].algo;
        c.workspace_bytes = ranked[i].memory;
        assert_int_equal(ranked[i].determinism == CUDNN_DETERMINISTIC, i == 1);
        assert_int_equal(c.result(to_w) == c.result(to_w), i == 1);
    }
}

template <class Change> cudnnStatus_t queue_with(Change change)
{
    convolution c;
    change(c);
    return c.queue(to_y);
}

#define CHANGED(statement) queue_with([&](convolution &c) { statement; })

void wrong_shapes_and_types_are_refused(void **)
{
    assert_reported(CHANGED(c.y.h--), bad, "height is 9, but the convolution gives 10");
    assert_reported(CHANGED(c.pad[1] = 0), bad, "width is 19, but the convolution gives 15");
    assert_reported(CHANGED(c.w.c++), bad, "w maps 4 channels to 5");
    assert_reported(CHANGED(c.y.n--), bad, "x is 2 images");
    assert_reported(CHANGED(c.w.type = CUDNN_DATA_BFLOAT16), bad, "the types of x, w and y");
    assert_reported(CHANGED(c.algorithm = CUDNN_CONVOLUTION_FWD_ALGO_FFT), unsupported, "NHWC");

    cudnnTensorDescriptor_t shape = tensor{1, 1, 1, 1}.describe();
    auto set = [&](int n, int side) {
        return cudnnSetTensor4dDescriptor(shape, CUDNN_TENSOR_NHWC, CUDNN_DATA_FLOAT, n, 8, side,
                                          side);
    };
    assert_reported(set(0, 4), bad, "not all positive");
    assert_reported(set(256, 1024), unsupported, "more than 2^31 - 1");
    assert_succeeds(cudnnDestroyTensorDescriptor(shape));
    assert_reported(set(1, 4), bad, "not a live tensor descriptor");
}

void wrong_pointers_are_refused(void **)
{
    assert_reported(CHANGED(c.workspace_bytes = 16), bad, "the algorithm needs");
    assert_reported(CHANGED(c.workspace += 4), bad, "not aligned to 16");
    assert_reported(CHANGED(c.x.data = c.workspace + 4), bad, "x is NULL or not aligned");
    assert_reported(CHANGED(c.y.data = c.x.data), bad, "x overlaps the output");
    assert_reported(CHANGED(c.w.data = nullptr), bad, "w is NULL");
    assert_succeeds(CHANGED(c.y.data = on_device<float>(c.y.values.size() - 1)));
    assert_reported(cudaDeviceSynchronize(), cudaErrorIllegalAddress, "y needs 7600 bytes");
    static float host[90];
    assert_succeeds(CHANGED(c.w.data = host));
    assert_reported(cudaDeviceSynchronize(), cudaErrorIllegalAddress, "in host memory");
}

} // namespace

int main()
{
    const CMUnitTest tests[] = {
        emulation_test(all_passes_are_exact_on_small_integers),
        emulation_test(only_fma_math_is_free_of_tf32),
        emulation_test(the_first_backward_algorithm_does_not_repeat_its_bits),
        emulation_test(wrong_shapes_and_types_are_refused),
        emulation_test(wrong_pointers_are_refused),
    };
    return cmocka_run_group_tests(tests, nullptr, nullptr);
}
