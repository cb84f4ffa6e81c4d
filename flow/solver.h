/* Explicit Runge-Kutta ODE solvers, as Butcher tableaux. A step of length dt from (x, t) is
 *
 *     k[i] = u(x + dt sum_j a[i][j] k[j], t + c[i] dt),    x <- x + dt sum_i b[i] k[i] */
#ifndef UA_FLOW_SOLVER_H
#define UA_FLOW_SOLVER_H

#include "core/registry.h"

enum { UA_MAX_STAGES = 6 };

typedef struct {
    int stages; /* network calls in a step */
    double a[UA_MAX_STAGES][UA_MAX_STAGES], b[UA_MAX_STAGES], c[UA_MAX_STAGES];
} ua_solver;

#define UA_SOLVERS(X)                                                                              \
    X(UA_SOLVER_HEUN, "heun", ua_heun)                                                             \
    X(UA_SOLVER_EULER, "euler", ua_euler)                                                          \
    X(UA_SOLVER_MIDPOINT, "midpoint", ua_midpoint)                                                 \
    X(UA_SOLVER_RK4, "rk4", ua_rk4)
UA_DECLARE_REGISTRY(UA_SOLVERS, ua_solver_kind, ua_solver, ua_solvers, ua_solver_names);

/* The time of a stage, in the step from t to next_t. It is exact at both ends. */
double ua_stage_time(const ua_solver *solver, int stage, double t, double next_t);

#endif
