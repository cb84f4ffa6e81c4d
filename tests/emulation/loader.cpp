/* The linker sends dlopen here, so that the back end finds the mocks where it looks for NVIDIA's
 * libraries. The mocks are in the program, which exports them. */
#include <dlfcn.h>

#include <cstring>
#include <string>

#include "tests/emulation/runtime.h"

extern "C" void *__real_dlopen(const char *file, int flags);

/* A handle to the program itself needs no mock of dlsym or dlclose. */
extern "C" void *__wrap_dlopen(const char *file, int flags)
{
    if (file && strcmp(file, "libcuda.so.1") == 0)
        return emulation::lacks("driver") ? nullptr : __real_dlopen(nullptr, flags);
    for (std::string library : {"cublasLt", "cudnn", "nccl"})
        if (file && strstr(file, ("lib" + library + ".so").c_str()) && !emulation::lacks("mocks"))
            return emulation::lacks(library.c_str())
                       ? __real_dlopen(("/emulated/" + std::string(file)).c_str(), flags)
                       : __real_dlopen(nullptr, flags & ~RTLD_NOLOAD);
    return __real_dlopen(file, flags);
}
