/* The two kinds of source behind raw.h: a folder of images (folder.c), and arrays (arrays.c). */
#ifndef UA_DATA_PREPARE_RAW_SOURCES_H
#define UA_DATA_PREPARE_RAW_SOURCES_H

#include <string.h>
#include <sys/stat.h>
#include <zlib.h>

#include "data/prepare/raw/raw.h"

ua_status ua_raw_list_images(ua_raw *raw, ua_error *error);
/* Leaves `count` at 0 for a folder that is not CIFAR-10's or MNIST's. */
ua_status ua_raw_open_arrays(ua_raw *raw, ua_error *error);
/* Rows as they are stored, in bytes or f32. */
ua_status ua_raw_read_rows(ua_raw *raw, int64_t first, int64_t count, void *rows, ua_error *error);

/* Whether --white and --black ask for values to be rounded to bytes. */
static inline bool ua_raw_rounds(const ua_raw *raw)
{
    return raw->options.white != raw->options.black;
}

/* Makes a file part of the source's identity. */
static inline void ua_raw_note_file(ua_raw *raw, const char *name, const char *path)
{
    struct stat file = {0};
    ua_file_set_add(&raw->files, name, path);
    (void)stat(path, &file);
    const int64_t facts[] = {file.st_size, file.st_mtim.tv_sec};
    raw->digest = (uint32_t)crc32_z(raw->digest, (const Bytef *)name, strlen(name) + 1);
    raw->digest = (uint32_t)crc32_z(raw->digest, (const Bytef *)facts, sizeof facts);
}

#endif
