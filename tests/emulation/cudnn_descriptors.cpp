#include "tests/emulation/cudnn_descriptors.h"

using namespace emulation::cudnn;

namespace
{

struct rule {
    cudnnBackendDescriptorType_t owner;
    attribute name;
    cudnnBackendAttributeType_t type;
    size_t bytes;
    int64_t most; /* values; fewer are allowed only where it is MANY */
    bool required;
};

constexpr int64_t MANY = 16;

#define RULE(owner, name, type, c_type, most, required)                                            \
    {                                                                                              \
        CUDNN_BACKEND_##owner##_DESCRIPTOR, CUDNN_ATTR_##name, CUDNN_TYPE_##type, sizeof(c_type),  \
            most, required                                                                         \
    }
#define INTEGERS(owner, name, count) RULE(owner, name, INT64, int64_t, count, true)
#define CHOICE(owner, name, type) RULE(owner, name, type, int, 1, true)
#define LINK(owner, name) RULE(owner, name, BACKEND_DESCRIPTOR, void *, 1, true)
#define PASS(owner, prefix, x, w, y)                                                               \
    RULE(owner, prefix##_ALPHA, FLOAT, float, 1, true),                                            \
        RULE(owner, prefix##_BETA, FLOAT, float, 1, true), LINK(owner, prefix##_CONV_DESC),        \
        LINK(owner, prefix##_##x), LINK(owner, prefix##_##w), LINK(owner, prefix##_##y)

const rule rules[] = {
    INTEGERS(TENSOR, TENSOR_UNIQUE_ID, 1),
    CHOICE(TENSOR, TENSOR_DATA_TYPE, DATA_TYPE),
    INTEGERS(TENSOR, TENSOR_DIMENSIONS, 4),
    INTEGERS(TENSOR, TENSOR_STRIDES, 4),
    INTEGERS(TENSOR, TENSOR_BYTE_ALIGNMENT, 1),
    RULE(TENSOR, TENSOR_IS_VIRTUAL, BOOLEAN, bool, 1, false),
    CHOICE(CONVOLUTION, CONVOLUTION_COMP_TYPE, DATA_TYPE),
    CHOICE(CONVOLUTION, CONVOLUTION_CONV_MODE, CONVOLUTION_MODE),
    INTEGERS(CONVOLUTION, CONVOLUTION_SPATIAL_DIMS, 1),
    INTEGERS(CONVOLUTION, CONVOLUTION_DILATIONS, 2),
    INTEGERS(CONVOLUTION, CONVOLUTION_FILTER_STRIDES, 2),
    INTEGERS(CONVOLUTION, CONVOLUTION_PRE_PADDINGS, 2),
    INTEGERS(CONVOLUTION, CONVOLUTION_POST_PADDINGS, 2),
    PASS(OPERATION_CONVOLUTION_FORWARD, OPERATION_CONVOLUTION_FORWARD, X, W, Y),
    PASS(OPERATION_CONVOLUTION_BACKWARD_DATA, OPERATION_CONVOLUTION_BWD_DATA, DX, W, DY),
    PASS(OPERATION_CONVOLUTION_BACKWARD_FILTER, OPERATION_CONVOLUTION_BWD_FILTER, X, DW, DY),
    CHOICE(POINTWISE, POINTWISE_MODE, POINTWISE_MODE),
    CHOICE(POINTWISE, POINTWISE_MATH_PREC, DATA_TYPE),
    LINK(OPERATION_POINTWISE, OPERATION_POINTWISE_PW_DESCRIPTOR),
    LINK(OPERATION_POINTWISE, OPERATION_POINTWISE_XDESC),
    LINK(OPERATION_POINTWISE, OPERATION_POINTWISE_BDESC),
    LINK(OPERATION_POINTWISE, OPERATION_POINTWISE_YDESC),
    RULE(OPERATIONGRAPH, OPERATIONGRAPH_OPS, BACKEND_DESCRIPTOR, void *, MANY, true),
    RULE(OPERATIONGRAPH, OPERATIONGRAPH_HANDLE, HANDLE, void *, 1, true),
    LINK(ENGINEHEUR, ENGINEHEUR_OPERATION_GRAPH),
    CHOICE(ENGINEHEUR, ENGINEHEUR_MODE, HEUR_MODE),
    LINK(EXECUTION_PLAN, EXECUTION_PLAN_ENGINE_CONFIG),
    RULE(EXECUTION_PLAN, EXECUTION_PLAN_HANDLE, HANDLE, void *, 1, true),
    INTEGERS(VARIANT_PACK, VARIANT_PACK_UNIQUE_IDS, MANY),
    RULE(VARIANT_PACK, VARIANT_PACK_DATA_POINTERS, VOID_PTR, void *, MANY, true),
    RULE(VARIANT_PACK, VARIANT_PACK_WORKSPACE, VOID_PTR, void *, 1, true),
};

} // namespace

emulation::handles<descriptor, bad> emulation::cudnn::descriptors("cuDNN descriptor");

const descriptor &emulation::cudnn::finalised(const void *handle, cudnnBackendDescriptorType_t type)
{
    const descriptor &found = descriptors[handle];
    REQUIRE(found.type == type, bad, "a descriptor has type %d, not %d", found.type, type);
    REQUIRE(found.finalised, bad, "a descriptor of type %d is not finalised", type);
    return found;
}

const descriptor &descriptor::linked(attribute name) const
{
    return descriptors[one<void *>(name)];
}

void descriptor::set(attribute name, cudnnBackendAttributeType_t given, int64_t count,
                     const void *items)
{
    REQUIRE(!finalised, CUDNN_STATUS_NOT_INITIALIZED, "the descriptor is already finalised");
    const rule *found = nullptr;
    for (const rule &each : rules)
        found = each.owner == type && each.name == name ? &each : found;
    REQUIRE(found, bad, "attribute %d of descriptor type %d is wrong or not emulated", name, type);
    REQUIRE(given == found->type, bad, "attribute %d has type %d, not %d", name, found->type,
            given);
    REQUIRE(items && (found->most == MANY ? count > 0 && count <= MANY : count == found->most), bad,
            "attribute %d does not take %ld values", name, count);
    for (int64_t i = 0; given == CUDNN_TYPE_BACKEND_DESCRIPTOR && i < count; i++)
        REQUIRE(descriptors[static_cast<void *const *>(items)[i]].finalised, bad,
                "attribute %d is a descriptor that is not finalised", name);
    const char *bytes = static_cast<const char *>(items);
    values[name].assign(bytes, bytes + size_t(count) * found->bytes);
}

void descriptor::require_complete() const
{
    for (const rule &each : rules)
        REQUIRE(each.owner != type || !each.required || values.count(each.name), bad,
                "attribute %d was never set", each.name);
}
