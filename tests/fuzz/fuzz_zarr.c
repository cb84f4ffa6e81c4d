/* zarr stores of episodes. Each array takes two parts: its .zarray, and what every chunk holds.
 * From the mode ZIP_ITSELF on, the input is a zip; below it, ZIPPED has the parts zipped. */
#include <blosc.h>
#include <string.h>

#include "data/robot/demos.h"
#include "io/zarr.h"
#include "tests/fuzz/harness.h"

enum { AS_IT_IS, ENCODED, MODES };
enum { ZIPPED = 64, DEFLATED = 32, TOP_FOLDER = 16, ZIP_ITSELF = 240 };
enum { MOST_CHUNKS = 8, MOST_ROWS = 4, SIDE = 2, MOST_FILES = 1 + 4 * (1 + MOST_CHUNKS) };

/* The files that were written, under a top folder. */
#define TOP "top/"
static struct {
    const char *names[MOST_FILES];
    span contents[MOST_FILES];
    int count;
} files;

static void add_file(const char *name, span contents)
{
    char *whole = allocate((int64_t)(sizeof TOP + strlen(name)), 1);
    sprintf(whole, TOP "%s", name);
    files.names[files.count] = whole;
    files.contents[files.count++] = contents;
    file_of(name, contents);
}

static const char *zip_files(int mode)
{
    for (int i = 0; !(mode & TOP_FOLDER) && i < files.count; i++)
        files.names[i] += strlen(TOP);
    return zip_of("store.zip", files.names, files.contents, files.count, mode & DEFLATED);
}

/* Repeated to fill a chunk, and compressed as the metadata says. */
static span encode(const ua_zarr *array, span pattern)
{
    const size_t size = (size_t)(ua_shape_count(array->chunk) * array->type.bytes);
    char *plain = allocate((int64_t)size, 1);
    for (size_t i = 0; i < size && pattern.size > 0; i++)
        plain[i] = pattern.bytes[i % pattern.size];
    if (array->codec != UA_ZARR_BLOSC)
        return array->codec == UA_ZARR_PLAIN ? (span){plain, size} : gzip_of((span){plain, size});
    char *packed = allocate((int64_t)size + BLOSC_MAX_OVERHEAD, 1);
    const int length = blosc_compress_ctx(1, BLOSC_SHUFFLE, (size_t)array->type.bytes, size, plain,
                                          packed, size + BLOSC_MAX_OVERHEAD, "lz4", 0, 1);
    require(length > 0);
    return (span){packed, (size_t)length};
}

/* False if there would be too many. */
static bool write_chunks(const ua_zarr *array, const char *folder, span contents)
{
    ua_shape grid = array->shape;
    for (int i = 0; i < grid.rank; i++)
        grid.dim[i] = ua_ceil_div(grid.dim[i], array->chunk.dim[i]);
    if (ua_shape_count(grid) > MOST_CHUNKS)
        return false;
    for (int64_t n = 0; n < ua_shape_count(grid); n++) {
        char name[64], *end = stpcpy(name, folder);
        for (int64_t i = 0, rest = n; i < grid.rank; rest /= grid.dim[i++])
            end += sprintf(end, "%c%d", i > 0 ? array->separator : '/', (int)(rest % grid.dim[i]));
        add_file(name, contents);
    }
    return true;
}

/* Rows read together must be those read one by one. */
static bool check_rows(const ua_zarr *array)
{
    const int64_t rows = array->shape.dim[0];
    float *whole = allocate(ua_shape_count(array->shape), sizeof *whole);
    if (!accepted(ua_zarr_read(array, 0, rows, whole, &error)))
        return false;
    const int64_t width = ua_shape_count(ua_shape_item(array->shape));
    float *row = allocate(width, sizeof *row);
    for (int64_t i = ua_imax(rows - MOST_ROWS, 0); i < rows; i++)
        require(accepted(ua_zarr_read(array, i, 1, row, &error)) &&
                memcmp((char *)row, (char *)(whole + i * width), (size_t)width * sizeof *row) == 0);
    return true;
}

static bool add_array(const char *name, int mode, span *input)
{
    char metadata[64];
    snprintf(metadata, sizeof metadata, "%s/.zarray", name);
    add_file(metadata, take_part(input));
    const span chunk = take_part(input);
    const ua_zarr_store folder = {.path = path_of("")};
    ua_zarr array;
    return accepted(ua_zarr_open(&folder, name, &array, &error)) &&
           ua_shape_count(array.shape) <= MOST_VALUES &&
           ua_shape_count(array.chunk) <= MOST_VALUES &&
           write_chunks(&array, name, mode % MODES == ENCODED ? encode(&array, chunk) : chunk) &&
           check_rows(&array);
}

static void read_zip(span input)
{
    ua_zarr_store store;
    ua_zarr array;
    if (accepted(ua_zarr_store_open(&store, file_of("store.zip", input), &error)) &&
        accepted(ua_zarr_open(&store, "data/state", &array, &error)) &&
        ua_shape_count(array.shape) <= MOST_VALUES && ua_shape_count(array.chunk) <= MOST_VALUES)
        check_rows(&array);
    ua_zarr_store_close(&store);
}

void fuzz(int mode, span input)
{
    static const char *const names[] = {"data/state", "data/action", "meta/episode_ends",
                                        "data/img"};
    const ua_policy_spec spec = {(ua_observe)(mode / MODES % 3),
                                 .history = 2,
                                 .horizon = 3,
                                 .execute = 2,
                                 .image = SIDE,
                                 .crop = SIDE,
                                 .episodes = mode > 200};
    remove_files();
    if (mode >= ZIP_ITSELF) {
        read_zip(input);
        return;
    }
    files.count = 0;
    add_file(".zgroup", (span){"{}", 2});
    for (int i = 0; i < UA_COUNT(names) - (spec.observe != UA_OBSERVE_IMAGE); i++)
        if (!add_array(names[i], mode, &input))
            return;
    ua_pairs pairs = {0};
    if (accepted(
            ua_demos_open(mode & ZIPPED ? zip_files(mode) : path_of(""), &spec, &pairs, &error))) {
        const ua_pair pair = {allocate(ua_shape_count(pairs.target), sizeof(float)),
                              allocate(ua_condition_values(pairs.condition), sizeof(float)),
                              allocate(ua_shape_count(pairs.condition.frames), sizeof(float))};
        pairs.read(&pairs, 0, NULL, pair);
        pairs.read(&pairs, pairs.rows - 1, &(ua_draw_key){0}, pair);
    }
    ua_pairs_release(&pairs);
}
