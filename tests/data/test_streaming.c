/* HDF5 files that are too large to hold: order, memory, threads. */
#include <hdf5.h>
#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#include "data/dataset.h"
#include "io/hdf5/hdf5.h"
#include "tests/support/testing.h"

enum { HEIGHT = 21, WIDTH = 25, VALUES = 2 * HEIGHT * WIDTH, ROWS = 4100 /* 16.4 MiB as f32 */ };
enum { BATCH = 64, MIB = 1 << 20 };

typedef struct {
    hsize_t chunk[4]; /* zeros for none */
    bool gzip;
} layout;

static const layout plain = {{0}, false}, single = {{1, 2, HEIGHT, WIDTH}, false},
                    packed = {{8, 2, HEIGHT, WIDTH}, true}, tall = {{1500, 1, 2, 2}, true};

static ua_error error;

static uint8_t pixel(int64_t row, int64_t at)
{
    return (uint8_t)(row % 251 + at % 241);
}

/* The heap in use. The address sanitiser has an allocator of its own. */
#ifdef __SANITIZE_ADDRESS__
size_t __sanitizer_get_current_allocated_bytes(void);
#define heap_bytes() ((double)__sanitizer_get_current_allocated_bytes())
#else
#define heap_bytes() ((double)(mallinfo2().uordblks + mallinfo2().hblkhd))
#endif

/* Byte images `x`, with each row's number as its label. */
static const char *stored(const char *name, layout how, int64_t rows)
{
    uint8_t *x = scratch(rows, VALUES);
    int32_t *y = scratch(rows, sizeof *y);
    for (int64_t row = 0; row < rows; row++) {
        y[row] = (int32_t)row;
        for (int at = 0; at < VALUES; at++)
            x[row * VALUES + at] = pixel(row, at);
    }
    hsize_t sizes[] = {(hsize_t)rows, 2, HEIGHT, WIDTH};
    hid_t file = H5Fcreate(scratch_path(name), H5F_ACC_TRUNC, H5P_DEFAULT, H5P_DEFAULT);
    for (int rank = 1; rank <= 4; rank += 3) {
        hid_t space = H5Screate_simple(rank, sizes, NULL), creation = H5Pcreate(H5P_DATASET_CREATE);
        hid_t type = rank == 4 ? H5T_NATIVE_UINT8 : H5T_NATIVE_INT32;
        if (rank == 4 && how.chunk[0])
            H5Pset_chunk(creation, rank, how.chunk);
        if (rank == 4 && how.gzip)
            H5Pset_deflate(creation, 1);
        hid_t array = H5Dcreate2(file, rank == 4 ? "x" : "y", type, space, H5P_DEFAULT, creation,
                                 H5P_DEFAULT);
        assert_true(
            H5Dwrite(array, type, H5S_ALL, H5S_ALL, H5P_DEFAULT, rank == 4 ? (void *)x : y) >= 0);
        H5Dclose(array), H5Pclose(creation), H5Sclose(space);
    }
    assert_true(H5Fclose(file) >= 0);
    return scratch_path(name);
}

static ua_dataset *opened(const char *path)
{
    ua_dataset_options options = {0};
    ua_dataset *dataset;
    assert_ok(ua_filename_set(&options.path, path, &error));
    assert_ok(ua_dataset_open(&options, &dataset, &error));
    return dataset;
}

/* Draws the first ROWS positions and checks each pixel. Any thread may run it. */
typedef struct {
    ua_dataset *dataset;
    int32_t order[ROWS];
    ua_error error;
} pass;

static void *run_pass(void *context)
{
    pass *p = context;
    float x[BATCH * VALUES];
    for (int first = 0; first < ROWS; first += BATCH) {
        int64_t count = ua_imin(BATCH, ROWS - first);
        if (ua_dataset_draw(p->dataset, 5, first, count, x, p->order + first, &p->error) != UA_OK)
            return NULL;
        for (int i = 0; i < count * VALUES; i++)
            if (x[i] != (float)pixel(p->order[first + i / VALUES], i % VALUES) / 127.5F - 1)
                ua_error_set(&p->error, UA_ERROR_INPUT, "a pixel is wrong");
    }
    return NULL;
}

static void every_layout_gives_one_stream_and_leaves_no_file(void **state)
{
    (void)state;
    const layout layouts[] = {plain, single, packed, tall};
    pass *passes = scratch(UA_COUNT(layouts), sizeof *passes);
    const char *folder = scratch_path("temporary");
    setenv("TMPDIR", folder, 1);
    for (int n = 0; n < UA_COUNT(layouts); n++) {
        assert_ok(ua_folder_create(folder, &error));
        passes[n].dataset = opened(stored("layout.h5", layouts[n], ROWS));
        run_pass(&passes[n]);
        require(passes[n].error.status == UA_OK, "layout %d: %s", n, passes[n].error.message);
        assert_memory_equal(passes[n].order, passes[0].order, sizeof passes->order);
        assert_int_equal(rmdir(folder), 0); /* it is empty, even while the copy is in use */
        ua_dataset_close(passes[n].dataset);
        assert_int_equal(H5Fget_obj_count((hid_t)H5F_OBJ_ALL, H5F_OBJ_FILE | H5F_OBJ_DATASET), 0);
    }
}

static void only_scattered_rows_need_disk_space_for_a_copy(void **state)
{
    (void)state;
    float x[VALUES];
    ua_dataset *near = opened(stored("packed.h5", packed, ROWS));
    ua_dataset *far = opened(stored("tall.h5", tall, ROWS));
    setenv("TMPDIR", scratch_path("absent"), 1);
    assert_ok(ua_dataset_draw(near, 0, 0, 1, x, NULL, &error));
    assert_ok(ua_dataset_rows(far, 0, 1, x, NULL, &error));
    assert_refused(ua_dataset_draw(far, 0, 0, 1, x, NULL, &error),
                   "tall.h5: x has chunks of [1500, 1, 2, 2]");

    struct rlimit before;
    setenv("TMPDIR", scratch_path("."), 1);
    signal(SIGXFSZ, SIG_IGN);
    getrlimit(RLIMIT_FSIZE, &before);
    setrlimit(RLIMIT_FSIZE, &(struct rlimit){MIB, before.rlim_max});
    ua_status status = ua_dataset_draw(far, 0, 0, 1, x, NULL, &error);
    setrlimit(RLIMIT_FSIZE, &before);
    assert_refused(status, "File too large; point TMPDIR elsewhere");
    assert_ok(ua_dataset_draw(far, 0, 0, 1, x, NULL, &error));
    ua_dataset_close(near);
    ua_dataset_close(far);
}

static double heap_after_pass(layout how, int64_t rows)
{
    const char *path = stored("memory.h5", how, rows);
    pass *p = scratch(1, sizeof *p);
    H5garbage_collect();
    double before = heap_bytes();
    p->dataset = opened(path);
    run_pass(p);
    double used = heap_bytes() - before;
    require(p->error.status == UA_OK, "%s", p->error.message);
    ua_dataset_close(p->dataset);
    return used;
}

/* The larger file has 37 MiB more pixels, and an index of 41,000 chunks. */
static void reading_takes_no_more_memory_for_tenfold_data(void **state)
{
    (void)state;
    assert_near(heap_after_pass(single, 10 * ROWS), heap_after_pass(single, ROWS), MIB);
}

/* Writes `batches` of samples and scores, and returns the most heap that it took. */
static double write_samples(const char *path, int64_t batches, const float *x)
{
    ua_h5 *file;
    double before = heap_bytes(), most = 0;
    assert_ok(ua_h5_create(path, &file, &error));
    assert_ok(ua_h5_add(file, "x", UA_SHAPE(batches * BATCH, VALUES), UA_F32, &error));
    assert_ok(ua_h5_add(file, "score", UA_SHAPE(batches * BATCH), UA_F32, &error));
    for (int64_t i = 0; i < batches; i++) {
        assert_ok(ua_h5_write(file, "x", i * BATCH, BATCH, x, &error));
        assert_ok(ua_h5_write(file, "score", i * BATCH, BATCH, x, &error));
        double used = heap_bytes() - before;
        most = used > most ? used : most;
    }
    assert_ok(ua_h5_commit(file, &error));
    ua_h5_close(file);
    return most;
}

static void writing_takes_little_memory(void **state)
{
    (void)state;
    double used = write_samples(scratch_path("many.h5"), 128, random_floats(1, BATCH * VALUES, 1));
    assert_true(used > 0 && used < 2 * MIB); /* of a file of 33 MiB */
}

static void one_thread_draws_while_another_writes(void **state)
{
    (void)state;
    pass *p = scratch(1, sizeof *p);
    const float *x = random_floats(2, BATCH * VALUES, 1);
    float *back = scratch(BATCH * VALUES, sizeof *back);
    setenv("TMPDIR", scratch_path("."), 1);
    p->dataset = opened(stored("shared.h5", tall, ROWS));
    if (!ua_dataset_describe(p->dataset).prefetches) {
        assert_false(ua_h5_thread_safe());
        ua_dataset_close(p->dataset);
        skip_because("HDF5 is not thread-safe");
    }
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, run_pass, p), 0);
    do {
        ua_h5 *file;
        write_samples(scratch_path("beside.h5"), 2, x);
        assert_ok(ua_h5_open(scratch_path("beside.h5"), &file, &error));
        assert_ok(ua_h5_read(file, "x", BATCH, BATCH, UA_F32, back, &error));
        assert_memory_equal(back, x, sizeof *x * BATCH * VALUES);
        ua_h5_close(file);
    } while (pthread_tryjoin_np(thread, NULL) != 0);
    require(p->error.status == UA_OK, "%s", p->error.message);
    ua_dataset_close(p->dataset);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_layout_gives_one_stream_and_leaves_no_file),
        cmocka_unit_test(only_scattered_rows_need_disk_space_for_a_copy),
        cmocka_unit_test(reading_takes_no_more_memory_for_tenfold_data),
        cmocka_unit_test(writing_takes_little_memory),
        cmocka_unit_test(one_thread_draws_while_another_writes),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
