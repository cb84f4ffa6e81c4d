/* HDF5 decompresses a chunk whole, and h5py's default chunks are thousands of rows tall and a few
 * pixels wide: one row can cost tens of megabytes. Such an array is copied once to plain rows. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "core/text.h"
#include "io/hdf5/private.h"

enum {
    MAX_CHUNKS_A_ROW = 16,
    MAX_DECODED_BYTES = 64 << 10, /* for one row; gzip takes about 0.3 ms */
    MAX_DECODED_ROWS = 4,         /* or, where rows are large, this many of them */
    TILE_BYTES = 4 << 20,
    TILE_CHUNKS = 256, /* HDF5 spends kilobytes on each chunk of a read */
    HEADER_BYTES = 64 << 10,
};

typedef struct {
    ua_shape shape, chunk; /* the chunk's rank is 0 if there are none */
    hid_t type;
    int64_t value_bytes;
    bool filtered;
} layout;

static layout layout_of(const ua_h5_array *array)
{
    layout l = {.shape = array->shape, .type = H5Dget_type(array->id)};
    l.value_bytes = (int64_t)H5Tget_size(l.type);
    hid_t creation = H5Dget_create_plist(array->id);
    hsize_t sizes[UA_MAX_RANK];
    l.filtered = H5Pget_nfilters(creation) > 0;
    if (H5Pget_layout(creation) == H5D_CHUNKED &&
        H5Pget_chunk(creation, UA_MAX_RANK, sizes) == l.shape.rank)
        l.chunk.rank = l.shape.rank;
    for (int i = 0; i < l.chunk.rank; i++)
        l.chunk.dim[i] = ua_imax(1, ua_imin((int64_t)sizes[i], l.shape.dim[i]));
    ua_h5_drop(creation);
    return l;
}

static bool scatters_rows(const layout *l)
{
    if (l->chunk.rank == 0 || ua_shape_count(l->shape) == 0)
        return false;
    int64_t chunks = 1, row_bytes = ua_shape_count(ua_shape_item(l->shape)) * l->value_bytes;
    for (int i = 1; i < l->shape.rank; i++)
        chunks *= ua_ceil_div(l->shape.dim[i], l->chunk.dim[i]);
    return chunks > MAX_CHUNKS_A_ROW || (l->filtered && l->chunk.dim[0] > MAX_DECODED_ROWS &&
                                         l->chunk.dim[0] * row_bytes > MAX_DECODED_BYTES);
}

/* A block of whole chunks, so that each is decoded once; widest in the last axes, so that it is
 * written in long runs. */
static ua_shape plan_tile(const layout *l)
{
    ua_shape tile = l->chunk;
    int64_t budget = ua_imin(TILE_CHUNKS, TILE_BYTES / (ua_shape_count(tile) * l->value_bytes));
    for (int i = tile.rank - 1; i >= 0 && budget > 1; i--) {
        int64_t chunks = ua_imin(budget, ua_ceil_div(l->shape.dim[i], tile.dim[i]));
        tile.dim[i] = ua_imin(l->shape.dim[i], chunks * tile.dim[i]);
        budget /= chunks;
    }
    return tile;
}

/* Moves `start` to the next tile in row-major order. False after the last. */
static bool advance(ua_shape shape, ua_shape tile, hsize_t *start)
{
    for (int i = shape.rank - 1; i >= 0; i--) {
        start[i] += (hsize_t)tile.dim[i];
        if ((int64_t)start[i] < shape.dim[i])
            return true;
        start[i] = 0;
    }
    return false;
}

static ua_status copy_tiles(const ua_h5 *file, const ua_h5_array *array, const layout *l,
                            hid_t copy, ua_error *error)
{
    ua_shape tile = plan_tile(l);
    void *values = malloc((size_t)(ua_shape_count(tile) * l->value_bytes));
    if (!values)
        return ua_fail_memory(error, file->path.text);
    hsize_t start[UA_MAX_RANK] = {0}, sizes[UA_MAX_RANK];
    hid_t stored = H5Dget_space(array->id);
    ua_status status = UA_OK;
    do {
        for (int i = 0; i < tile.rank; i++)
            sizes[i] = (hsize_t)ua_imin(tile.dim[i], l->shape.dim[i] - (int64_t)start[i]);
        hid_t held = H5Screate_simple(tile.rank, sizes, NULL);
        if (H5Sselect_hyperslab(stored, H5S_SELECT_SET, start, NULL, sizes, NULL) < 0 ||
            H5Dread(array->id, l->type, held, stored, H5P_DEFAULT, values) < 0)
            status = ua_h5_fail(file, "read", array->name, error);
        else if (H5Dwrite(copy, l->type, held, stored, H5P_DEFAULT, values) < 0)
            status = ua_h5_fail(file, "write a temporary copy of", array->name, error);
        ua_h5_drop(held);
    } while (status == UA_OK && advance(l->shape, tile, start));
    ua_h5_drop(stored);
    free(values);
    return status;
}

/* An HDF5 file without a name, so that even a killed process leaves nothing behind. Returns 0 or
 * the system's error number. Space is reserved first, as HDF5 cannot close a file that filled up.
 */
static int create_nameless(const char *folder, int64_t bytes, hid_t *id)
{
    ua_filename path;
    ua_error unused;
    if (ua_filename_join(&path, folder, "uaflow-XXXXXX", &unused) != UA_OK)
        return ENAMETOOLONG;
    int descriptor = mkostemp(path.text, O_CLOEXEC);
    if (descriptor < 0)
        return errno;
    int problem = ua_h5_allocate(descriptor, HEADER_BYTES);
    if (!problem) {
        hid_t access = ua_h5_access();
        H5Pset_sieve_buf_size(access, 0); /* or each short write would start with a read */
        *id = H5Fcreate(path.text, H5F_ACC_TRUNC, H5P_DEFAULT, access);
        ua_h5_drop(access);
    }
    unlink(path.text);
    if (!problem)
        problem = *id < 0 ? EIO : ua_h5_allocate(descriptor, HEADER_BYTES + bytes);
    close(descriptor);
    return problem;
}

/* The copy keeps its file open. */
static ua_status create_copy(const ua_h5 *file, const char *name, const layout *l, hid_t *copy,
                             ua_error *error)
{
    const char *folder = ua_scratch_folder();
    int64_t bytes = ua_shape_count(l->shape) * l->value_bytes;
    hid_t id = H5I_INVALID_HID;
    int problem = create_nameless(folder, bytes, &id);
    if (problem) {
        ua_h5_drop(id);
        return ua_fail(
            error, UA_ERROR_IO,
            "%s: %s has chunks of %s, too slow to shuffle, and a plain copy of %s cannot "
            "be made in %s: %s; point TMPDIR elsewhere, or save it without chunks or "
            "with one row a chunk",
            file->path.text, name, ua_shape_text(l->chunk).text, ua_bytes_text(bytes).text, folder,
            strerror(problem));
    }
    hsize_t sizes[UA_MAX_RANK];
    for (int i = 0; i < l->shape.rank; i++)
        sizes[i] = (hsize_t)l->shape.dim[i];
    hid_t space = H5Screate_simple(l->shape.rank, sizes, NULL), type = H5Tcopy(l->type);
    *copy = H5Dcreate2(id, "rows", type, space, H5P_DEFAULT, H5P_DEFAULT, H5P_DEFAULT);
    ua_status status =
        *copy < 0 ? ua_h5_fail(file, "make a temporary copy of", name, error) : UA_OK;
    ua_h5_drop(type);
    ua_h5_drop(space);
    ua_h5_drop(id);
    return status;
}

ua_status ua_h5_prepare_shuffle(ua_h5 *file, const char *name, ua_error *error)
{
    UA_H5_ENTER;
    ua_h5_array *array;
    UA_TRY(ua_h5_find(file, name, &array, error));
    if (array->shuffles)
        return UA_OK;
    layout l = layout_of(array);
    hid_t copy = H5I_INVALID_HID;
    ua_status status = scatters_rows(&l) ? create_copy(file, name, &l, &copy, error) : UA_OK;
    if (copy >= 0) {
        ua_h5_set_cache(file, array, 0); /* no chunk is needed twice */
        status = copy_tiles(file, array, &l, copy, error);
    }
    if (ua_h5_check_unchanged(file, array, (ua_range){0, INT64_MAX}, error) != UA_OK)
        status = error->status;
    ua_h5_drop(l.type);
    array->shuffles = status == UA_OK;
    if (copy >= 0 && status == UA_OK) {
        ua_h5_drop(array->id);
        array->id = copy;
        array->is_copy = true;
    } else {
        ua_h5_drop(copy);
    }
    return status;
}
