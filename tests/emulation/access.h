/* Checks each load and store of a kernel: its bounds, and that it is no race. Races in global
 * memory are slow to find, and are sought only under ua_emulation.reversed. */
#ifndef UA_TESTS_EMULATION_ACCESS_H
#define UA_TESTS_EMULATION_ACCESS_H

#include "core/base.h"

namespace emulation
{

/* All earlier launches come before what this one does. */
void begin_grid_accesses();

/* Poisons shared memory for the block that is about to run. */
void begin_block_accesses();

/* What the block, or one warp, has done so far comes before all that it does from now on. */
void order_block_accesses();
void order_warp_accesses(int warp);

enum class access { read, write };

/* For instructions that take an address in one state space.
 * `code` is the place in the kernel, for the report. */
void check_shared(const void *address, size_t bytes, access kind, const void *code);
void check_global(const void *address, size_t bytes, access kind, const void *code);

} // namespace emulation

#endif
