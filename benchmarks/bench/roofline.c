#include "benchmarks/bench/roofline.h"

#include <math.h>

/* docs/reports/roofline.md says where these come from. */
const ua_gpu_sheet ua_gpu_sheets[UA_GPU_SHEETS] = {
    {"RTX 6000 Ada", 89, 142, 960e9, {91.1e12, 1457e12 / 8, 1457e12 / 4}},
    {"H100 SXM", 90, 132, 3350e9, {67e12, 989e12 / 2, 1979e12 / 2}},
};

ua_cost ua_launch_cost(const ua_gpu_sheet *gpu, double bytes, double flops, ua_arithmetic_unit unit)
{
    const double seconds = fmax(bytes / gpu->bytes_per_second, flops / gpu->flops_per_second[unit]);
    return (ua_cost){1, bytes, flops, seconds};
}

void ua_cost_add(ua_cost *sum, ua_cost cost)
{
    sum->launches += cost.launches;
    sum->bytes += cost.bytes;
    sum->flops += cost.flops;
    sum->seconds += cost.seconds;
}
