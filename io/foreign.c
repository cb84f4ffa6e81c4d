#include "io/foreign.h"

#include <dirent.h>
#include <string.h>
#include <zip.h>
#include <zlib.h>

#include "core/file.h"
#include "core/text.h"
#include "io/numbers.h"

enum { START_BYTES = 512, MAX_FILES = 64, MAX_ENTRIES = 1024, MAX_DEPTH = 4 };

typedef enum {
    UNKNOWN,
    LFS,
    WEB_PAGE,
    PARQUET,
    ARROW,
    HUGGING_FACE,
    LEROBOT,
    TFRECORD,
    LMDB,
    SQLITE,
    NETCDF,
    ZARR2,
    ZARR3,
    WORKBOOK,
    HEIC,
    AVIF,
    JPEG_XL,
    JPEG_2000,
    NETPBM,
    OPENEXR,
    DICOM,
    NIFTI,
    VIDEO,
    AUDIO,
    GGUF,
    ARCHIVE,
    COMPRESSED,
    FORMATS
} format;

#define UNREAD ", which uaflow does not read: "
#define EXPORT "write its images to a folder, or its table to CSV, "
#define TO_PNG "convert it to PNG, as with `magick mogrify -format png`"
#define TO_NPY "save its arrays as .npy or HDF5, "

/* Each follows "is". */
static const char *const descriptions[FORMATS] = {
    [LFS] = "a Git LFS pointer, not the file itself: run `git lfs pull`",
    [WEB_PAGE] = "a web page (HTML or XML), as a failed download leaves: download the file again",
    [PARQUET] = "Parquet" UNREAD EXPORT "as with pandas.read_parquet",
    [ARROW] = "Arrow (Feather)" UNREAD EXPORT "as with pyarrow",
    [HUGGING_FACE] =
        "a Hugging Face data set in Arrow files" UNREAD EXPORT "as with datasets.load_from_disk",
    [LEROBOT] = "a LeRobot data set" UNREAD "save its episodes as a zarr 2 store with data/state, "
                "data/action and meta/episode_ends",
    [TFRECORD] = "TFRecord" UNREAD EXPORT "as with tf.data",
    [LMDB] = "an LMDB database" UNREAD "export its images to a folder",
    [SQLITE] = "an SQLite database" UNREAD "export its table to CSV",
    [NETCDF] = "classic NetCDF" UNREAD "`nccopy -k nc4` converts it to HDF5",
    [ZARR2] = "a zarr store, which uaflow reads only as a robot's episodes, for a policy: "
              "otherwise save its arrays as .npy or HDF5",
    [ZARR3] = "zarr 3" UNREAD "save it with zarr_format=2",
    [WORKBOOK] = "an Excel or OpenDocument file" UNREAD "save it as CSV",
    [HEIC] = "a HEIC image" UNREAD TO_PNG,
    [AVIF] = "an AVIF image" UNREAD TO_PNG,
    [JPEG_XL] = "a JPEG XL image" UNREAD TO_PNG,
    [JPEG_2000] = "a JPEG 2000 image" UNREAD TO_PNG,
    [NETPBM] = "a PPM or PGM image" UNREAD TO_PNG,
    [OPENEXR] = "an OpenEXR image" UNREAD "save its pixels as .npy or HDF5",
    [DICOM] = "DICOM" UNREAD TO_NPY "as with pydicom",
    [NIFTI] = "NIfTI" UNREAD TO_NPY "as with nibabel",
    [VIDEO] = "a video" UNREAD "write its frames to a folder, as with `ffmpeg -i FILE %06d.png`",
    [AUDIO] = "audio" UNREAD "save its samples as .npy or HDF5",
    [GGUF] = "GGUF" UNREAD "use the safetensors or PyTorch file that it was made from",
    [ARCHIVE] = "an archive: unpack it, or if it holds images, give it to `uaflow prepare`",
    [COMPRESSED] = "a compressed file: decompress it first",
};

/* ---- By first bytes */

#define AT(offset, bytes) offset, sizeof(bytes) - 1, bytes

/* The first that matches counts. */
static const struct {
    format kind;
    int offset, size;
    const char *bytes;
} signatures[] = {
    {PARQUET, AT(0, "PAR1")},
    {ARROW, AT(0, "ARROW1")},
    {ARROW, AT(0, "FEA1")},
    {LMDB, AT(16, "\xde\xc0\xef\xbe")},
    {SQLITE, AT(0, "SQLite format 3")},
    {NETCDF, AT(0, "CDF\x01")},
    {NETCDF, AT(0, "CDF\x02")},
    {NETCDF, AT(0, "CDF\x05")},
    {WORKBOOK, AT(0, "\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1")},
    {AVIF, AT(4, "ftypavi")},
    {HEIC, AT(4, "ftyphe")},
    {HEIC, AT(4, "ftypmif1")},
    {HEIC, AT(4, "ftypmsf1")},
    {AUDIO, AT(4, "ftypM4A")},
    {VIDEO, AT(4, "ftyp")},
    {VIDEO, AT(0, "\x1a\x45\xdf\xa3")},
    {VIDEO, AT(8, "AVI LIST")},
    {AUDIO, AT(8, "WAVEfmt")},
    {AUDIO, AT(0, "fLaC")},
    {JPEG_XL, AT(0, "\xff\x0a")},
    {JPEG_XL, AT(4, "JXL \r\n")},
    {JPEG_2000, AT(4, "jP  \r\n")},
    {JPEG_2000, AT(0, "\xff\x4f\xff\x51")},
    {NETPBM, AT(0, "P5\n")},
    {NETPBM, AT(0, "P6\n")},
    {OPENEXR, AT(0, "\x76\x2f\x31\x01")},
    {DICOM, AT(128, "DICM")},
    {NIFTI, AT(344, "n+1\0")},
    {NIFTI, AT(344, "ni1\0")},
    {NIFTI, AT(4, "n+2\0")},
    {GGUF, AT(0, "GGUF")},
    {ARCHIVE, AT(257, "ustar")},
    {COMPRESSED, AT(0, "7z\xbc\xaf")},
    {COMPRESSED, AT(0, "Rar!\x1a")},
    {COMPRESSED, AT(0, "BZh")},
    {COMPRESSED, AT(0, "\xfd\x37zXZ")},
    {COMPRESSED, AT(0, "\x28\xb5\x2f\xfd")},
};

/* A record starts with its length in 8 bytes, and their masked CRC-32C. */
static bool is_tfrecord(const uint8_t *start)
{
    uint32_t crc = UINT32_MAX;
    for (int bit = 0; bit < 64; bit++)
        crc = crc >> 1 ^ ((crc ^ (uint32_t)start[bit / 8] >> bit % 8) & 1 ? 0x82F63B78U : 0);
    return ua_load_bits(start + 8, 4, false) == (~crc >> 15 | ~crc << 17) + 0xA282EAD8U;
}

/* A stream has no magic: a marker, the length of its schema, and the offset of that one's root. */
static bool is_arrow_stream(const uint8_t *start)
{
    const uint64_t length = ua_load_bits(start + 4, 4, false),
                   root = ua_load_bits(start + 8, 4, false);
    return memcmp(start, "\xff\xff\xff\xff", 4) == 0 && length % 8 == 0 && root > 0 &&
           root < length;
}

static format format_of_text(const char *text)
{
    static const char *const pages[] = {"<!DOCTYPE html", "<!DOCTYPE HTML", "<!doctype html",
                                        "<html",          "<HTML",          "<?xml"};
    if (ua_starts_with(text, "version https://git-lfs"))
        return LFS;
    text += strspn(text, "\xef\xbb\xbf \t\r\n");
    for (int i = 0; i < UA_COUNT(pages); i++)
        if (ua_starts_with(text, pages[i]))
            return WEB_PAGE;
    return UNKNOWN;
}

static format format_of_bytes(const void *bytes, int64_t size)
{
    uint8_t start[START_BYTES + 1] = {0};
    bool text = true;
    for (int i = 0; i < ua_imin(size, START_BYTES); i++) {
        start[i] = ((const uint8_t *)bytes)[i];
        text = text && start[i] >= '\t';
    }
    if (text)
        return format_of_text((const char *)start);
    for (int i = 0; i < UA_COUNT(signatures); i++)
        if (memcmp(start + signatures[i].offset, signatures[i].bytes, (size_t)signatures[i].size) ==
            0)
            return signatures[i].kind;
    return is_tfrecord(start) ? TFRECORD : is_arrow_stream(start) ? ARROW : UNKNOWN;
}

/* ---- By the names in a folder or a zip */

/* The first that is there counts. */
static const struct {
    format kind;
    const char *name;
} markers[] = {
    {LEROBOT, "meta/info.json"},
    {HUGGING_FACE, "dataset_dict.json"},
    {ZARR3, "zarr.json"},
    {ZARR2, ".zgroup"},
    {ZARR2, ".zarray"},
    {LMDB, "data.mdb"},
    {WORKBOOK, "xl/workbook.xml"},
    {WORKBOOK, "xl/workbook.bin"},
    {WORKBOOK, "META-INF/manifest.xml"},
};

static format format_of_member(const char *name)
{
    for (int i = 0; i < UA_COUNT(markers); i++) {
        const size_t folder = strlen(name) - strlen(markers[i].name);
        if (ua_ends_with(name, markers[i].name) && (folder == 0 || name[folder - 1] == '/'))
            return markers[i].kind;
    }
    return UNKNOWN;
}

/* NumPy's and PyTorch's files are zips too, and their readers know best what is wrong with one. */
static format format_of_zip(const char *path)
{
    zip_t *zip = zip_open(path, ZIP_RDONLY, NULL);
    if (!zip)
        return UNKNOWN;
    const zip_int64_t count = zip_get_num_entries(zip, 0);
    format kind = UNKNOWN;
    bool read_by_us = count == 0;
    for (zip_int64_t i = 0; !kind && i < count; i++) {
        const char *name = zip_get_name(zip, (zip_uint64_t)i, 0);
        kind = name ? format_of_member(name) : UNKNOWN;
        read_by_us |= !name || ua_ends_with(name, ".npy") || strstr(name, "/data.pkl") ||
                      ua_ends_with(name, "/version");
    }
    zip_discard(zip);
    return kind || read_by_us ? kind : ARCHIVE;
}

static format format_of_file(const char *path)
{
    ua_input input; /* only a regular file: a pipe would block */
    ua_error unused;
    if (ua_input_open(&input, path, &unused) != UA_OK)
        return UNKNOWN;
    ua_input_close(&input);
    gzFile file = gzopen(path, "rbe");
    if (!file)
        return UNKNOWN;
    char start[START_BYTES] = "";
    const int size = gzread(file, start, sizeof start);
    const bool gzipped = !gzdirect(file);
    gzclose(file);
    if (!gzipped && ua_starts_with(start, "PK\3\4"))
        return format_of_zip(path);
    const format kind = format_of_bytes(start, size);
    /* IDX, the one format that is read gzipped, starts with two zeros. */
    return !kind && gzipped && size > 0 && (start[0] || start[1]) ? COMPRESSED : kind;
}

static format format_by_marker(const char *folder)
{
    ua_filename path;
    ua_error unused;
    for (int i = 0; i < UA_COUNT(markers); i++)
        if (ua_filename_join(&path, folder, markers[i].name, &unused) == UA_OK &&
            ua_file_exists(path.text))
            return markers[i].kind;
    return UNKNOWN;
}

/* ---- By what most files of a folder are */

typedef struct {
    int entries, files, counts[FORMATS];
    format commonest;
    ua_filename example;
} census;

static bool is_description(const char *name)
{
    static const char *const endings[] = {".md", ".txt", ".json", ".yaml", ".py", ".lock", ".xml"};
    bool found = name[0] == '.' || ua_starts_with(name, "LICENSE");
    for (int i = 0; i < UA_COUNT(endings); i++)
        found = found || ua_ends_with(name, endings[i]);
    return found;
}

static void count_path(census *c, const ua_filename *path, format kind)
{
    c->files++;
    if (++c->counts[kind] > c->counts[c->commonest]) {
        c->commonest = kind;
        c->example = *path;
    }
}

static void count_folder(census *c, const char *folder, int depth)
{
    DIR *listing = opendir(folder);
    if (!listing)
        return;
    ua_filename path;
    ua_error unused;
    const struct dirent *entry;
    while (c->files < MAX_FILES && c->entries++ < MAX_ENTRIES && (entry = readdir(listing))) {
        if (is_description(entry->d_name) ||
            ua_filename_join(&path, folder, entry->d_name, &unused) != UA_OK)
            continue;
        const bool is_folder = ua_is_folder(path.text);
        const format kind = is_folder ? format_by_marker(path.text) : format_of_file(path.text);
        if (kind || !is_folder)
            count_path(c, &path, kind);
        else if (depth < MAX_DEPTH)
            count_folder(c, path.text, depth + 1);
    }
    closedir(listing);
}

ua_status ua_foreign_refuse_bytes(const void *bytes, int64_t size, ua_error *error)
{
    const format kind = format_of_bytes(bytes, size);
    return kind ? ua_fail(error, UA_ERROR_INPUT, "is %s", descriptions[kind]) : UA_OK;
}

/* What a path is; or, with a file in `c->example`, what most of a folder's files are. */
static format format_of_path(const char *path, census *c)
{
    if (!ua_is_folder(path))
        return format_of_file(path);
    const format kind = format_by_marker(path);
    if (kind)
        return kind;
    count_folder(c, path, 1);
    return 2 * c->counts[c->commonest] > c->files ? c->commonest : UNKNOWN;
}

bool ua_is_zarr2(const char *path)
{
    return format_of_path(path, &(census){0}) == ZARR2;
}

ua_status ua_foreign_explain(const char *path, ua_status status, ua_error *error)
{
    census c = {0};
    const format kind = status == UA_ERROR_INPUT ? format_of_path(path, &c) : UNKNOWN;
    if (kind && c.files > 0)
        return ua_fail(error, status, "%s: holds %s, and that is %s", path, c.example.text,
                       descriptions[kind]);
    return kind ? ua_fail(error, status, "%s: is %s", path, descriptions[kind]) : status;
}
