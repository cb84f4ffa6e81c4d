/* .npy, .npz, .mat, pickled dicts, IDX and CIFAR-10: as arrays, and as `prepare` takes them. */
#include <string.h>

#include "data/prepare/raw/raw.h"
#include "io/arrays/stored.h"
#include "tests/fuzz/harness.h"

enum { AS_IT_IS, ZIPPED, DEFLATED, GZIPPED, RECORDS, MODES };
enum { RECORD_BYTES = 3073, MOST_ROWS = 16 };

/* Rows read together must be those read one by one, backwards. */
static void check_array(ua_arrays *file, const char *name, ua_element_kind as)
{
    ua_array_info info;
    if (!accepted(ua_arrays_describe(file, name, &info, &error)))
        return;
    const int64_t count = ua_shape_count(info.shape), rows = info.shape.dim[0];
    const int64_t width = ua_shape_count(ua_shape_item(info.shape));
    require(count >= 0 && width >= 0);
    if (count > MOST_VALUES || width > MOST_VALUES)
        return;
    const size_t row_bytes = (size_t)(width * ua_element_type(as).bytes);
    char *whole = allocate(rows, row_bytes), *row = allocate(1, row_bytes);
    if (!accepted(ua_arrays_read(file, name, 0, rows, as, whole, &error)))
        return;
    if (as != UA_AS_F64 && !accepted(ua_arrays_prepare_shuffle(file, name, &error)))
        return;
    for (int64_t i = ua_imin(rows, MOST_ROWS) - 1; i >= 0; i--)
        require(!accepted(ua_arrays_read(file, name, i, 1, as, row, &error)) ||
                memcmp(row, whole + (size_t)i * row_bytes, row_bytes) == 0);
}

static bool check_arrays(const char *path, ua_element_kind as)
{
    ua_arrays *file;
    if (!accepted(ua_arrays_open(path, &file, &error)))
        return false;
    for (int i = 0; i < file->count; i++)
        check_array(file, file->arrays[i].name, as);
    ua_arrays_close(file);
    return true;
}

static void check_prepared(const char *path, int choices)
{
    static ua_thread_pool *pool;
    pool = pool ? pool : ua_thread_pool_create(1);
    require(pool);
    const ua_raw_options options = {.size = choices & 1 ? 3 : 0, .white = choices & 2 ? 255 : 0};
    ua_raw raw;
    if (accepted(ua_raw_open(&raw, path, &options, NULL, &error)) &&
        ua_shape_count(raw.stored) <= MOST_VALUES) {
        const int64_t count = ua_imin(raw.count, 2);
        accepted(ua_raw_read(&raw, pool, raw.count - count, count,
                             allocate(count, (size_t)ua_raw_item_bytes(&raw)),
                             allocate(count, sizeof error), &error));
    }
    ua_raw_close(&raw);
}

/* Each part starts a record, and the last record may be cut. */
static const char *records_of(span input)
{
    char *records = allocate(2, RECORD_BYTES);
    for (size_t i = 0; i < 2; i++) {
        const span part = take_part(&input);
        memcpy(records + i * RECORD_BYTES, part.bytes,
               (size_t)ua_imin((int64_t)part.size, RECORD_BYTES));
    }
    return file_of("batch.bin", (span){records, 2 * RECORD_BYTES - input.size % RECORD_BYTES});
}

static const char *container_of(int kind, span input)
{
    if (kind == AS_IT_IS || kind == GZIPPED)
        return file_of("arrays", kind == GZIPPED ? gzip_of(input) : input);
    const span x = take_part(&input);
    return zip_of("arrays", (const char *const[]){"x.npy", "y.npy"}, (span[]){x, input},
                  input.size > 0 ? 2 : 1, kind == DEFLATED);
}

void fuzz(int mode, span input)
{
    const int kind = mode % MODES, choices = mode / MODES;
    if (memmem(input.bytes, input.size, "\x89HDF", 4))
        return; /* that parser is HDF5's own */
    const char *path = kind == RECORDS ? records_of(input) : container_of(kind, input);
    if (kind == RECORDS || check_arrays(path, (ua_element_kind)(choices % 4)))
        check_prepared(path, choices / 4);
}
