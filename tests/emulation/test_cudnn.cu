/* cuDNN's mock against plain loops, and what it refuses. */
#include <cudnn.h>

#include "tests/emulation/checks.cuh"

namespace
{

constexpr cudnnStatus_t bad = CUDNN_STATUS_BAD_PARAM, unsupported = CUDNN_STATUS_NOT_SUPPORTED;

using descriptor = cudnnBackendDescriptor_t;
using integers = std::vector<int64_t>;

/* The first refusal ends a sequence of calls. */
void check(cudnnStatus_t status)
{
    if (status != CUDNN_STATUS_SUCCESS)
        throw status;
}

struct builder {
    descriptor made;

    explicit builder(cudnnBackendDescriptorType_t type)
    {
        check(cudnnBackendCreateDescriptor(type, &made));
    }

    template <class T>
    builder &set(cudnnBackendAttributeName_t name, cudnnBackendAttributeType_t type,
                 const std::vector<T> &values)
    {
        check(cudnnBackendSetAttribute(made, name, type, int64_t(values.size()), values.data()));
        return *this;
    }

    descriptor done()
    {
        check(cudnnBackendFinalize(made));
        return made;
    }
};
#define NEW(type) builder(CUDNN_BACKEND_##type##_DESCRIPTOR)
#define SET(name, type, ...) set(CUDNN_ATTR_##name, CUDNN_TYPE_##type, std::vector{__VA_ARGS__})
#define LINK(name, ...) SET(name, BACKEND_DESCRIPTOR, __VA_ARGS__)
#define PASS(type, prefix, x_name, w_name, y_name)                                                 \
    NEW(OPERATION_CONVOLUTION_##type)                                                              \
        .SET(OPERATION_CONVOLUTION_##prefix##_ALPHA, FLOAT, 1.0F)                                  \
        .SET(OPERATION_CONVOLUTION_##prefix##_BETA, FLOAT, 0.0F)                                   \
        .LINK(OPERATION_CONVOLUTION_##prefix##_CONV_DESC, window())                                \
        .LINK(OPERATION_CONVOLUTION_##prefix##_##x_name, x.describe())                             \
        .LINK(OPERATION_CONVOLUTION_##prefix##_##w_name, w.describe())                             \
        .LINK(OPERATION_CONVOLUTION_##prefix##_##y_name, y.describe())                             \
        .done()

/* NHWC. */
struct tensor {
    int64_t id, n, c, h, w;
    std::vector<float> values = small_integers(size_t(n * c * h * w), uint32_t(id));
    cudnnDataType_t type = CUDNN_DATA_FLOAT;
    void *data = on_device(values);

    size_t index(int64_t image, int64_t row, int64_t column, int64_t channel) const
    {
        return size_t(((image * h + row) * w + column) * c + channel);
    }

    descriptor describe() const
    {
        return NEW(TENSOR)
            .SET(TENSOR_UNIQUE_ID, INT64, id)
            .SET(TENSOR_DATA_TYPE, DATA_TYPE, type)
            .SET(TENSOR_DIMENSIONS, INT64, n, c, h, w)
            .SET(TENSOR_STRIDES, INT64, h * w * c, int64_t(1), w * c, c)
            .SET(TENSOR_BYTE_ALIGNMENT, INT64, int64_t(16))
            .done();
    }
};

template <class T>
std::vector<T> get(descriptor of, cudnnBackendAttributeName_t name,
                   cudnnBackendAttributeType_t type, std::vector<T> values)
{
    int64_t count;
    check(cudnnBackendGetAttribute(of, name, type, int64_t(values.size()), &count, values.data()));
    values.resize(size_t(count));
    return values;
}

/* A pass is named by what it writes. */
enum pass { to_x, to_w, to_y };

/* A sound call, for a test to change. No two sizes are alike, so that a swap shows, and y has more
 * pixels than the mock takes at once. */
struct convolution {
    tensor x{1, 2, 3, 19, 17}, w{2, 5, 3, 3, 2}, y{3, 2, 5, 10, 18};
    integers before = {1, 2}, after = {1, 1}, stride = {2, 1}, dilation = {1, 2};
    cudnnBackendNumericalNote_t note = CUDNN_NUMERICAL_NOTE_TENSOR_CORE; /* the engine's only one */
    char *workspace = on_device<char>(4096);
    cudnnHandle_t handle;

    tensor &written_by(pass which)
    {
        return which == to_x ? x : which == to_w ? w : y;
    }

    descriptor window() const
    {
        return NEW(CONVOLUTION)
            .SET(CONVOLUTION_COMP_TYPE, DATA_TYPE, CUDNN_DATA_FLOAT)
            .SET(CONVOLUTION_CONV_MODE, CONVOLUTION_MODE, CUDNN_CROSS_CORRELATION)
            .SET(CONVOLUTION_SPATIAL_DIMS, INT64, int64_t(2))
            .SET(CONVOLUTION_DILATIONS, INT64, dilation)
            .SET(CONVOLUTION_FILTER_STRIDES, INT64, stride)
            .SET(CONVOLUTION_PRE_PADDINGS, INT64, before)
            .SET(CONVOLUTION_POST_PADDINGS, INT64, after)
            .done();
    }

    descriptor config_with_the_note(descriptor graph) const
    {
        const descriptor heuristic = NEW(ENGINEHEUR)
                                         .LINK(ENGINEHEUR_OPERATION_GRAPH, graph)
                                         .SET(ENGINEHEUR_MODE, HEUR_MODE, CUDNN_HEUR_MODE_A)
                                         .done();
        std::vector<descriptor> configs(16);
        for (descriptor &config : configs)
            config = NEW(ENGINECFG).made;
        for (descriptor config : get(heuristic, CUDNN_ATTR_ENGINEHEUR_RESULTS,
                                     CUDNN_TYPE_BACKEND_DESCRIPTOR, configs)) {
            const descriptor engine =
                get<descriptor>(config, CUDNN_ATTR_ENGINECFG_ENGINE, CUDNN_TYPE_BACKEND_DESCRIPTOR,
                                {NEW(ENGINE).made})[0];
            if (get(engine, CUDNN_ATTR_ENGINE_NUMERICAL_NOTE, CUDNN_TYPE_NUMERICAL_NOTE,
                    std::vector(4, note)) == std::vector{note})
                return config;
        }
        throw unsupported;
    }

    cudnnStatus_t queue(pass which)
    try {
        check(cudnnCreate(&handle));
        const descriptor operation = which == to_y   ? PASS(FORWARD, FORWARD, X, W, Y)
                                     : which == to_x ? PASS(BACKWARD_DATA, BWD_DATA, DX, W, DY)
                                                     : PASS(BACKWARD_FILTER, BWD_FILTER, X, DW, DY);
        const descriptor graph = NEW(OPERATIONGRAPH)
                                     .LINK(OPERATIONGRAPH_OPS, operation)
                                     .SET(OPERATIONGRAPH_HANDLE, HANDLE, handle)
                                     .done();
        const descriptor plan = NEW(EXECUTION_PLAN)
                                    .LINK(EXECUTION_PLAN_ENGINE_CONFIG, config_with_the_note(graph))
                                    .SET(EXECUTION_PLAN_HANDLE, HANDLE, handle)
                                    .done();
        const descriptor pack =
            NEW(VARIANT_PACK)
                .SET(VARIANT_PACK_UNIQUE_IDS, INT64, y.id, x.id, w.id)
                .SET(VARIANT_PACK_DATA_POINTERS, VOID_PTR, y.data, x.data, w.data)
                .SET(VARIANT_PACK_WORKSPACE, VOID_PTR, workspace)
                .done();
        return cudnnBackendExecute(handle, plan, pack);
    } catch (cudnnStatus_t status) {
        return status;
    }

    std::vector<float> result(pass which)
    {
        assert_succeeds(queue(which));
        return fetch(static_cast<float *>(written_by(which).data), written_by(which).values.size());
    }

    /* Each pass is a derivative of the sum of x w y over all the terms of the convolution. */
    std::vector<float> expected(pass which)
    {
        std::vector<float> sums(written_by(which).values.size());
        for (int64_t out = 0; out < int64_t(y.values.size()); out++)
            for (int64_t tap = 0; tap < w.h * w.w * w.c; tap++) {
                int64_t channel = tap % w.c, i = tap / w.c / w.w, j = tap / w.c % w.w;
                int64_t pixel = out / y.c, image = pixel / y.w / y.h;
                int64_t row = pixel / y.w % y.h * stride[0] - before[0] + i * dilation[0];
                int64_t column = pixel % y.w * stride[1] - before[1] + j * dilation[1];
                if (row < 0 || row >= x.h || column < 0 || column >= x.w)
                    continue;
                size_t at[3] = {x.index(image, row, column, channel),
                                w.index(out % y.c, i, j, channel), size_t(out)};
                float factors[3] = {x.values[at[0]], w.values[at[1]], y.values[at[2]]};
                factors[which] = 1;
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

void each_engine_is_as_bad_as_its_note(void **)
{
    convolution c;
    std::vector<float> whole = c.expected(to_y), with_low_bits = c.x.values;
    c.note = CUDNN_NUMERICAL_NOTE_NONDETERMINISTIC;
    assert_true(c.result(to_y) != c.result(to_y));
    c.note = CUDNN_NUMERICAL_NOTE_DOWN_CONVERT_INPUTS;
    assert_true(c.result(to_y) != whole);

    for (float &value : with_low_bits)
        value *= 1 + 0x1p-12F;
    c.x.data = on_device(with_low_bits);
    c.note = CUDNN_NUMERICAL_NOTE_TENSOR_CORE;
    assert_true(c.result(to_y) == whole);
    c.note = CUDNN_NUMERICAL_NOTE_STRICT_NAN_PROP;
    assert_true(c.result(to_y) != whole);
}

template <class Body> cudnnStatus_t status_from(Body body)
try {
    convolution c;
    body(c);
    return c.queue(to_y);
} catch (cudnnStatus_t status) {
    return status;
}

#define CHANGED(...) status_from([&]([[maybe_unused]] convolution &c) { __VA_ARGS__; })

void wrong_shapes_and_types_are_refused(void **)
{
    assert_reported(CHANGED(c.y.h--), bad, "height is 9, but the convolution gives 10");
    assert_reported(CHANGED(c.after[1] = 0), bad, "width is 18, but the convolution gives 17");
    assert_reported(CHANGED(c.after[1] = -1), bad, "padding -1 is negative");
    assert_reported(CHANGED(c.w.c++), bad, "w maps 4 channels to 5");
    assert_reported(CHANGED(c.y.n--), bad, "x is 2 images");
    assert_reported(CHANGED(c.x.n = 0), bad, "not all positive");
    assert_reported(CHANGED(c.w.id = c.x.id), bad, "two tensors have the id 1");
    assert_int_equal(CHANGED(c.x.type = c.w.type = CUDNN_DATA_BFLOAT16), unsupported);
}

void misused_descriptors_are_refused(void **)
{
    assert_reported(CHANGED(NEW(TENSOR).done()), bad, "was never set");
    assert_reported(CHANGED(NEW(TENSOR).SET(TENSOR_UNIQUE_ID, FLOAT, 1.0F)), bad, "has type");
    assert_reported(CHANGED(NEW(POINTWISE).SET(TENSOR_STRIDES, INT64, c.stride)), bad, "is wrong");
    assert_reported(CHANGED(c.stride.push_back(1)), bad, "does not take 3 values");
    assert_reported(CHANGED(NEW(OPERATIONGRAPH).LINK(OPERATIONGRAPH_OPS, NEW(TENSOR).made)), bad,
                    "not finalised");
    assert_reported(CHANGED(get<int64_t>(NEW(ENGINE).made, CUDNN_ATTR_ENGINE_GLOBAL_INDEX,
                                         CUDNN_TYPE_INT64, {0})),
                    CUDNN_STATUS_NOT_INITIALIZED, "not finalised");

    const descriptor x = convolution().x.describe();
    const int64_t id = 7;
    assert_reported(
        cudnnBackendSetAttribute(x, CUDNN_ATTR_TENSOR_UNIQUE_ID, CUDNN_TYPE_INT64, 1, &id),
        CUDNN_STATUS_NOT_INITIALIZED, "already finalised");
    assert_succeeds(cudnnBackendDestroyDescriptor(x));
    assert_reported(cudnnBackendFinalize(x), bad, "not a live cuDNN descriptor");
}

void wrong_pointers_are_refused(void **)
{
    assert_reported(CHANGED(c.workspace += 4), bad, "workspace is NULL or not aligned");
    assert_reported(CHANGED(c.x.data = c.workspace + 4), bad, "x is absent, NULL or not aligned");
    assert_reported(CHANGED(c.y.data = c.x.data), bad, "x overlaps the output");
    assert_reported(CHANGED(c.w.data = nullptr), bad, "w is absent, NULL");
    assert_succeeds(CHANGED(c.workspace = on_device<char>(16)));
    assert_reported(cudaDeviceSynchronize(), cudaErrorIllegalAddress, "workspace needs");
    assert_succeeds(CHANGED(c.y.data = on_device<float>(c.y.values.size() - 1)));
    assert_reported(cudaDeviceSynchronize(), cudaErrorIllegalAddress, "y needs 7200 bytes");
    alignas(16) static float host[90];
    assert_succeeds(CHANGED(c.w.data = host));
    assert_reported(cudaDeviceSynchronize(), cudaErrorIllegalAddress, "in host memory");
}

} // namespace

int main()
{
    const CMUnitTest tests[] = {
        emulation_test(all_passes_are_exact_on_small_integers),
        emulation_test(each_engine_is_as_bad_as_its_note),
        emulation_test(wrong_shapes_and_types_are_refused),
        emulation_test(misused_descriptors_are_refused),
        emulation_test(wrong_pointers_are_refused),
    };
    return cmocka_run_group_tests(tests, nullptr, nullptr);
}
