/* Finding NVIDIA's libraries, wherever a cluster has them. The first copy that fits is taken, from:
 *
 *     1. the library's own variable, such as CUDNN_HOME, and then CUDA_HOME
 *     2. the loader's path
 *     3. CONDA_PREFIX
 *     4. pip's wheels, in each Python that the environment names
 *     5. where it was when uaflow was built, and the usual prefixes */
#include "kernels/cuda/library.cuh"

#include <dlfcn.h>
#include <glob.h>
#include <limits.h>
#include <link.h>
#include <stdlib.h>
#include <sys/stat.h>

#include <utility>

extern "C" {
#include "core/isolate.h"
}

#ifndef UA_BUILD_PREFIXES
#define UA_BUILD_PREFIXES ""
#endif

constexpr int CUDA_MAJOR = CUDART_VERSION / 1000, OLDEST_NCCL = 21400;
constexpr double SECONDS_TO_LOAD = 120; /* from a slow network file system */

struct library_kind {
    const char *stem;
    int major;
    const char *home, *wheel, *purpose;
};

static const library_kind kinds[] = {
    {"cublasLt", CUDA_MAJOR, "CUDA_HOME", "cublas", "GEMMs"},
    {"cudnn", 9, "CUDNN_HOME", "cudnn", "convolutions"},
    {"nccl", 2, "NCCL_HOME", "nccl", "several ranks"},
};

struct copy_facts {
    int version, cuda_major; /* 0 if unknown */
    char obstacle[400];      /* empty if the copy fits */
};

struct search {
    ua_library_name name;
    char soname[32];
    void *handle;
    copy_facts found;
    char passed_over[640]; /* the obstacles of the copies that did not fit */
    uint64_t tried[16];    /* by device and inode, since many paths may lead to one file */
};

template <class Function> static Function *symbol(void *handle, const char *name)
{
    return handle ? reinterpret_cast<Function *>(dlsym(handle, name)) : nullptr;
}

static const char *file_of(void *handle)
{
    link_map *map = nullptr;
    return dlinfo(handle, RTLD_DI_LINKMAP, &map) == 0 && *map->l_name ? map->l_name
                                                                      : "this program";
}

static void *open_driver()
{
    return dlopen("libcuda.so.1", RTLD_LAZY);
}

/* A number from one of the driver's functions, or -1. All but the version fail before cuInit. */
static int ask_driver(const char *name)
{
    int answer = -1;
    auto *ask = symbol<int(int *)>(open_driver(), name);
    return ask && ask(&answer) == 0 ? answer : -1;
}

ua_driver_state ua_cuda_driver_state(void)
{
    if (!open_driver())
        return UA_DRIVER_ABSENT;
    return ask_driver("cuDeviceGetCount") < 0 ? UA_DRIVER_IDLE : UA_DRIVER_STARTED;
}

/* NCCL has no call for this. Its file holds its version as text: "2.28.9+cuda13.0". */
static int cuda_major_in(const char *path)
{
    FILE *file = strchr(path, '/') ? fopen(path, "rb") : nullptr;
    if (!file)
        return 0;
    int major = 0;
    for (int c = 0; major == 0 && c != EOF;)
        if ((c = getc_unlocked(file)) == '+' && fscanf(file, "cuda%2d.", &major) != 1)
            major = 0;
    fclose(file);
    return major;
}

/* cuBLASLt's name says which CUDA it is for. cuDNN's does not, and it aborts when it misses that
 * CUDA's cuBLASLt. NCCL brings its own runtime, and needs only a driver that is new enough. */
static copy_facts inspect(ua_library_name name, void *handle)
{
    copy_facts facts = {0, CUDA_MAJOR, ""};
    if (name == UA_LIBRARY_NCCL) {
        if (auto *version = symbol<int(int *)>(handle, "ncclGetVersion"))
            version(&facts.version);
        facts.cuda_major = cuda_major_in(file_of(handle));
    } else if (auto *version = symbol<size_t()>(
                   handle, name == UA_LIBRARY_CUDNN ? "cudnnGetVersion" : "cublasLtGetVersion")) {
        facts.version = int(version());
    }
    if (auto *runtime =
            symbol<size_t()>(name == UA_LIBRARY_CUDNN ? handle : nullptr, "cudnnGetCudartVersion"))
        facts.cuda_major = int(runtime() / 1000);

    const bool other_cuda =
        name == UA_LIBRARY_NCCL
            ? facts.cuda_major > ua_imax(CUDA_MAJOR, ask_driver("cuDriverGetVersion") / 1000)
            : facts.cuda_major != CUDA_MAJOR;
    if (facts.version < (name == UA_LIBRARY_NCCL ? OLDEST_NCCL : 1))
        snprintf(facts.obstacle, sizeof facts.obstacle, "%s is too old", file_of(handle));
    else if (other_cuda)
        snprintf(facts.obstacle, sizeof facts.obstacle, "%s is for CUDA %d", file_of(handle),
                 facts.cuda_major);
    return facts;
}

/* Calls visit(path) for each match of a pattern with braces, below a folder that is no pattern. */
template <class Visit> static void each_match(const char *folder, const char *pattern, Visit visit)
{
    char escaped[2 * PATH_MAX + 512], *end = escaped;
    for (const char *at = folder; *at && at < folder + PATH_MAX; *end++ = *at++)
        if (strchr("*?[]{},\\", *at))
            *end++ = '\\';
    snprintf(end, 512, "/%s", pattern);
    glob_t matches = {};
    if (glob(escaped, GLOB_BRACE, nullptr, &matches) == 0)
        for (size_t i = 0; i < matches.gl_pathc; i++)
            visit(matches.gl_pathv[i]);
    globfree(&matches);
}

/* cuDNN opens its parts by name, and could get another copy's from LD_LIBRARY_PATH. A part that is
 * loaded already wins, so its own are loaded first, in the order in which they need each other. */
static void load_parts_of_cudnn(void *handle)
{
    char folder[PATH_MAX];
    snprintf(folder, sizeof folder, "%s", file_of(handle));
    if (char *slash = strrchr(folder, '/')) {
        *slash = '\0';
        each_match(folder, "libcudnn_{graph,ops,cnn,heuristic,engines_*,ext}.so.9",
                   [](const char *part) { dlopen(part, RTLD_LAZY); });
    }
}

static void *load(ua_library_name name, const char *path, copy_facts *facts)
{
    void *handle = dlopen(path, RTLD_NOW);
    if (!handle) {
        const char *reason = dlerror();
        const bool absent = !strchr(path, '/') && ua_starts_with(reason, path);
        snprintf(facts->obstacle, sizeof facts->obstacle, "%s", absent ? "" : reason);
        return nullptr;
    }
    if (name == UA_LIBRARY_CUDNN)
        load_parts_of_cudnn(handle);
    *facts = inspect(name, handle);
    return *facts->obstacle ? nullptr : handle;
}

/* cuDNN's parts cannot be unloaded, and would serve the next copy too. So a child tries it first.
 */
static bool cudnn_fits(const char *path, copy_facts *facts)
{
    ua_isolated_work *probe = [](const void *file, void *result) {
        load(UA_LIBRARY_CUDNN, static_cast<const char *>(file), static_cast<copy_facts *>(result));
    };
    ua_error failure;
    if (ua_isolate(probe, path, facts, sizeof *facts, SECONDS_TO_LOAD, &failure) != UA_OK)
        snprintf(facts->obstacle, sizeof facts->obstacle, "%.300s did not load: %.64s", path,
                 failure.message);
    return facts->version > 0 && !*facts->obstacle;
}

static bool is_new(search *s, const char *path)
{
    struct stat file;
    if (!strchr(path, '/') || stat(path, &file) != 0)
        return true;
    const uint64_t identity = uint64_t(file.st_dev) << 40 ^ file.st_ino;
    for (uint64_t &tried : s->tried)
        if (tried == 0 || tried == identity)
            return std::exchange(tried, identity) == 0;
    return true;
}

static void pass_over(search *s)
{
    const size_t used = strlen(s->passed_over);
    if (!strstr(s->passed_over, s->found.obstacle) &&
        used + strlen(s->found.obstacle) + 2 < sizeof s->passed_over)
        strcat(strcat(s->passed_over, used > 0 ? "; " : ""), s->found.obstacle);
}

static void try_file(search *s, const char *path)
{
    if (s->handle || !is_new(s, path))
        return;
    s->found = {};
    if (s->name != UA_LIBRARY_CUDNN || cudnn_fits(path, &s->found))
        s->handle = load(s->name, path, &s->found);
    pass_over(s);
}

/* `folders` are separated by colons, and may be NULL. */
static void try_below(search *s, const char *folders, const char *pattern)
{
    char folder[PATH_MAX], file[256];
    snprintf(file, sizeof file, "%s%s", pattern, s->soname);
    for (const char *at = folders; at && *at && !s->handle; at += *at == ':') {
        const int length = int(strcspn(at, ":"));
        snprintf(folder, sizeof folder, "%.*s", length, at);
        if (length > 0)
            each_match(folder, file, [s](const char *path) { try_file(s, path); });
        at += length;
    }
}

/* Wheels for CUDA 12 have a folder each. From 13 on, the toolkit's share one. */
static void try_wheels(search *s, const char *folders, const char *to_packages)
{
    char pattern[160];
    snprintf(pattern, sizeof pattern, "%snvidia/{cu%d,%s}/lib/", to_packages, CUDA_MAJOR,
             kinds[s->name].wheel);
    try_below(s, folders, pattern);
}

#define IN_PREFIX "{lib64,lib,lib/*-linux-gnu,targets/*/lib}/"
#define TO_PACKAGES "lib{,64}/python3*/{site,dist}-packages/"

static search find_library(ua_library_name name)
{
    search s = {name, "", nullptr, {}, "", {}};
    snprintf(s.soname, sizeof s.soname, "lib%s.so.%d", kinds[name].stem, kinds[name].major);
    /* A process has one copy: ours from before, or that of the program that calls us. */
    if (void *loaded = dlopen(s.soname, RTLD_NOW | RTLD_NOLOAD)) {
        s.found = inspect(name, loaded);
        s.handle = *s.found.obstacle ? nullptr : loaded;
        pass_over(&s);
        if (s.handle || name == UA_LIBRARY_CUDNN)
            return s;
    }
    try_below(&s, getenv(kinds[name].home), IN_PREFIX);
    try_below(&s, getenv("CUDA_HOME"), IN_PREFIX);
    try_below(&s, getenv("LD_LIBRARY_PATH"), ""); /* the loader would stop at the first copy */
    try_file(&s, s.soname);
    try_below(&s, getenv("CONDA_PREFIX"), IN_PREFIX);
    try_wheels(&s, getenv("PYTHONPATH"), "");
    try_wheels(&s, getenv("VIRTUAL_ENV"), TO_PACKAGES);
    try_wheels(&s, getenv("CONDA_PREFIX"), TO_PACKAGES);
    try_wheels(&s, getenv("HOME"), ".local/" TO_PACKAGES);
    try_wheels(&s, getenv("PATH"), "../" TO_PACKAGES);
    try_below(&s, UA_BUILD_PREFIXES ":/usr/local/cuda:/usr/local:/usr", IN_PREFIX);
    return s;
}

void *ua_library::find(const char *name) const
{
    void *function = dlsym(handle, name);
    if (!function && error->status == UA_OK)
        ua_error_set(error, UA_ERROR_DEVICE, "%s has no %s: install a newer one", file, name);
    return function;
}

ua_library ua_library_open(ua_library_name name, ua_error *error)
{
    const search s = find_library(name);
    const library_kind &kind = kinds[name];
    if (s.handle)
        return {s.handle, file_of(s.handle), s.found.version, error};
    char suffix[16] = ""; /* the toolkit's wheels dropped it with CUDA 13 */
    if (name != UA_LIBRARY_CUBLAS || CUDA_MAJOR < 13)
        snprintf(suffix, sizeof suffix, "-cu%d", CUDA_MAJOR);
    else
        snprintf(suffix, sizeof suffix, "==%d.*", CUDA_MAJOR);
    if (error->status == UA_OK)
        ua_error_set(error, UA_ERROR_DEVICE,
                     "%s on a GPU need %s for CUDA %d, but %s: set %s, or run pip install "
                     "'nvidia-%s%s'",
                     kind.purpose, s.soname, CUDA_MAJOR,
                     *s.passed_over ? s.passed_over : "none was found", kind.home, kind.wheel,
                     suffix);
    return {nullptr, kind.stem, 0, error};
}

void ua_library_describe(ua_library_name name, char *text, size_t size)
{
    const search s = find_library(name);
    const int version = s.found.version;
    char copy[PATH_MAX + 64];
    if (s.handle)
        snprintf(copy, sizeof copy, "%d.%d.%d, %s", version / 10000, version / 100 % 100,
                 version % 100, file_of(s.handle));
    else
        snprintf(copy, sizeof copy, "no %s for CUDA %d was found", s.soname, CUDA_MAJOR);
    snprintf(text, size, "%s%s%s", copy, *s.passed_over ? "; passed over: " : "", s.passed_over);
}

/* The file's real name has the driver's own version: libcuda.so.580.65.06. */
void ua_driver_describe(char *text, size_t size)
{
    char real[PATH_MAX];
    void *driver = open_driver();
    const int version = int(ua_imax(ask_driver("cuDriverGetVersion"), 0));
    if (driver)
        snprintf(text, size, "for CUDA %d.%d, %s", version / 1000, version % 1000 / 10,
                 realpath(file_of(driver), real) ? real : file_of(driver));
    else
        snprintf(text, size, "none was found");
}
