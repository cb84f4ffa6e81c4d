/* Reading and writing the rows of HDF5 arrays. */
#include <stdlib.h>
#include <string.h>

#include "core/finite.h"
#include "core/text.h"
#include "io/hdf5/private.h"

enum {
    LEAST_CACHE_BYTES = 4 << 20, /* of decompressed chunks, for each array */
    MOST_CACHE_BYTES = 512 << 20,
    CACHE_SLOTS = 10007, /* a prime, as HDF5 advises */
    HEADER_RESERVE = 16 << 10,
};

static ua_status remember(ua_h5 *file, ua_h5_array array, ua_error *error)
{
    ua_h5_array *arrays = ua_arena_grow(&file->arena, file->arrays, file->count, sizeof array);
    array.name = ua_arena_printf(&file->arena, "%s", array.name);
    if (!arrays || !array.name)
        return ua_fail_memory(error, file->path.text);
    file->arrays = arrays;
    arrays[file->count++] = array;
    return UA_OK;
}

static ua_status inspect_type(ua_h5_array *array, ua_error *error)
{
    hid_t type = H5Dget_type(array->id);
    H5T_class_t kind = H5Tget_class(type);
    array->bytes =
        kind == H5T_INTEGER && H5Tget_size(type) == 1 && H5Tget_sign(type) == H5T_SGN_NONE;
    ua_h5_drop(type);
    if (kind != H5T_INTEGER && kind != H5T_FLOAT && kind != H5T_ENUM) /* h5py's bool is an enum */
        return ua_fail(error, UA_ERROR_INPUT, "expected integers or real numbers");
    return UA_OK;
}

static ua_status inspect_shape(ua_h5_array *array, ua_error *error)
{
    hid_t space = H5Dget_space(array->id);
    hsize_t sizes[H5S_MAX_RANK];
    int rank = H5Sget_simple_extent_dims(space, sizes, NULL);
    ua_h5_drop(space);
    if (rank < 1 || rank > UA_MAX_RANK)
        return ua_fail(error, UA_ERROR_INPUT, "expected 1 to %d axes, found %d", UA_MAX_RANK, rank);
    array->shape.rank = rank;
    for (int i = 0; i < rank; i++)
        array->shape.dim[i] = (int64_t)sizes[i];
    if (ua_shape_count(array->shape) < 0 || ua_shape_count(ua_shape_item(array->shape)) < 0)
        return ua_fail(error, UA_ERROR_INPUT, "more than 2^48 elements");
    return UA_OK;
}

static hid_t open_with_cache(const ua_h5 *file, const char *name, size_t bytes)
{
    hid_t access = H5Pcreate(H5P_DATASET_ACCESS);
    H5Pset_chunk_cache(access, CACHE_SLOTS, bytes, H5D_CHUNK_CACHE_W0_DEFAULT);
    hid_t id = H5Dopen2(file->id, name, access);
    ua_h5_drop(access);
    return id;
}

void ua_h5_set_cache(const ua_h5 *file, ua_h5_array *array, size_t bytes)
{
    ua_h5_drop(array->id);
    array->id = open_with_cache(file, array->name, bytes);
}

/* Enough for all the chunks that a row crosses, so that reading forwards decompresses each once,
 * however few rows a read takes. A cache that cannot hold them all saves nothing. */
static size_t cache_bytes(const ua_h5_array *array, hid_t creation)
{
    hsize_t chunk[UA_MAX_RANK];
    if (H5Pget_chunk(creation, UA_MAX_RANK, chunk) != array->shape.rank)
        return LEAST_CACHE_BYTES;
    hid_t type = H5Dget_type(array->id);
    double bytes = (double)H5Tget_size(type) * (double)chunk[0];
    ua_h5_drop(type);
    for (int i = 1; i < array->shape.rank; i++)
        bytes *= (double)ua_round_up(array->shape.dim[i], ua_imax((int64_t)chunk[i], 1));
    return bytes > LEAST_CACHE_BYTES && bytes <= MOST_CACHE_BYTES ? (size_t)bytes
                                                                  : LEAST_CACHE_BYTES;
}

/* Plain chunks are read in place, a row at a time. Compressed ones are worth a cache. */
static ua_status inspect_filters(const ua_h5 *file, ua_h5_array *array, ua_error *error)
{
    hid_t creation = H5Dget_create_plist(array->id);
    int filters = H5Pget_nfilters(creation);
    ua_status status = UA_OK;
    for (int i = 0; i < filters; i++) {
        char name[40] = "";
        H5Z_filter_t id =
            H5Pget_filter2(creation, (unsigned)i, NULL, NULL, NULL, sizeof name, name, NULL);
        if (H5Zfilter_avail(id) <= 0)
            status = ua_fail(error, UA_ERROR_INPUT,
                             "needs HDF5 filter %d (%s): put its plugin on HDF5_PLUGIN_PATH, or "
                             "save with gzip",
                             id, name);
    }
    if (filters > 0)
        ua_h5_set_cache(file, array, cache_bytes(array, creation));
    ua_h5_drop(creation);
    return status;
}

ua_status ua_h5_find(ua_h5 *file, const char *name, ua_h5_array **found, ua_error *error)
{
    UA_H5_ENTER;
    for (int i = 0; i < file->count; i++)
        if (strcmp(file->arrays[i].name, name) == 0) {
            *found = &file->arrays[i];
            return UA_OK;
        }
    if (!ua_h5_has(file, name))
        return ua_fail(error, UA_ERROR_INPUT, "%s: no array named %s", file->path.text, name);
    ua_h5_array array = {.name = name, .id = open_with_cache(file, name, 0)};
    if (array.id < 0 && ua_h5_refuse_group(file, name, error) != UA_OK)
        return UA_ERROR_INPUT;
    if (array.id < 0)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: %s is not an array, links to a missing file, is damaged, or was saved "
                       "with a libver above this build's HDF5 %d.%d",
                       file->path.text, name, H5_VERS_MAJOR, H5_VERS_MINOR);
    if (inspect_type(&array, error) != UA_OK || inspect_shape(&array, error) != UA_OK ||
        inspect_filters(file, &array, error) != UA_OK ||
        ua_h5_find_sources(file, &array, error) != UA_OK || remember(file, array, error) != UA_OK) {
        ua_h5_drop(array.id);
        ua_error_prefix(error, "%s: %s", file->path.text, name);
        return UA_ERROR_INPUT;
    }
    *found = &file->arrays[file->count - 1];
    return UA_OK;
}

bool ua_h5_has(ua_h5 *file, const char *name)
{
    UA_H5_ENTER;
    return H5Lexists(file->id, name, H5P_DEFAULT) > 0;
}

const char *ua_h5_member(ua_h5 *file, int index)
{
    char name[256];
    UA_H5_ENTER;
    ssize_t length = H5Lget_name_by_idx(file->id, ".", H5_INDEX_NAME, H5_ITER_INC, (hsize_t)index,
                                        name, sizeof name, H5P_DEFAULT);
    return length < 0 ? NULL : ua_arena_printf(&file->arena, "%s", name);
}

ua_status ua_h5_shape(ua_h5 *file, const char *name, ua_shape *shape, ua_error *error)
{
    ua_h5_array *array;
    UA_TRY(ua_h5_find(file, name, &array, error));
    *shape = array->shape;
    return UA_OK;
}

bool ua_h5_holds_bytes(ua_h5 *file, const char *name)
{
    ua_h5_array *array;
    ua_error unused;
    return ua_h5_find(file, name, &array, &unused) == UA_OK && array->bytes;
}

static ua_status find_rows(ua_h5 *file, const char *name, int64_t first, int64_t count,
                           ua_h5_array **array, ua_error *error)
{
    UA_TRY(ua_h5_find(file, name, array, error));
    return ua_check_rows(file->path.text, name, (*array)->shape.dim[0], first, count, error);
}

/* Reads rows into `into`, or if that is NULL writes them from `from`. */
static ua_status transfer(const ua_h5 *file, const ua_h5_array *array, int64_t first, int64_t count,
                          hid_t type, void *into, const void *from, ua_error *error)
{
    hsize_t start[UA_MAX_RANK] = {(hsize_t)first}, sizes[UA_MAX_RANK] = {(hsize_t)count};
    for (int i = 1; i < array->shape.rank; i++)
        sizes[i] = (hsize_t)array->shape.dim[i];
    hid_t stored = H5Dget_space(array->id), held = H5Screate_simple(array->shape.rank, sizes, NULL);
    herr_t result = H5Sselect_hyperslab(stored, H5S_SELECT_SET, start, NULL, sizes, NULL);
    if (result >= 0)
        result = into ? H5Dread(array->id, type, held, stored, file->transfer, into)
                      : H5Dwrite(array->id, type, held, stored, file->transfer, from);
    ua_status status =
        result < 0 ? ua_h5_fail(file, into ? "read" : "write", array->name, error) : UA_OK;
    ua_h5_drop(held);
    ua_h5_drop(stored);
    UA_TRY(ua_h5_check_unchanged(file, array, (ua_range){first, first + count}, error));
    return status;
}

static hid_t native_type(ua_element_kind type)
{
    return type == UA_AS_F32   ? H5T_NATIVE_FLOAT
           : type == UA_AS_F64 ? H5T_NATIVE_DOUBLE
           : type == UA_AS_I32 ? H5T_NATIVE_INT32
                               : H5T_NATIVE_UINT8;
}

/* Because HDF5 would round and clamp without a word. */
static ua_status read_through_doubles(const ua_h5 *file, const ua_h5_array *array, int64_t first,
                                      int64_t count, ua_element_kind as, void *values,
                                      ua_error *error)
{
    int64_t width = ua_shape_count(ua_shape_item(array->shape));
    double *wide = calloc((size_t)(count * width), sizeof *wide);
    if (!wide)
        return ua_fail_memory(error, file->path.text);
    ua_status status = transfer(file, array, first, count, H5T_NATIVE_DOUBLE, wide, NULL, error);
    int64_t bad = ua_load_elements(ua_element_type(UA_AS_F64), wide, count * width, as, values);
    if (status == UA_OK && bad >= 0)
        status = ua_refuse_element(file->path.text, array->name, first + bad / width, wide[bad], as,
                                   error);
    free(wide);
    return status;
}

ua_status ua_h5_read_as(ua_h5 *file, const char *name, int64_t first, int64_t count,
                        ua_element_kind as, void *values, ua_error *error)
{
    UA_H5_ENTER;
    ua_h5_array *array;
    UA_TRY(find_rows(file, name, first, count, &array, error));
    int64_t width = ua_shape_count(ua_shape_item(array->shape));
    if (count * width == 0)
        return UA_OK;
    if (as != UA_AS_F32 && !(as == UA_AS_U8 && array->bytes))
        return read_through_doubles(file, array, first, count, as, values, error);
    UA_TRY(transfer(file, array, first, count, native_type(as), values, NULL, error));
    const float *real = values;
    int64_t bad = as == UA_AS_F32 ? ua_first_not_finite(real, count * width) : -1;
    return bad < 0 ? UA_OK
                   : ua_refuse_element(file->path.text, name, first + bad / width,
                                       (double)real[bad], as, error);
}

ua_status ua_h5_read(ua_h5 *file, const char *name, int64_t first, int64_t count, ua_dtype type,
                     void *values, ua_error *error)
{
    return ua_h5_read_as(file, name, first, count, type == UA_F32 ? UA_AS_F32 : UA_AS_I32, values,
                         error);
}

ua_status ua_h5_add(ua_h5 *file, const char *name, ua_shape shape, ua_dtype type, ua_error *error)
{
    if (type == UA_BF16)
        return ua_fail(error, UA_ERROR_INPUT, "%s: cannot store %s as bf16", file->path.text, name);
    return ua_h5_add_as(file, name, shape, type == UA_F32 ? UA_AS_F32 : UA_AS_I32, error);
}

ua_status ua_h5_add_as(ua_h5 *file, const char *name, ua_shape shape, ua_element_kind type,
                       ua_error *error)
{
    UA_H5_ENTER;
    if (shape.rank < 1 || ua_shape_count(shape) < 0)
        return ua_fail(error, UA_ERROR_INPUT, "%s: cannot store %s as %s", file->path.text, name,
                       ua_shape_text(shape).text);
    int64_t bytes = ua_shape_count(shape) * ua_element_type(type).bytes;
    UA_TRY(ua_h5_reserve(file, bytes + HEADER_RESERVE, error));
    hsize_t sizes[UA_MAX_RANK];
    for (int i = 0; i < shape.rank; i++)
        sizes[i] = (hsize_t)shape.dim[i];
    hid_t space = H5Screate_simple(shape.rank, sizes, NULL);
    hid_t link = H5Pcreate(H5P_LINK_CREATE), creation = H5Pcreate(H5P_DATASET_CREATE);
    H5Pset_create_intermediate_group(link, 1);
    H5Pset_obj_track_times(creation, false);
    H5Pset_alloc_time(creation, H5D_ALLOC_TIME_EARLY); /* the layout ignores the order of writes */
    ua_h5_array array = {.name = name, .shape = shape, .bytes = type == UA_AS_U8, .written = type};
    array.id = H5Dcreate2(file->id, name, native_type(type), space, link, creation, H5P_DEFAULT);
    ua_status status =
        array.id < 0 ? ua_h5_fail(file, "add", name, error) : remember(file, array, error);
    if (status != UA_OK)
        ua_h5_drop(array.id);
    ua_h5_drop(creation);
    ua_h5_drop(link);
    ua_h5_drop(space);
    return status;
}

ua_status ua_h5_write(ua_h5 *file, const char *name, int64_t first, int64_t count,
                      const void *values, ua_error *error)
{
    UA_H5_ENTER;
    ua_h5_array *array;
    UA_TRY(find_rows(file, name, first, count, &array, error));
    if (count == 0)
        return UA_OK;
    return transfer(file, array, first, count, native_type(array->written), NULL, values, error);
}
