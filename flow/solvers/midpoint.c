/* The explicit midpoint method, of order 2. */
#include "flow/solver.h"

const ua_solver ua_midpoint = {.stages = 2, .a = {{0}, {0.5}}, .b = {0, 1}, .c = {0, 0.5}};
