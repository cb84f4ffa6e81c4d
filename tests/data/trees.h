/* Small folders and archives for tests. Each picture is of one grey level, which tells its row. */
#ifndef UA_TESTS_DATA_TREES_H
#define UA_TESTS_DATA_TREES_H

#include <archive.h>
#include <archive_entry.h>
#include <png.h>
#include <stdlib.h>

#include "core/text.h"
#include "io/npy.h"
#include "tests/support/command.h"
#include "tests/support/models.h"

/* The scratch path of a name, whose folders now exist. */
static inline const char *place(const char *name)
{
    ua_error error;
    const char *slash = strrchr(name, '/');
    if (slash)
        assert_ok(
            ua_folder_create(scratch_path(text_of("%.*s", (int)(slash - name), name)), &error));
    return scratch_path(name);
}

static inline void put_text(const char *name, const char *text)
{
    place(name);
    scratch_text(name, text);
}

static inline void put_picture(const char *name, int width, int height, int level)
{
    png_image image = {.version = PNG_IMAGE_VERSION,
                       .width = (png_uint_32)width,
                       .height = (png_uint_32)height,
                       .format = PNG_FORMAT_GRAY};
    void *pixels = memset(scratch(width, (size_t)height), level, (size_t)width * (size_t)height);
    require(png_image_write_to_file(&image, place(name), 0, pixels, 0, NULL), "%s", name);
}

/* Pictures of 4 x 4 in `root`, from "a/1.png b/2.png ...". They get the levels 1, 2, ... */
static inline void put_pictures(const char *root, const char *names)
{
    char *rest = (char *)text_of("%s", names);
    int level = 0;
    for (const char *name; (name = strsep(&rest, " "));)
        put_picture(text_of("%s/%s", root, name), 4, 4, ++level);
}

static inline void put_array(const char *name, ua_shape shape, const float *values)
{
    ua_error error;
    ua_npy *file;
    assert_ok(ua_npy_create(place(name), &file, &error));
    assert_ok(ua_npy_put(file, "x", shape, UA_AS_F32, values, &error));
    assert_ok(ua_npy_commit(file, &error));
    ua_npy_close(file);
}

/* An archive, of the kind that its name says, with these files of `root` in this order. Each is
 * stored under `top` and its name. "NAME>TARGET" is a symbolic link, and "NAME=TARGET" a hard one.
 */
static inline const char *pack(const char *name, const char *root, const char *top,
                               const char *names)
{
    struct archive *archive = archive_write_new();
    if (ua_ends_with(name, ".zip"))
        archive_write_set_format_zip(archive);
    else
        archive_write_set_format_pax_restricted(archive);
    archive_write_add_filter(archive, ua_ends_with(name, "gz")     ? ARCHIVE_FILTER_GZIP
                                      : ua_ends_with(name, ".xz")  ? ARCHIVE_FILTER_XZ
                                      : ua_ends_with(name, ".zst") ? ARCHIVE_FILTER_ZSTD
                                      : ua_ends_with(name, ".bz2") ? ARCHIVE_FILTER_BZIP2
                                                                   : ARCHIVE_FILTER_NONE);
    assert_int_equal(archive_write_open_filename(archive, place(name)), ARCHIVE_OK);
    char *rest = (char *)text_of("%s", names);
    for (const char *file; (file = strsep(&rest, " "));) {
        const char *link = strpbrk(file, ">=");
        int64_t size = 0;
        const char *bytes =
            link ? "" : file_contents(scratch_path(text_of("%s/%s", root, file)), &size);
        struct archive_entry *entry = archive_entry_new();
        archive_entry_set_pathname(entry, text_of("%s%.*s", top, (int)strcspn(file, ">="), file));
        archive_entry_set_mode(entry, (link && *link == '>' ? AE_IFLNK : AE_IFREG) | 0644);
        archive_entry_set_size(entry, size);
        if (link)
            (*link == '>' ? archive_entry_set_symlink : archive_entry_set_hardlink)(entry,
                                                                                    link + 1);
        assert_true(archive_write_header(archive, entry) >= ARCHIVE_WARN);
        assert_int_equal(archive_write_data(archive, bytes, (size_t)size), size);
        archive_entry_free(entry);
    }
    assert_int_equal(archive_write_free(archive), ARCHIVE_OK);
    return scratch_path(name);
}

#endif
