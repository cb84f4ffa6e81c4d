/* What device.c asks of each back end. */
#ifndef UA_KERNELS_BACK_ENDS_H
#define UA_KERNELS_BACK_ENDS_H

#include "kernels/comm/collective.h"

ua_status ua_cpu_create(const ua_device_options *options, ua_device **device, ua_error *error);
void ua_cpu_describe(char *text, size_t size);
/* Built when UA_WITH_MPI is defined. */
ua_status ua_mpi_create(ua_device *device, const ua_ranks *ranks, ua_collective **collective,
                        ua_error *error);

/* Built when UA_WITH_CUDA is defined. ua_cuda_count is 0 without a driver or a GPU. */
int ua_cuda_count(void);
ua_driver_state ua_cuda_driver_state(void);
ua_status ua_cuda_create(const ua_device_options *options, ua_device **device, ua_error *error);
void ua_cuda_describe(char *text, size_t size);
ua_status ua_nccl_create(ua_device *device, const ua_ranks *ranks, ua_collective **collective,
                         ua_error *error);
void ua_nccl_describe(char *text, size_t size);

#endif
