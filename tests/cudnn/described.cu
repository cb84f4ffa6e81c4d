#include <algorithm>
#include <string>
#include <utility>
#include <vector>

#include "kernels/cuda/cudnn_graph.cuh"
#include "tests/cudnn/described.h"

namespace
{

struct counts {
    int plans, fused, tensor_cores, reference;
};

struct gpu {
    const char *name;
    int version, multiprocessors, shared_bytes, blocks, threads, l2_bytes, khz, memory_khz,
        bus_bits;
    cudnnBackendDescriptor_t described = nullptr;
    counts of[3] = {}; /* f32, TF32, bf16 */
};

gpu gpus[] = {
    {"NVIDIA A100", 800, 108, 166912, 32, 2048, 40 << 20, 1410000, 1593000, 5120},
    {"NVIDIA RTX 6000 Ada Generation", 890, 142, 101376, 24, 1536, 96 << 20, 2505000, 10001000,
     384},
    {"NVIDIA H100 80GB HBM3", 900, 132, 232448, 32, 2048, 50 << 20, 1980000, 2619000, 5120},
};

ua_error error;
ua_cudnn_api *api;
std::vector<ua_conv_problem> noted, planned;

/* NVIDIA does not document these keys. cuDNN's log names any that it misses. */
std::string json_of(const gpu &g)
{
    char text[1024];
    snprintf(text, sizeof text,
             R"({"deviceName": "%s", "deviceVer": %d, "multiProcessorCount": %d,
                 "maxSharedMemoryPerBlockOptin": %d, "maxCtasPerSM": %d, "maxThreadsPerSM": %d,
                 "l2CacheSize": %d, "smClockRateKHz": %d, "memClockRateKHz": %d,
                 "memoryBusWidth": %d, "warpSize": 32,
                 "maxThreadsPerBlock": 1024, "maxBlockSize": [1024, 1024, 64],
                 "maxGridSize": [2147483647, 65535, 65535], "regsPerBlock": 65536,
                 "maxRegistersPerSM": 65536, "maxSharedMemoryPerBlock": 49152,
                 "reservedSharedMemoryPerBlock": 1024, "totalGlobalMem": 40000000000,
                 "supportCoopLaunch": 1, "isTccDriver": 0, "pciDeviceId": 0, "cudaDeviceId": 0,
                 "driverVer": %d})",
             g.name, g.version, g.multiprocessors, g.shared_bytes, g.blocks, g.threads, g.l2_bytes,
             g.khz, g.memory_khz, g.bus_bits, CUDART_VERSION);
    return text;
}

bool describe([[maybe_unused]] gpu *g)
{
#if CUDNN_VERSION >= 90800
    const std::string json = json_of(*g);
    return !api->cudnnBackendCreateDescriptor(CUDNN_BACKEND_DEVICEPROP_DESCRIPTOR, &g->described) &&
           !api->cudnnBackendSetAttribute(g->described, CUDNN_ATTR_DEVICEPROP_JSON_REPRESENTATION,
                                          CUDNN_TYPE_CHAR, int64_t(json.size()) + 1,
                                          json.c_str()) &&
           !api->cudnnBackendFinalize(g->described);
#else
    return false;
#endif
}

bool add_if_new(std::vector<ua_conv_problem> *list, const ua_conv_problem &problem)
{
    auto same = [&](const ua_conv_problem &p) { return memcmp(&p, &problem, sizeof p) == 0; };
    const bool is_new = std::none_of(list->begin(), list->end(), same);
    if (is_new)
        list->push_back(problem);
    return is_new;
}

/* Makes the first tensor of a graph f32. That is the result of a forward pass. */
bool awaits_type;
cudnnStatus_t set_with_f32_result(cudnnBackendDescriptor_t of, cudnnBackendAttributeName_t name,
                                  cudnnBackendAttributeType_t type, int64_t count,
                                  const void *values)
{
    static const cudnnDataType_t f32 = CUDNN_DATA_FLOAT;
    if (name == CUDNN_ATTR_TENSOR_DATA_TYPE && std::exchange(awaits_type, false))
        values = &f32;
    return api->cudnnBackendSetAttribute(of, name, type, count, values);
}

/* Before Hopper, cuDNN's one other deterministic engine for strict f32 refuses these. They are
 * tiny: the last layer of a network of grey images has a few hundred weights. */
bool may_be_slow(const gpu &g, const ua_conv_problem &p)
{
    return g.version < 900 && p.pass == UA_CONV_WEIGHTS_GRAD && p.type == UA_F32 && !p.tf32 &&
           (p.out_channels == 1 || p.in_height * p.in_width == 1);
}

bool plan(gpu *g, ua_conv_problem p, planted_fault fault)
{
    ua_cudnn_api on_gpu = *api;
    on_gpu.described_gpu = g->described;
    if (fault == WRONG_PADDING)
        p.pad_bottom += p.stride;
    if ((awaits_type = fault == F32_FROM_BF16))
        on_gpu.cudnnBackendSetAttribute = set_with_f32_result;

    ua_cudnn_choice choice = {};
    ua_cudnn_choose(on_gpu, p, &choice);
    const bool has_plan = choice.plan != nullptr, slow = has_plan && choice.engine == 0;
    if (!has_plan)
        printf("%s: %s %s: %s\n", g->name, fault ? "as it should, cuDNN refused" : "REFUSED",
               ua_name_of(p).text, api->cudnnGetErrorString(choice.refusal));
    if (has_plan && !fault) {
        counts &c = g->of[p.type == UA_BF16 ? 2 : p.tf32];
        c.plans++;
        c.fused += p.epilogue != p.BARE;
        c.tensor_cores += choice.tensor_cores;
        c.reference += slow;
        if (slow)
            printf("%s: only the reference engine takes %s\n", g->name, ua_name_of(p).text);
    }
    ua_cudnn_release(on_gpu, &choice);
    return has_plan && (!slow || may_be_slow(*g, p));
}

} // namespace

const char *described_open(void)
{
    const ua_library library = ua_library_open(UA_LIBRARY_CUDNN, &error);
    if (library.handle)
        api = new ua_cudnn_api{library};
    if (error.status != UA_OK)
        return error.message;
    /* Older ones may differ in the description's keys, and in their engines. */
    if (CUDNN_VERSION < 91900)
        return "cuDNN is older than 9.19";
    for (gpu &g : gpus)
        if (!describe(&g))
            return "cuDNN refused the description of a GPU";
    return nullptr;
}

void described_note(void *, const ua_conv_problem *problem)
{
    ua_conv_problem bare = *problem;
    bare.epilogue = bare.BARE;
    add_if_new(&noted, *problem);
    add_if_new(&noted, bare);
}

described_totals described_plan(planted_fault fault)
{
    described_totals totals = {int(noted.size()), 0};
    for (const ua_conv_problem &problem : noted)
        if (fault || add_if_new(&planned, problem))
            for (gpu &g : gpus)
                totals.refused += !plan(&g, problem, fault);
    noted.clear();
    return totals;
}

void described_close(void)
{
    static const char *const precisions[] = {"f32", "TF32", "bf16"};
    printf("%-37s %5s %5s %12s %16s\n", "", "plans", "fused", "tensor cores", "reference engine");
    for (gpu &g : gpus) {
        for (int i = 0; i < UA_COUNT(precisions); i++)
            printf("%-31s %-5s %5d %5d %12d %16d\n", g.name, precisions[i], g.of[i].plans,
                   g.of[i].fused, g.of[i].tensor_cores, g.of[i].reference);
        if (g.described)
            api->cudnnBackendDestroyDescriptor(g.described);
    }
    delete api;
}
