/* The descriptors of cuDNN's mock: what may be set, what must be, and when it may be read. */
#ifndef UA_TESTS_EMULATION_CUDNN_DESCRIPTORS_H
#define UA_TESTS_EMULATION_CUDNN_DESCRIPTORS_H

#include <cudnn.h>

#include <cstring>
#include <vector>

#include "tests/emulation/runtime.h"

namespace emulation::cudnn
{

constexpr cudnnStatus_t bad = CUDNN_STATUS_BAD_PARAM, unsupported = CUDNN_STATUS_NOT_SUPPORTED;

using attribute = cudnnBackendAttributeName_t;

struct descriptor {
    cudnnBackendDescriptorType_t type;
    bool finalised = false;
    std::map<attribute, std::vector<char>> values;

    /* Only in a config that a heuristic has filled, and in its engine. */
    const void *graph = nullptr;
    int engine = -1;

    template <class T> std::vector<T> list(attribute name) const
    {
        const auto found = values.find(name);
        std::vector<T> items(found == values.end() ? 0 : found->second.size() / sizeof(T));
        if (!items.empty())
            memcpy(items.data(), found->second.data(), found->second.size());
        return items;
    }

    template <class T> T one(attribute name, T otherwise = {}) const
    {
        const std::vector<T> items = list<T>(name);
        return items.empty() ? otherwise : items[0];
    }

    /* Refuses one that has been destroyed since it was set. */
    const descriptor &linked(attribute name) const;

    void set(attribute name, cudnnBackendAttributeType_t given, int64_t count, const void *items);
    void require_complete() const;
};

extern handles<descriptor, bad> descriptors;

/* Refuses a descriptor that is of another type, or is not finalised. */
const descriptor &finalised(const void *handle, cudnnBackendDescriptorType_t type);

} // namespace emulation::cudnn

#endif
