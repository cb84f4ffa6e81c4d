/* libFuzzer's own limits are on the clock, and so depend on the machine's load. These are on CPU
 * time: an input that takes too much is a finding, and `ulimit -S -t` ends a run in good order. */
#include "tests/fuzz/harness.h"

#include <ftw.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/time.h>
#include <unistd.h>
#include <zip.h>
#include <zlib.h>

#include "core/file.h"

enum { SECONDS_AN_INPUT = 30 };

#define PART_END "\n==\n"

ua_error error;
static ua_arena arena;
static const char *folder;

void fail_at(const char *file, int line, const char *what)
{
    fprintf(stderr, "%s:%d: %s does not hold. The last error: %s\n", file, line, what,
            error.message);
    abort();
}

bool accepted(ua_status status)
{
    require(status == UA_OK || (status == UA_ERROR_INPUT && *error.message));
    return status == UA_OK;
}

span take_part(span *rest)
{
    const char *end = memmem(rest->bytes, rest->size, PART_END, strlen(PART_END));
    const span part = {rest->bytes, end ? (size_t)(end - rest->bytes) : rest->size};
    const size_t taken = part.size + (end ? strlen(PART_END) : 0);
    *rest = (span){rest->bytes + taken, rest->size - taken};
    return part;
}

void *allocate(int64_t count, size_t item_bytes)
{
    void *block = ua_arena_alloc(&arena, count, item_bytes);
    require(block);
    return block;
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *place)
{
    (void)status, (void)kind;
    return place->level > 0 ? remove(path) : 0;
}

void remove_files(void)
{
    require(nftw(folder, remove_entry, 8, FTW_DEPTH | FTW_PHYS) == 0);
}

const char *path_of(const char *name)
{
    const char *path = ua_arena_printf(&arena, "%s/%s", folder, name);
    require(path);
    return path;
}

const char *file_of(const char *name, span contents)
{
    const char *path = path_of(name), *slash = strrchr(name, '/');
    if (slash && !ua_file_exists(path))
        require(accepted(ua_folder_create(
            path_of(ua_arena_printf(&arena, "%.*s", (int)(slash - name), name)), &error)));
    FILE *file = fopen(path, "wbe");
    require(file);
    require(fwrite(contents.bytes, 1, contents.size, file) == contents.size && fclose(file) == 0);
    return path;
}

const char *zip_of(const char *name, const char *const *names, const span *entries, int count,
                   bool deflated)
{
    const char *path = path_of(name);
    zip_t *zip = zip_open(path, ZIP_CREATE | ZIP_TRUNCATE, NULL);
    require(zip);
    for (int i = 0; i < count; i++) {
        zip_source_t *source = zip_source_buffer(zip, entries[i].bytes, entries[i].size, 0);
        require(zip_file_add(zip, names[i], source, 0) == i);
        zip_set_file_compression(zip, (zip_uint64_t)i, deflated ? ZIP_CM_DEFLATE : ZIP_CM_STORE, 1);
    }
    require(zip_close(zip) == 0);
    return path;
}

span gzip_of(span plain)
{
    enum { SMALL_GZIP_WINDOW = 16 + 9 };
    z_stream z = {.next_in = (Bytef *)plain.bytes, .avail_in = (uInt)plain.size};
    require(deflateInit2(&z, 1, Z_DEFLATED, SMALL_GZIP_WINDOW, 1, Z_DEFAULT_STRATEGY) == Z_OK);
    z.avail_out = (uInt)deflateBound(&z, plain.size);
    const char *packed = (char *)(z.next_out = allocate(z.avail_out, 1));
    require(deflate(&z, Z_FINISH) == Z_STREAM_END && deflateEnd(&z) == Z_OK);
    return (span){packed, z.total_out};
}

static void on_limit(int signal)
{
    static const char message[] = "An input took too much CPU time.\n";
    if (signal == SIGXCPU) {
        raise(SIGUSR1); /* libFuzzer then stops after this input */
        return;
    }
    (void)!write(STDERR_FILENO, message, sizeof message - 1);
    abort();
}

int LLVMFuzzerInitialize(int *count, char ***arguments);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerInitialize(int *count, char ***arguments)
{
    (void)count, (void)arguments;
    static ua_filename own;
    require(accepted(ua_filename_join(&own, ua_scratch_folder(), "uaflow-fuzz-XXXXXX", &error)));
    folder = mkdtemp(own.text);
    require(folder);
    const struct sigaction action = {.sa_handler = on_limit, .sa_flags = SA_RESTART};
    require(sigaction(SIGXCPU, &action, NULL) == 0 && sigaction(SIGPROF, &action, NULL) == 0);
    return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size == 0)
        return 0;
    setitimer(ITIMER_PROF, &(struct itimerval){.it_value.tv_sec = SECONDS_AN_INPUT}, NULL);
    *error.message = '\0';
    fuzz(data[0], (span){(const char *)data + 1, size - 1});
    ua_arena_release(&arena);
    return 0;
}
