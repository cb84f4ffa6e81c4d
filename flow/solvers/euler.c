/* Euler's method, of order 1. */
#include "flow/solver.h"

const ua_solver ua_euler = {.stages = 1, .b = {1}};
