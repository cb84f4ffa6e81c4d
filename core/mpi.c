#include "core/mpi.h"

#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>

#include "core/file.h"

enum { LONGEST_TEXT = 8192 }; /* MPICH's MPI_MAX_LIBRARY_VERSION_STRING, the largest such limit */

ua_status ua_mpi_check(const ua_mpi *mpi, int code, const char *call, ua_error *error)
{
    if (code == 0)
        return UA_OK;
    char text[LONGEST_TEXT] = "";
    int length;
    mpi->MPI_Error_string(code, text, &length);
    return ua_fail(error, UA_ERROR_DEVICE, "%s failed: %s", call, text);
}

#ifdef UA_WITH_MPI

_Static_assert(sizeof(ua_mpi_handle) == 8 && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__,
               "an int must be a handle's low half: build with MPI=0");

#ifndef UA_MPI_FOLDER /* that of the build's MPI_PACKAGE */
#define UA_MPI_FOLDER ""
#endif

/* The name of the first symbol that the library lacks is left in `missing`. */
static void *find(void *library, const char *name, const char **missing)
{
    void *symbol = dlsym(library, name);
    if (!symbol && !*missing)
        *missing = name;
    return symbol;
}

/* The constants are those of each family's mpi.h, where they are part of the binary interface. */
// NOLINTBEGIN(performance-no-int-to-ptr)
static ua_mpi open_mpi_constants(void *library, const char **missing)
{
#define ADDRESS(name) (ua_mpi_handle) find(library, "ompi_mpi_" name, missing)
    return (ua_mpi){.world = ADDRESS("comm_world"),
                    .byte = ADDRESS("byte"),
                    .f32 = ADDRESS("float"),
                    .i32 = ADDRESS("int32_t"),
                    .i64 = ADDRESS("int64_t"),
                    .max = ADDRESS("op_max"),
                    .sum = ADDRESS("op_sum"),
                    .errors_return = ADDRESS("errors_return"),
                    .info_null = ADDRESS("info_null"),
                    .in_place = (void *)1,
                    .status_ignore = NULL,
                    .any_source = -1,
                    .type_shared = 0,
                    .thread_funneled = 1};
}

static const ua_mpi mpich_constants = {.world = 0x44000000,
                                       .byte = 0x4c00010d,
                                       .f32 = 0x4c00040a,
                                       .i32 = 0x4c000439,
                                       .i64 = 0x4c00083a,
                                       .max = 0x58000001,
                                       .sum = 0x58000003,
                                       .errors_return = 0x54000001,
                                       .info_null = 0x1c000000,
                                       .in_place = (void *)-1,
                                       .status_ignore = (void *)1,
                                       .any_source = -2,
                                       .type_shared = 1,
                                       .thread_funneled = 1};
// NOLINTEND(performance-no-int-to-ptr)

static ua_status load_file(const char *file, ua_mpi *mpi, ua_error *error)
{
    void *library = dlopen(file, RTLD_NOW | RTLD_GLOBAL); /* Open MPI's plug-ins need its symbols */
    if (!library)
        return ua_fail(error, UA_ERROR_DEVICE, "%s", dlerror());
    const char *missing = NULL;
    if (dlsym(library, "ompi_mpi_comm_world"))
        *mpi = open_mpi_constants(library, &missing);
    else if (dlsym(library, "MPIR_Dup_fn")) /* which MPICH's mpi.h names */
        *mpi = mpich_constants;
    else
        return ua_fail(error, UA_ERROR_DEVICE, "%s is of neither Open MPI's family nor MPICH's",
                       file);
#define FIND(name, ...) *(void **)&mpi->name = find(library, #name, &missing);
    UA_MPI_CALLS(FIND, ua_mpi_handle)
    if (missing)
        return ua_fail(error, UA_ERROR_DEVICE, "%s lacks %s", file, missing);
    char text[LONGEST_TEXT] = "";
    int length;
    UA_TRY(UA_MPI(MPI_Get_library_version, text, &length));
    snprintf(mpi->version, sizeof mpi->version, "%.*s", (int)strcspn(text, ",\n"), text);
    return UA_OK;
}

/* Open MPI's mpirun starts only its own family. A launcher that speaks PMI, as MPICH's does, most
 * likely starts MPICH's. Slurm's PMIx serves either. */
static const char *const *library_names(void)
{
    static const char *const open_mpi[] = {"libmpi.so.40", NULL};
    static const char *const mpich[] = {"libmpi.so.12", "libmpich.so.12", "libmpi.so.40", NULL};
    static const char *const either[] = {"libmpi.so.40", "libmpi.so.12", "libmpich.so.12", NULL};
    if (getenv("OMPI_COMM_WORLD_SIZE"))
        return open_mpi;
    return getenv("PMI_RANK") || getenv("PMI_ID") ? mpich : either;
}

/* The lib/ beside the first mpiexec on PATH, since conda sets no path for the loader; else "". */
static ua_filename launchers_folder(void)
{
    ua_filename path;
    for (const char *at = getenv("PATH"); at && *at; at += *at == ':') {
        const int length = (int)strcspn(at, ":");
        snprintf(path.text, sizeof path.text, "%.*s/mpiexec", length, at);
        if (*at == '/' && ua_file_exists(path.text)) {
            snprintf(path.text, sizeof path.text, "%.*s/../lib", length, at);
            return path;
        }
        at += length;
    }
    return (ua_filename){0};
}

static ua_status search(ua_mpi *mpi, ua_error *error)
{
    const char *const *names = library_names();
    const ua_filename beside = launchers_folder();
    const char *const folders[] = {UA_MPI_FOLDER, beside.text};
    for (int i = 0; i < UA_COUNT(folders); i++)
        for (const char *const *name = names; *folders[i] && *name; name++) {
            ua_filename file;
            UA_TRY(ua_filename_join(&file, folders[i], *name, error));
            if (ua_file_exists(file.text))
                return load_file(file.text, mpi, error);
        }
    char causes[sizeof error->message] = "";
    for (const char *const *name = names; *name; name++) {
        ua_error cause = {0};
        if (load_file(*name, mpi, &cause) == UA_OK)
            return UA_OK;
        const size_t used = strlen(causes);
        snprintf(causes + used, sizeof causes - used, "%s%.200s", used ? "; " : "", cause.message);
    }
    return ua_fail(error, UA_ERROR_DEVICE, "%s", causes);
}

ua_status ua_mpi_load(const ua_mpi **mpi, ua_error *error)
{
    static ua_mpi loaded;
    const char *named = getenv("UAFLOW_MPI");
    *mpi = &loaded;
    if (*loaded.version)
        return UA_OK;
    return named && *named ? load_file(named, &loaded, error) : search(&loaded, error);
}

#else

ua_status ua_mpi_load(const ua_mpi **mpi, ua_error *error)
{
    *mpi = NULL;
    return ua_fail(error, UA_ERROR_DEVICE, "this uaflow was built without MPI");
}

#endif
