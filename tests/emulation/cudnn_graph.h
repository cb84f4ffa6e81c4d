/* The operation graphs that cuDNN's mock can run: a two-dimensional cross-correlation of NHWC
 * tensors, all f32 or all bf16 and summed in f32. The forward pass may go on to add a bias, or a
 * residual and then a bias. Those are the patterns of the real library's precompiled engines. */
#ifndef UA_TESTS_EMULATION_CUDNN_GRAPH_H
#define UA_TESTS_EMULATION_CUDNN_GRAPH_H

#include "tests/emulation/convolution.h"
#include "tests/emulation/cudnn_descriptors.h"

namespace emulation::cudnn
{

/* A filter's n is its number of output channels. */
struct tensor {
    int64_t id, alignment, n, c, h, w;
    cudnnDataType_t type;
    bool is_virtual;

    int64_t count() const
    {
        return n * c * h * w;
    }
};

struct graph {
    convolution problem;
    std::vector<tensor> operands; /* x, w, y, and then the bias and the residual if it has them */
    bool has_engines;             /* false for a valid graph of another pattern */
};

/* Each takes a complete descriptor, and refuses one that is invalid. */
tensor read_tensor(const descriptor &of);
void check_window(const descriptor &of);
graph read_convolution(const descriptor &operation);
graph read_graph(const descriptor &of);

} // namespace emulation::cudnn

#endif
