/* Finding NVIDIA's libraries: where the loader looks, and then where they were at build time. */
#include "kernels/cuda/library.cuh"

#include <dlfcn.h>
#include <limits.h>

#ifndef UA_CUDA_LIB
#define UA_CUDA_LIB ""
#endif

static const char *const files[] = {CUDART_VERSION < 13000 ? "libcublasLt.so.12"
                                                           : "libcublasLt.so.13",
                                    "libcudnn.so.9", "libnccl.so.2"};
static const char *const purposes[] = {"GEMMs", "convolutions", "several ranks"};

void *ua_library::find(const char *name) const
{
    void *function = dlsym(handle, name);
    if (!function && error->status == UA_OK)
        ua_fail(error, UA_ERROR_DEVICE, "%s has no %s: is it too old?", file, name);
    return function;
}

ua_library ua_library_open(ua_library_name name, ua_error *error)
{
    ua_library library = {dlopen(files[name], RTLD_NOW), files[name], 0, error};
    if (library.handle)
        return library;
    char reason[256], path[PATH_MAX];
    snprintf(reason, sizeof reason, "%s", dlerror());
    snprintf(path, sizeof path, "%s/%s", UA_CUDA_LIB, library.file);
    if (!(library.handle = dlopen(path, RTLD_NOW)) && error->status == UA_OK)
        ua_fail(error, UA_ERROR_DEVICE,
                "%s on a GPU need %s, which did not load (%s): install it, add its folder "
                "to LD_LIBRARY_PATH, or use --device cpu",
                purposes[name], library.file, reason);
    return library;
}
