#include "flow/path.h"

UA_DEFINE_REGISTRY(UA_PATHS, ua_path, ua_paths, ua_path_names);

/* By bisection, so that a path need not bring its inverse. */
double ua_path_time_of(const ua_path *path, double noise_level)
{
    double early = 0, late = 1;
    for (int i = 0; i < 64; i++) {
        const double t = (early + late) / 2;
        const ua_path_point at = path->at(t);
        *(at.beta > noise_level * at.alpha ? &early : &late) = t;
    }
    return late;
}

ua_path_coefficients ua_path_coefficients_at(const ua_path *path, double t)
{
    const ua_path_point at = path->at(t);
    return (ua_path_coefficients){(float)at.alpha, (float)at.beta, (float)at.d_alpha,
                                  (float)at.d_beta};
}
