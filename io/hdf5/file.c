/* Opening, creating and closing HDF5 files. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "core/text.h"
#include "io/foreign.h"
#include "io/format.h"
#include "io/hdf5/private.h"
#include "io/hdf5/wrap.h"

enum {
    FIRST_RESERVE = 64 << 10, /* for the superblock and the root group */
    MAX_EMPTY_BYTES = 4 << 10,
};

bool ua_h5_is_own(const ua_h5 *file)
{
    UA_H5_ENTER;
    return H5Aexists(file->id, "uaflow.kind") > 0;
}

static ua_status check_format(ua_h5 *file, ua_error *error)
{
    ua_settings attributes = {0};
    ua_status status = ua_h5_read_attributes(file, "/", &attributes, error);
    if (status == UA_OK && ua_format_refuse_newer_arrays(&attributes, error) != UA_OK)
        status = ua_error_prefix(error, "%s", file->path.text);
    ua_settings_release(&attributes);
    return status;
}

static ua_status open_existing(ua_h5 *file, hid_t access, ua_error *error)
{
    UA_TRY(ua_input_open(&file->input, file->path.text, error));
    UA_TRY(ua_input_keep(&file->input, error));
    if (file->input.size == 0)
        return ua_fail(error, UA_ERROR_INPUT, "%s: not an HDF5 file: it is empty", file->path.text);
    ua_h5_register_lzf();
    file->id = H5Fopen(file->path.text, H5F_ACC_RDONLY, access);
    if (file->id < 0)
        return ua_h5_fail(file, "read", "it as HDF5", error);
    return ua_h5_is_own(file) ? check_format(file, error) : UA_OK;
}

/* The caller drops it. */
static hid_t file_creation(void)
{
    hid_t creation = H5Pcreate(H5P_FILE_CREATE);
    H5Pset_attr_creation_order(creation, H5P_CRT_ORDER_TRACKED | H5P_CRT_ORDER_INDEXED);
    H5Pset_obj_track_times(creation, false); /* the same contents give the same bytes */
    return creation;
}

static ua_status create_new(ua_h5 *file, hid_t access, ua_error *error)
{
    UA_TRY(ua_draft_open(&file->draft, file->path.text, error));
    UA_TRY(ua_h5_reserve(file, FIRST_RESERVE, error));
    hid_t creation = file_creation();
    file->id = H5Fcreate(file->draft.temporary.text, H5F_ACC_TRUNC, creation, access);
    ua_status status = file->id < 0 ? ua_h5_fail(file, "create", "the file", error)
                                    : ua_h5_reserve(file, 0, error); /* truncating gave it up */
    ua_h5_drop(creation);
    return status;
}

/* H5Fcreate would empty the draft. So an empty file is made in memory, laid over the draft's first
 * bytes, and opened; HDF5 takes what lies past its end for free space. */
static ua_status create_in_place(ua_h5 *file, hid_t access, ua_error *error)
{
    char image[MAX_EMPTY_BYTES];
    UA_TRY(ua_h5_reserve(file, FIRST_RESERVE, error));
    hid_t creation = file_creation(), memory = H5Pcreate(H5P_FILE_ACCESS);
    H5Pset_fapl_core(memory, sizeof image, false);
    hid_t empty = H5Fcreate("an empty file/", H5F_ACC_TRUNC, creation, memory);
    ssize_t size =
        H5Fflush(empty, H5F_SCOPE_LOCAL) < 0 ? -1 : H5Fget_file_image(empty, image, sizeof image);
    H5Pset_meta_block_size(access, 0); /* nothing is pooled, so offsets do not depend on sizes */
    H5Pset_small_data_block_size(access, 0);
    if (size > 0 && pwrite(fileno(file->draft.stream), image, (size_t)size, 0) == size)
        file->id = H5Fopen(file->draft.temporary.text, H5F_ACC_RDWR, access);
    ua_status status = file->id > 0 ? UA_OK : ua_h5_fail(file, "create", "the file", error);
    ua_h5_drop(empty);
    ua_h5_drop(memory);
    ua_h5_drop(creation);
    return status;
}

static ua_status start(const char *path, const ua_draft *borrowed,
                       ua_status (*begin)(ua_h5 *, hid_t, ua_error *), ua_h5 **file,
                       ua_error *error)
{
    *file = calloc(1, sizeof **file);
    if (!*file)
        return ua_fail_memory(error, path);
    (*file)->borrowed = borrowed != NULL;
    if (borrowed)
        (*file)->draft = *borrowed;
    UA_H5_ENTER;
    (*file)->transfer = H5Pcreate(H5P_DATASET_XFER);
    H5Pset_buffer((*file)->transfer, sizeof(*file)->conversion, (*file)->conversion, NULL);
    hid_t access = ua_h5_access();
    ua_status status = ua_filename_set(&(*file)->path, path, error);
    if (status == UA_OK)
        status = begin(*file, access, error);
    ua_h5_drop(access);
    if (status != UA_OK) {
        ua_h5_close(*file);
        *file = NULL;
    }
    return status;
}

ua_status ua_h5_open(const char *path, ua_h5 **file, ua_error *error)
{
    const ua_status status = start(path, NULL, open_existing, file, error);
    (void)ua_foreign_explain(path, status, error);
    return status;
}

ua_status ua_h5_create(const char *path, ua_h5 **file, ua_error *error)
{
    return start(path, NULL, create_new, file, error);
}

ua_status ua_h5_wrap(const ua_draft *draft, const char *name, ua_shape shape, ua_element_kind type,
                     int64_t *offset, ua_h5 **file, ua_error *error)
{
    UA_H5_ENTER;
    /* First, since HDF5 would cut the rows off if it closed a file without their array. */
    int64_t bytes = ua_shape_count(shape) * ua_element_type(type).bytes;
    int problem = ua_h5_allocate(fileno(draft->stream), bytes + 2 * (int64_t)FIRST_RESERVE);
    *file = NULL;
    if (problem)
        return ua_fail(error, UA_ERROR_IO, "%s: cannot write %s: %s", draft->target.text,
                       ua_bytes_text(bytes).text, strerror(problem));
    UA_TRY(start(draft->target.text, draft, create_in_place, file, error));
    UA_TRY(ua_h5_add_as(*file, name, shape, type, error));
    *offset = (int64_t)H5Dget_offset((*file)->arrays[0].id);
    return *offset > 0 ? UA_OK : ua_h5_fail(*file, "place", name, error);
}

static bool close_handles(ua_h5 *file)
{
    bool closed = true;
    for (; file->count > 0; file->count--)
        closed &= H5Dclose(file->arrays[file->count - 1].id) >= 0;
    if (file->id > 0)
        closed &= H5Fclose(file->id) >= 0;
    file->id = H5I_INVALID_HID;
    return closed;
}

ua_status ua_h5_commit(ua_h5 *file, ua_error *error)
{
    UA_H5_ENTER;
    UA_TRY(ua_h5_reserve(file, 0, error));
    hsize_t size;
    if (H5Fflush(file->id, H5F_SCOPE_LOCAL) < 0 || H5Fget_filesize(file->id, &size) < 0 ||
        !close_handles(file))
        return ua_h5_fail(file, "write", "the file", error);
    if (ftruncate(fileno(file->draft.stream), (off_t)size) != 0) /* to what was used */
        return ua_fail(error, UA_ERROR_IO, "%s: cannot write: %s", file->path.text,
                       strerror(errno));
    return file->borrowed ? UA_OK : ua_draft_commit(&file->draft, error);
}

void ua_h5_close(ua_h5 *file)
{
    if (!file)
        return;
    UA_H5_ENTER;
    close_handles(file);
    ua_h5_drop(file->transfer);
    ua_input_close(&file->input);
    if (!file->borrowed)
        ua_draft_discard(&file->draft);
    ua_arena_release(&file->arena);
    free(file);
}
