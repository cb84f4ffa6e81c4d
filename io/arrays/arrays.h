/* Named arrays in a file, whoever wrote it, read by rows (indices of the first axis). The format
 * is told by content:
 *
 *     HDF5, .npz             their arrays, in bounded memory
 *     .npy                   one array, called "x", in bounded memory
 *     .mat                   its variables, each held whole, with their rows along the first axis
 *     IDX, gzipped or not    one array, called "x", held whole
 *     .pt, safetensors       their tensors, in bounded memory. A lone tensor is "x", and a pair of
 *                            samples and labels is "x" and "y"
 *     a pickled dict         its NumPy arrays and lists of numbers, held whole. CIFAR's batches
 *                            are such dicts, and so are LFM's statistics, inside a .npy
 *
 * Any integer, float or bool type, byte order, memory order and compression reads the same.
 * A ua_arrays belongs to one thread at a time. Messages name the file. */
#ifndef UA_IO_ARRAYS_ARRAYS_H
#define UA_IO_ARRAYS_ARRAYS_H

#include "core/file.h"
#include "io/channels.h"
#include "io/hdf5/hdf5.h"

typedef struct ua_arrays ua_arrays;

typedef struct {
    ua_shape shape; /* NumPy's single numbers have the shape [1] */
    bool bytes;     /* stored as unsigned bytes, as pixels are */
} ua_array_info;

ua_status ua_arrays_open(const char *path, ua_arrays **file, ua_error *error);
void ua_arrays_close(ua_arrays *file);
/* From now on messages call the file by this name. */
void ua_arrays_rename(ua_arrays *file, const ua_filename *name);
/* A set with no arrays yet, whose images have their channels first. */
ua_status ua_arrays_create(const char *name, ua_arrays **file, ua_error *error);
/* Adds to it an array that fills the file `rows`, which it takes over. */
ua_status ua_arrays_adopt(ua_arrays *file, const char *name, ua_shape shape, ua_element_kind type,
                          ua_input *rows, ua_error *error);
/* For its attributes; NULL if the file is not HDF5. */
ua_h5 *ua_arrays_hdf5(const ua_arrays *file);
/* First in uaflow's own files; in others, a row's shape must tell. */
ua_channels ua_arrays_channels(const ua_arrays *file);

bool ua_arrays_has(const ua_arrays *file, const char *name);
/* The first of a NULL-terminated list of names that the file has, or NULL. */
const char *ua_arrays_first(const ua_arrays *file, const char *const *names);
/* The same, or else its only array. The error says what the file does hold. */
ua_status ua_arrays_choose(const ua_arrays *file, const char *const *names, const char **name,
                           ua_error *error);
ua_status ua_arrays_describe(ua_arrays *file, const char *name, ua_array_info *info,
                             ua_error *error);
/* For an array that should hold one value for each of so many rows. If it is [rows], [rows, 1] or
 * MATLAB's [1, rows], it is [rows] from now on; any other keeps its shape. */
ua_status ua_arrays_describe_column(ua_arrays *file, const char *name, int64_t rows,
                                    ua_shape *shape, ua_error *error);
/* To end a message that an array's rows do not match those of another. Empty unless the other has
 * as many along its last axis. */
const char *ua_reversed_axes_hint(int64_t rows, ua_shape other);

/* Rows first .. first + count - 1, dense and row-major. Refuses, by its row, a value that is not
 * finite or that `as` cannot hold. Reading forwards is always cheap, and an .npz's checksum is
 * checked when that reaches an array's end. */
ua_status ua_arrays_read(ua_arrays *file, const char *name, int64_t first, int64_t count,
                         ua_element_kind as, void *values, ua_error *error);
/* Makes single rows cheap to read in any order. If compression or Fortran order makes them slow,
 * the first call copies the array to a nameless file under TMPDIR, or /var/tmp. */
ua_status ua_arrays_prepare_shuffle(ua_arrays *file, const char *name, ua_error *error);

#endif
