#include "eval/metrics/result.h"

const char *const ua_metric_names[] = {"frechet", "precision", "recall", "same_class", "coverage"};

const char *ua_frechet_name(const ua_eval_result *result)
{
    return result->is_fid ? "FID" : "Fréchet distance";
}
