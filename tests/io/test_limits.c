/* Small files that ask for much (docs/data.md). Each is read in a process with little memory and
 * CPU time, and must be refused for its own fault, not for want of either. */
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>
#include <zip.h>

#include "data/robot/episodes.h"
#include "io/arrays/arrays.h"
#include "io/csv/table.h"
#include "io/image.h"
#include "io/torch/file.h"
#include "tests/data/stores.h"
#include "tests/io/mutations.h"
#include "tests/support/command.h"

enum { SPARE_BYTES = 128 << 20, CPU_SECONDS = SANITIZED ? 30 : 5 };

#define BYTES(literal) ((contents){(uint8_t *)(literal), sizeof(literal) - 1})

/* The process ends after it, so a reader frees nothing. */
typedef ua_status reader(const char *path, ua_error *error);

static void impose_caps(void)
{
    char sizes[64];
    FILE *file = fopen("/proc/self/statm", "re");
    if (!file || !fgets(sizes, sizeof sizes, file))
        _exit(1);
    fclose(file);
    const long pages = strtol(sizes, NULL, 10);
    const rlim_t bytes = (rlim_t)(pages * sysconf(_SC_PAGESIZE) + SPARE_BYTES);
    if (setrlimit(RLIMIT_CPU, &(struct rlimit){CPU_SECONDS, CPU_SECONDS}) != 0 ||
        (!SANITIZED && setrlimit(RLIMIT_AS, &(struct rlimit){bytes, bytes}) != 0))
        _exit(1);
}

static void check_capped(reader *read_file, const char *path, const char *words)
{
    ua_error *shared =
        mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    require(shared != MAP_FAILED, "no memory to share");
    const pid_t child = fork();
    if (child == 0) {
        impose_caps();
        _exit(read_file(path, shared) == UA_ERROR_INPUT ? 0 : 1);
    }
    int status;
    require(child > 0 && waitpid(child, &status, 0) == child, "cannot run a process");
    require(status == 0 && strstr(shared->message, words), "expected \"%s\"; status %d and: %s",
            words, status, shared->message);
    munmap(shared, sizeof *shared);
}

static contents repeated(contents start, contents step, int64_t times, contents end)
{
    const size_t size = start.size + step.size * (size_t)times + end.size;
    uint8_t *bytes = scratch((int64_t)size, 1), *next = mempcpy(bytes, start.bytes, start.size);
    for (int64_t i = 0; i < times; i++)
        next = mempcpy(next, step.bytes, step.size);
    memcpy(next, end.bytes, end.size);
    return (contents){bytes, size};
}

static contents text(const char *words)
{
    return (contents){(uint8_t *)words, strlen(words)};
}

static const char *saved(contents c)
{
    return scratch_file("hostile", c.bytes, c.size);
}

/* `start`, then zeros that take no space on disk. */
static const char *padded(contents start, off_t size)
{
    const char *path = saved(start);
    assert_int_equal(truncate(path, size), 0);
    return path;
}

/* A zip of one entry, whose headers then claim another size and method. */
static const char *zipped(const char *name, contents entry, uint32_t size, uint16_t method)
{
    const char *path = scratch_path("hostile.zip");
    zip_t *zip = zip_open(path, ZIP_CREATE | ZIP_TRUNCATE, NULL);
    zip_file_add(zip, name, zip_source_buffer(zip, entry.bytes, entry.size, 0), 0);
    zip_set_file_compression(zip, 0, ZIP_CM_STORE, 0);
    assert_int_equal(zip_close(zip), 0);
    const contents whole = contents_of(path);
    uint8_t *headers[] = {whole.bytes + 8, place_of(whole, "PK\1\2", 4) + 10};
    for (int i = 0; i < UA_COUNT(headers); i++) {
        memcpy(headers[i], &method, sizeof method);
        memcpy(headers[i] + 14, &size, sizeof size);
    }
    return saved(whole);
}

static ua_status read_config(const char *path, ua_error *error)
{
    return ua_settings_read_yaml(&(ua_settings){0}, path, error);
}

static void configs_cannot_multiply_or_nest(void **state)
{
    (void)state;
    const char *laughs = "a0: &a0 [1, 1, 1]\n";
    for (int i = 1; i < 30; i++)
        laughs = text_of("%sa%d: &a%d [*a%d, *a%d]\n", laughs, i, i, i - 1, i - 1);
    check_capped(read_config, saved(text(laughs)), "a list holds plain values");
    check_capped(read_config, saved(repeated(text("a: "), text("["), 1000000, text(""))),
                 "a list holds plain values");
    check_capped(read_config, saved(repeated(text(""), text("{a: "), 250000, text(""))),
                 "more than 16 deep");
    check_capped(read_config,
                 saved(repeated(text("a: 1\n...\n"), text("%TAG !a! b\n"), 9, text(""))),
                 "line 3: a config takes no %TAG");
    check_capped(read_config, padded(text(""), 1 << 30), "the limit is 1.0 MiB");
}

static ua_status read_arrays(const char *path, ua_error *error)
{
    ua_arrays *file;
    UA_TRY(ua_arrays_open(path, &file, error));
    return ua_arrays_describe(file, "x", &(ua_array_info){0}, error);
}

static contents npy_of(const char *shape)
{
    return repeated(BYTES("\x93NUMPY\1\0\x76\0"),
                    text(text_of("%-118s", text_of("{'descr': '|u1', 'fortran_order': False, "
                                                   "'shape': (%s)}",
                                                   shape))),
                    1, text(""));
}

static void arrays_cannot_claim_what_they_lack(void **state)
{
    (void)state;
    check_capped(read_arrays, saved(npy_of("1000000, 1000000")), "cut short");
    check_capped(read_arrays, saved(npy_of("4294967296, 4294967296")), "at most 2^48");
    check_capped(read_arrays, padded(BYTES("\x93NUMPY\2\0\0\0\0\x20"), 1 << 30), "longer than 64");
    static const uint16_t methods[] = {ZIP_CM_STORE, ZIP_CM_DEFLATE, ZIP_CM_BZIP2};
    for (int i = 0; i < UA_COUNT(methods); i++)
        check_capped(read_arrays, zipped("x.npy", npy_of("1000000000,"), 1000000128, methods[i]),
                     "cannot be true");

    check_capped(read_arrays, saved(BYTES("\0\0\x08\1\xFF\xFF\xFF\xFF")), "cut short");
    check_capped(read_arrays, saved(BYTES("\0\0\x0E\1\xFF\xFF\xFF\xFF")), "IDX's limit");
    check_capped(read_arrays, saved(BYTES("\0\0\x08\3\0\0\0\0\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF")),
                 "IDX's limit");

    /* 64 keys that are one text of 5 MiB. */
    const contents key =
        repeated(BYTES("\x80\x02X\0\0\x50\0"), text("long"), 5 << 18, text("q\1}("));
    check_capped(read_arrays, saved(repeated(key, text("h\1N"), 64, text("u."))),
                 "256.0 MiB in all");
    check_capped(read_arrays, saved(BYTES("\x80\x02Nr\0\0\x10\0.")), "the memo passes");
    check_capped(read_arrays, padded(BYTES("\x80\x02\x42\0\0\0\x20"), 1 << 30), "limit of 256 MiB");
}

/* A double array `x` of these axes, whose name claims so many bytes. */
static contents mat_of(uint32_t rows, uint32_t cols, uint32_t name_bytes)
{
    const uint32_t words[] = {14,   64, 6,          8,   6, 0, 5, 8, rows,
                              cols, 1,  name_bytes, 'x', 0, 9, 8, 0, 0};
    return repeated(text(text_of("%-124s", "MATLAB 5.0 MAT-file")), BYTES("\0\1IM"), 1,
                    (contents){(uint8_t *)words, sizeof words});
}

static void mat_files_cannot_claim_what_they_lack(void **state)
{
    (void)state;
    ua_error error;
    ua_arrays *file;
    assert_ok(ua_arrays_open(saved(mat_of(1, 1, 1)), &file, &error));
    ua_arrays_close(file);
    check_capped(read_arrays, saved(mat_of(1, 1, 3U << 30)), "damaged");
    check_capped(read_arrays, saved(mat_of(20000, 20000, 1)), "damaged");
    check_capped(read_arrays, saved(mat_of(1U << 30, 1U << 30, 1)), "up to 4 GiB");
}

static ua_status read_weights(const char *path, ua_error *error)
{
    ua_torch_file *file;
    return ua_torch_open(path, &file, error);
}

static void weights_cannot_multiply_or_nest(void **state)
{
    (void)state;
    const contents laughs = repeated(text("\x80\x02N"), text("2\x86"), 60, text("."));
    check_capped(read_weights, zipped("a/data.pkl", laughs, (uint32_t)laughs.size, ZIP_CM_STORE),
                 "2,000,000 values");
    check_capped(read_weights, zipped("a/data.pkl", laughs, 60 << 20, ZIP_CM_DEFLATE), "data.pkl");
    check_capped(read_weights, saved(repeated(text("\x80\x02N"), text("\x85"), 1900000, text("."))),
                 "not a PyTorch");
    check_capped(read_weights, padded(BYTES("\0\0\0\x20\0\0\0\0{"), 1 << 30), "limit of 8.0 MiB");
    check_capped(read_weights,
                 saved(repeated(BYTES("\0\0\x10\0\0\0\0\0{\"a\":"), text("["), 1 << 20, text(""))),
                 "maximum parsing depth");
}

static ua_status read_table(const char *path, ua_error *error)
{
    static ua_table table;
    return ua_table_read(path, UA_DECIMAL_AUTO, &(ua_arena){0}, &table, error);
}

static void tables_have_limits_on_cells_and_names(void **state)
{
    (void)state;
    check_capped(read_table, padded(text(""), 1 << 30), "the limit is 512.0 MiB");
    check_capped(read_table, saved(repeated(text(""), text("1;"), 2000, text(""))), "1024 columns");
    check_capped(read_table, saved(repeated(text(""), text("a"), 1001, text(",b\n1.5,2\n"))),
                 "line 1: a name may have at most 1000 bytes");
    const contents commas = repeated(text(""), text(","), 1 << 16, text(""));
    check_capped(read_table, saved(repeated(text("sep=,\n"), commas, 1 << 10, text(""))),
                 "67,108,864 cells");
}

static ua_status read_episodes(const char *path, ua_error *error)
{
    return ua_episodes_read(path, 0, &(ua_arena){0}, &(ua_episodes){0}, error);
}

static void stores_cannot_claim_what_they_lack(void **state)
{
    (void)state;
    store_array("store", "meta/episode_ends", UA_SHAPE(1), (const float[]){1 << 23});
    describe_array("store/data/state", UA_SHAPE(1 << 23, 4096), UA_SHAPE(1, 1), PLAIN_FLOATS);
    check_capped(read_episodes, scratch_path("store"), "limit of 2^30 values");

    describe_array("store/meta/episode_ends", UA_SHAPE(1), UA_SHAPE(1 << 28),
                   "\"dtype\": \"<f4\", \"order\": \"C\", \"compressor\": {\"id\": \"zlib\"}");
    check_capped(read_episodes, scratch_path("store"), "does not hold a chunk");
}

static ua_status read_image(const char *path, ua_error *error)
{
    return ua_image_read(path, &(ua_arena){0}, &(ua_bitmap){0}, error);
}

static void images_cannot_claim_what_they_lack(void **state)
{
    (void)state;
    const contents jpeg = contents_of("tests/io/files/images/progressive.JPG");
    uint8_t *sides = place_of(jpeg, "\xFF\xC2", 2) + 5;
    memset(sides, 0x3F, 4);
    check_capped(read_image, saved(jpeg), "too small for 16191 x 16191 pixels");
    memset(sides, 0x7F, 4);
    check_capped(read_image, saved(jpeg), "limit of 2^28 pixels");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(configs_cannot_multiply_or_nest),
        cmocka_unit_test(arrays_cannot_claim_what_they_lack),
        cmocka_unit_test(mat_files_cannot_claim_what_they_lack),
        cmocka_unit_test(weights_cannot_multiply_or_nest),
        cmocka_unit_test(tables_have_limits_on_cells_and_names),
        cmocka_unit_test(stores_cannot_claim_what_they_lack),
        cmocka_unit_test(images_cannot_claim_what_they_lack),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
