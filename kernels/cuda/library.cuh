/* What NVIDIA's libraries have in common here. They are opened at run time, so that the program
 * starts on a machine without them, and what they plan is kept until the device closes. */
#ifndef UA_KERNELS_CUDA_LIBRARY_CUH
#define UA_KERNELS_CUDA_LIBRARY_CUH

#include <stdio.h>

#include <type_traits>

#include "kernels/cuda/runtime.cuh"

enum ua_library_name { UA_LIBRARY_CUBLAS, UA_LIBRARY_CUDNN, UA_LIBRARY_NCCL };

struct ua_library {
    void *handle; /* never closed: these libraries do not expect to be unloaded */
    const char *file;
    int version;     /* as the library counts it: 91900 for cuDNN 9.19.0 */
    ua_error *error; /* it must outlive the imports */

    /* NULL if the library lacks the function, which is then recorded in `error`. */
    void *find(const char *name) const;
};

/* Opens the first copy that fits this build; library.cu has the order of the search. It needs no
 * GPU. Without a handle, `error` has the cause and the remedy, unless it held a failure already.
 * Pass &cuda->device.error to fail the device, or a zeroed error to carry on without. */
ua_library ua_library_open(ua_library_name name, ua_error *error);

/* One line each, with the version and the file. */
void ua_library_describe(ua_library_name name, char *text, size_t size);
void ua_driver_describe(char *text, size_t size);

/* Declares a function of the library as a member, after a ua_library called `library`. */
#define UA_IMPORT(name) decltype(&::name) name = decltype(&::name)(library.find(#name))

/* Plans form a list through `next`. It is searched only while a step is not yet a graph. */
template <class Plan, class Problem> static Plan *ua_find_plan(Plan *plan, const Problem &problem)
{
    static_assert(std::has_unique_object_representations_v<Problem>, "it is compared as bytes");
    while (plan && memcmp(&plan->problem, &problem, sizeof problem) != 0)
        plan = plan->next;
    return plan;
}

#endif
