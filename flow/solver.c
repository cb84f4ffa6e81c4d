#include "flow/solver.h"

UA_DEFINE_REGISTRY(UA_SOLVERS, ua_solver, ua_solvers, ua_solver_names);

double ua_stage_time(const ua_solver *solver, int stage, double t, double next_t)
{
    return (1 - solver->c[stage]) * t + solver->c[stage] * next_t;
}
