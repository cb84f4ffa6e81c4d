/* The Euler-Maruyama method. With w = 1 it is the sampler of SiT (Ma et al., 2024) and of REPA. */
#include "flow/solver.h"

const ua_solver ua_sde = {.stages = 1, .b = {1}, .stochastic = true};
