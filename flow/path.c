#include "flow/path.h"

UA_DEFINE_REGISTRY(UA_PATHS, ua_path, ua_paths, ua_path_names);

/* By bisection, so that a path need not bring its inverse. */
double ua_path_time_of(const ua_path *path, const ua_beta_schedule *betas, double signal,
                       double noise)
{
    if (signal <= 0 || noise <= 0)
        return signal > 0;
    if (path->time_of)
        return path->time_of(betas, signal, noise);
    double early = 0, late = 1;
    for (int i = 0; i < 64; i++) {
        const double time = (early + late) / 2;
        const ua_path_point at = path->at(betas, time);
        *(at.beta * signal > at.alpha * noise ? &early : &late) = time;
    }
    return late;
}
