#include "tests/emulation/cudnn_graph.h"

#include <set>

using namespace emulation;
using namespace emulation::cudnn;

tensor cudnn::read_tensor(const descriptor &of)
{
    REQUIRE(of.type == CUDNN_BACKEND_TENSOR_DESCRIPTOR, bad, "an operand is not a tensor");
    const std::vector<int64_t> size = of.list<int64_t>(CUDNN_ATTR_TENSOR_DIMENSIONS);
    const tensor t = {of.one<int64_t>(CUDNN_ATTR_TENSOR_UNIQUE_ID),
                      of.one<int64_t>(CUDNN_ATTR_TENSOR_BYTE_ALIGNMENT),
                      size[0],
                      size[1],
                      size[2],
                      size[3],
                      of.one<cudnnDataType_t>(CUDNN_ATTR_TENSOR_DATA_TYPE),
                      of.one<char>(CUDNN_ATTR_TENSOR_IS_VIRTUAL) != 0};
    REQUIRE(t.n > 0 && t.c > 0 && t.h > 0 && t.w > 0, bad,
            "the sizes %ld, %ld, %ld, %ld are not all positive", t.n, t.c, t.h, t.w);
    REQUIRE(t.type == CUDNN_DATA_FLOAT || t.type == CUDNN_DATA_BFLOAT16, unsupported,
            "type %d is not emulated", t.type);
    REQUIRE(t.alignment > 0 && t.alignment % (t.type == CUDNN_DATA_FLOAT ? 4 : 2) == 0, bad,
            "an alignment of %ld bytes does not suit the type", t.alignment);
    const std::vector<int64_t> nhwc = {t.h * t.w * t.c, 1, t.w * t.c, t.c};
    REQUIRE(of.list<int64_t>(CUDNN_ATTR_TENSOR_STRIDES) == nhwc, unsupported,
            "only packed NHWC strides are emulated");
    return t;
}

void cudnn::check_window(const descriptor &of)
{
    REQUIRE(of.type == CUDNN_BACKEND_CONVOLUTION_DESCRIPTOR, bad, "that is no convolution");
    REQUIRE(of.one<int64_t>(CUDNN_ATTR_CONVOLUTION_SPATIAL_DIMS) == 2 &&
                of.one<int>(CUDNN_ATTR_CONVOLUTION_CONV_MODE) == CUDNN_CROSS_CORRELATION &&
                of.one<int>(CUDNN_ATTR_CONVOLUTION_COMP_TYPE) == CUDNN_DATA_FLOAT,
            unsupported, "only a 2-D cross-correlation with f32 sums is emulated");
    for (attribute name :
         {CUDNN_ATTR_CONVOLUTION_PRE_PADDINGS, CUDNN_ATTR_CONVOLUTION_POST_PADDINGS})
        for (int64_t pad : of.list<int64_t>(name))
            REQUIRE(pad >= 0, bad, "the padding %ld is negative", pad);
    for (attribute name : {CUDNN_ATTR_CONVOLUTION_FILTER_STRIDES, CUDNN_ATTR_CONVOLUTION_DILATIONS})
        for (int64_t step : of.list<int64_t>(name))
            REQUIRE(step > 0, bad, "a stride or a dilation is not positive");
}

static convolution_axis read_axis(const descriptor &window, size_t i, int64_t in, int64_t out,
                                  int64_t kernel)
{
    auto at = [&](attribute name) { return window.list<int64_t>(name)[i]; };
    const convolution_axis axis = {in,
                                   out,
                                   kernel,
                                   at(CUDNN_ATTR_CONVOLUTION_PRE_PADDINGS),
                                   at(CUDNN_ATTR_CONVOLUTION_FILTER_STRIDES),
                                   at(CUDNN_ATTR_CONVOLUTION_DILATIONS)};
    const int64_t padded = axis.pad + in + at(CUDNN_ATTR_CONVOLUTION_POST_PADDINGS);
    const int64_t slack = padded - ((kernel - 1) * axis.dilation + 1);
    const int64_t implied = slack < 0 ? 0 : 1 + slack / axis.stride;
    REQUIRE(out == implied, bad, "y's %s is %ld, but the convolution gives %ld",
            i ? "width" : "height", out, implied);
    return axis;
}

#define NAMES(prefix, x, w, y)                                                                     \
    {                                                                                              \
        prefix##_ALPHA, prefix##_BETA, prefix##_CONV_DESC, prefix##_##x, prefix##_##w,             \
            prefix##_##y                                                                           \
    }

graph cudnn::read_convolution(const descriptor &operation)
{
    static const struct {
        attribute alpha, beta, window, x, w, y;
    } of_pass[] = {NAMES(CUDNN_ATTR_OPERATION_CONVOLUTION_BWD_DATA, DX, W, DY),
                   NAMES(CUDNN_ATTR_OPERATION_CONVOLUTION_BWD_FILTER, X, DW, DY),
                   NAMES(CUDNN_ATTR_OPERATION_CONVOLUTION_FORWARD, X, W, Y)};
    int pass = 0;
    while (pass < 3 && !operation.values.count(of_pass[pass].window))
        pass++;
    REQUIRE(pass < 3, unsupported, "only a graph that starts with a convolution is emulated");
    const auto &names = of_pass[pass];
    REQUIRE(operation.one<float>(names.alpha) == 1 && operation.one<float>(names.beta) == 0,
            unsupported, "only alpha = 1 and beta = 0 are emulated");
    const tensor x = read_tensor(operation.linked(names.x));
    const tensor w = read_tensor(operation.linked(names.w));
    const tensor y = read_tensor(operation.linked(names.y));
    REQUIRE(x.n == y.n && x.c == w.c && y.c == w.n, bad,
            "x is %ld images of %ld channels and y %ld of %ld, but w maps %ld channels to %ld", x.n,
            x.c, y.n, y.c, w.c, w.n);
    const descriptor &window = operation.linked(names.window);
    check_window(window);
    return {{convolution_pass(pass),
             x.n,
             x.c,
             y.c,
             {read_axis(window, 0, x.h, y.h, w.h), read_axis(window, 1, x.w, y.w, w.w)}},
            {x, w, y},
            true};
}

/* The sum takes the place of y. The last one must add a bias, and any other a residual. */
static void read_sum(const descriptor &sum, bool is_last, graph *g)
{
    REQUIRE(sum.type == CUDNN_BACKEND_OPERATION_POINTWISE_DESCRIPTOR, unsupported,
            "only pointwise operations are emulated after a convolution");
    const descriptor &how = sum.linked(CUDNN_ATTR_OPERATION_POINTWISE_PW_DESCRIPTOR);
    REQUIRE(how.one<int>(CUDNN_ATTR_POINTWISE_MODE, -1) == CUDNN_POINTWISE_ADD &&
                how.one<int>(CUDNN_ATTR_POINTWISE_MATH_PREC) == CUDNN_DATA_FLOAT,
            unsupported, "only addition in f32 is emulated");
    const tensor x = read_tensor(sum.linked(CUDNN_ATTR_OPERATION_POINTWISE_XDESC));
    const tensor b = read_tensor(sum.linked(CUDNN_ATTR_OPERATION_POINTWISE_BDESC));
    const tensor y = read_tensor(sum.linked(CUDNN_ATTR_OPERATION_POINTWISE_YDESC));
    REQUIRE(x.id == g->operands[2].id, bad, "a sum does not read the result before it");
    auto like_x = [&](const tensor &t) {
        return t.n == x.n && t.c == x.c && t.h == x.h && t.w == x.w;
    };
    const bool is_bias = b.c == x.c && b.count() == b.c;
    REQUIRE(like_x(y) && (like_x(b) || is_bias), bad, "the shapes of a sum do not agree");
    g->has_engines &= x.is_virtual && (is_last ? is_bias : like_x(b));
    g->operands[2] = y;
    g->operands.insert(g->operands.begin() + 3, b);
}

graph cudnn::read_graph(const descriptor &of)
{
    const std::vector<void *> operations = of.list<void *>(CUDNN_ATTR_OPERATIONGRAPH_OPS);
    graph g = read_convolution(descriptors[operations[0]]);
    g.has_engines = operations.size() <= (g.problem.pass == convolution_pass::forward ? 3 : 1);
    std::multiset<int64_t> ids;
    for (size_t i = 1; i < operations.size(); i++) {
        ids.insert(g.operands[2].id);
        read_sum(descriptors[operations[i]], i + 1 == operations.size(), &g);
    }
    for (const tensor &t : g.operands) {
        REQUIRE(!t.is_virtual, bad, "tensor %ld is virtual, but is an input or the result", t.id);
        g.has_engines &= t.type == g.operands[0].type;
        ids.insert(t.id);
    }
    for (int64_t id : ids)
        REQUIRE(ids.count(id) == 1, bad, "two tensors have the id %ld", id);
    return g;
}
