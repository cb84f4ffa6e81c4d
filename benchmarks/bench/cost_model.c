#include "benchmarks/bench/cost_model.h"

#include <math.h>

/* docs/reports/roofline.md says where these come from. */
const ua_gpu_sheet ua_gpu_sheets[UA_GPU_SHEETS] = {
    {"RTX 6000 Ada", 89, 142, 960e9, {91.1e12, 1457e12 / 8, 1457e12 / 8 / 3, 1457e12 / 4}},
    {"H100 SXM", 90, 132, 3350e9, {67e12, 989e12 / 2, 989e12 / 2 / 3, 1979e12 / 2}},
};

/* These are keys of the JSON that `uaflow bench plan` prints. */
const char *const ua_launch_kind_names[UA_LAUNCH_KINDS] = {
    "products",    "convolutions", "epilogue passes", "bias gradients", "attention",
    "layer norms", "group norms",  "pointwise",       "sums",           "layout",
    "method",      "optimiser",    "weight casts",    "copies",
};

static void add(ua_cost *sum, ua_launch_cost launch, double seconds)
{
    sum->launches++;
    sum->bytes += (double)launch.bytes;
    sum->flops += launch.flops;
    sum->seconds += seconds;
}

void ua_count_launch(ua_launch_counts *counts, const ua_gpu_sheet *gpu, ua_launch_cost launch)
{
    const double seconds = fmax((double)launch.bytes / gpu->bytes_per_second,
                                launch.flops / gpu->flops_per_second[launch.unit]);
    add(&counts->of[launch.kind], launch, seconds);
    add(&counts->total, launch, seconds);
}
