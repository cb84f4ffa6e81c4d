/* Heun's method, the explicit trapezoidal rule, of order 2. */
#include "flow/solver.h"

const ua_solver ua_heun = {.stages = 2, .a = {{0}, {1}}, .b = {0.5, 0.5}, .c = {0, 1}};
