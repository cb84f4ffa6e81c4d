/* The classical Runge-Kutta method, of order 4. */
#include "flow/solver.h"

const ua_solver ua_rk4 = {
    .stages = 4,
    .a = {{0}, {0.5}, {0, 0.5}, {0, 0, 1}},
    .b = {1.0 / 6, 1.0 / 3, 1.0 / 3, 1.0 / 6},
    .c = {0, 0.5, 0.5, 1},
};
