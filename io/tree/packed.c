#include "io/tree/packed.h"

#include <archive.h>
#include <archive_entry.h>
#include <errno.h>
#include <string.h>
#include <unistd.h>
#include <zlib.h>

#include "core/text.h"
#include "io/deflate.h"
#include "io/scratch.h"

enum { PIECE_BYTES = 1 << 16, TAR_BLOCK = 512, HEADER_READ_BYTES = 8 * TAR_BLOCK };

/* ---- Names */

/* Adds a name to `path`, which is empty or ends in '/', and ends it in '/' again. No name leads
 * above the root. False if a part is hidden, or nothing is left. A long name is cut, at a length
 * that ua_entries_add refuses. */
static bool walk(ua_filename *path, const char *name, const char *separators)
{
    size_t end = strlen(path->text);
    for (size_t length; *name; name += length + (name[length] != '\0')) {
        length = strcspn(name, separators);
        const bool dots = length <= 2 && strspn(name, ".") == length;
        if (!dots && ua_is_hidden_name(name, length))
            return false;
        if (dots && length == 2 && end > 0)
            for (end--; end > 0 && path->text[end - 1] != '/';)
                end--;
        if (!dots && end <= UA_MAX_ENTRY_NAME + 1)
            end += (size_t)sprintf(path->text + end, "%.*s/",
                                   (int)ua_imin((int64_t)length, UA_MAX_ENTRY_NAME - (int)end + 2),
                                   name);
    }
    path->text[end] = '\0';
    return end > 0;
}

static bool name_entry(ua_filename *path, const char *name, const char *separators, bool folder)
{
    const bool visible = walk(path, name, separators);
    if (visible && !folder)
        path->text[strlen(path->text) - 1] = '\0';
    return visible;
}

/* ---- The spool */

static ua_status spool_bytes(ua_spool *spool, const void *bytes, int64_t size, ua_error *error)
{
    if (spool->file.size + size > spool->limit)
        return ua_fail(error, UA_ERROR_INPUT,
                       "it unpacks to more than %s, which is the limit for its size; unpack it, "
                       "and give its folder",
                       ua_bytes_text(spool->limit).text);
    if ((spool->file.stream || ua_scratch_open(&spool->file, -1)) &&
        ua_scratch_append(&spool->file, bytes, size))
        return UA_OK;
    return ua_fail(error, UA_ERROR_IO, "cannot be decompressed in %s: %s; point TMPDIR elsewhere",
                   ua_scratch_folder(), strerror(errno));
}

/* ---- Tar */

typedef struct {
    ua_input input;
    struct archive *archive;
    int64_t at, end, step;
    ua_error problem; /* of the file itself */
    char piece[PIECE_BYTES];
} stream;

static la_ssize_t read_piece(struct archive *archive, void *context, const void **bytes)
{
    (void)archive;
    stream *s = context;
    const int64_t size = ua_imin(s->step, s->end - s->at);
    if (ua_input_read(&s->input, s->at, size, s->piece, &s->problem) != UA_OK)
        return -1;
    s->at += size;
    *bytes = s->piece;
    return size;
}

static la_int64_t skip_bytes(struct archive *archive, void *context, la_int64_t wanted)
{
    (void)archive;
    stream *s = context;
    const int64_t size = ua_imin(wanted, s->end - s->at);
    s->at += size;
    return size;
}

static ua_status refuse_stream(const stream *s, ua_error *error)
{
    const char *why = archive_error_string(s->archive);
    if (s->problem.status != UA_OK)
        return (*error = s->problem).status;
    return ua_fail(error, UA_ERROR_INPUT, "cut short, damaged or not a tar archive%s%s",
                   why ? ": " : "", why ? why : "");
}

/* As a plain tar, or else as one compressed stream. */
static ua_status open_stream(stream *s, ua_extent extent, bool tar, ua_error *error)
{
    s->at = extent.start;
    s->end = extent.start + extent.size;
    s->step = tar ? HEADER_READ_BYTES : PIECE_BYTES;
    UA_TRY(ua_input_open(&s->input, extent.path, error));
    s->input.watch = (ua_watch){0}; /* it may be the spool, which grows meanwhile */
    s->archive = archive_read_new();
    if (!s->archive)
        return ua_fail_memory(error, "an archive");
    if (tar) {
        archive_read_support_format_tar(s->archive);
    } else {
        archive_read_support_format_raw(s->archive);
        archive_read_support_filter_bzip2(s->archive);
        archive_read_support_filter_xz(s->archive);
        archive_read_support_filter_zstd(s->archive);
    }
    return archive_read_open2(s->archive, s, NULL, read_piece, skip_bytes, NULL) == ARCHIVE_OK
               ? UA_OK
               : refuse_stream(s, error);
}

static void close_stream(stream *s)
{
    archive_read_free(s->archive);
    s->archive = NULL;
    ua_input_close(&s->input);
}

/* With zlib, since libarchive does not check gzip's CRC. */
static ua_status spool_gzip(stream *s, ua_extent extent, ua_spool *spool, ua_error *error)
{
    const int descriptor = dup(fileno(s->input.stream));
    gzFile file = lseek(descriptor, extent.start, SEEK_SET) < 0 ? NULL : gzdopen(descriptor, "rb");
    if (!file) {
        const ua_status status = ua_fail_system(error, "open", extent.path);
        close(descriptor);
        return status;
    }
    ua_status status = UA_OK;
    int got, problem;
    gzbuffer(file, PIECE_BYTES);
    while (status == UA_OK && (got = gzread(file, s->piece, PIECE_BYTES)) > 0)
        status = spool_bytes(spool, s->piece, got, error);
    gzerror(file, &problem);
    gzclose(file);
    if (status != UA_OK || problem == Z_OK)
        return status;
    return ua_fail(error, UA_ERROR_INPUT, "%s",
                   problem == Z_BUF_ERROR ? "cut short: its gzip stream has no end"
                                          : "damaged: its gzip stream fails its check");
}

static ua_status spool_filtered(stream *s, ua_spool *spool, ua_error *error)
{
    char plain[PIECE_BYTES];
    struct archive_entry *whole;
    la_ssize_t got;
    if (archive_read_next_header(s->archive, &whole) != ARCHIVE_OK)
        return refuse_stream(s, error);
    while ((got = archive_read_data(s->archive, plain, sizeof plain)) > 0)
        UA_TRY(spool_bytes(spool, plain, got, error));
    return got == 0 ? UA_OK : refuse_stream(s, error);
}

static ua_status decompress(stream *s, ua_extent *extent, ua_spool *spool, ua_error *error)
{
    uint8_t magic[2] = {0};
    const int64_t start = spool->file.size;
    if (extent->size < (int64_t)sizeof magic)
        return ua_fail(error, UA_ERROR_INPUT, "it is empty");
    UA_TRY(open_stream(s, *extent, false, error));
    UA_TRY(ua_input_read(&s->input, extent->start, sizeof magic, magic, error));
    const bool gzip = magic[0] == 0x1f && magic[1] == 0x8b;
    if (!gzip && archive_filter_count(s->archive) == 1)
        return UA_OK;
    UA_TRY(gzip ? spool_gzip(s, *extent, spool, error) : spool_filtered(s, spool, error));
    *extent = (ua_extent){spool->file.path.text, start, spool->file.size - start};
    return extent->size > 0 ? UA_OK : ua_fail(error, UA_ERROR_INPUT, "it is empty");
}

/* A link's `size` is at first the index of its target's name among `targets`. */
static ua_status add_member(struct archive_entry *member, int64_t place, ua_entries *list,
                            ua_entries *targets, ua_error *error)
{
    const char *stored = archive_entry_pathname(member), *hard = archive_entry_hardlink(member);
    const char *link = hard ? hard : archive_entry_symlink(member);
    const bool folder = !link && archive_entry_filetype(member) == AE_IFDIR;
    ua_filename name, target;
    *name.text = '\0';
    if (!stored)
        return ua_fail(error, UA_ERROR_INPUT, "an entry's name cannot be read");
    if (!(link || folder || archive_entry_filetype(member) == AE_IFREG) ||
        !name_entry(&name, stored, "/", folder))
        return UA_OK;
    if (archive_entry_sparse_count(member) > 0)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%.200s is stored as a sparse file: pack it without --sparse", name.text);
    ua_entry entry = {name.text, archive_entry_size(member), .place = place,
                      .kind = folder ? UA_ENTRY_FOLDER : UA_ENTRY_FILE};
    if (link) {
        sprintf(target.text, "%.*s", hard ? 0 : (int)(ua_base_name(name.text) - name.text),
                name.text);
        const bool inside = (hard || *link != '/') && name_entry(&target, link, "/", false);
        entry.kind = UA_ENTRY_LINK;
        entry.size = targets->count;
        UA_TRY(ua_entries_add(targets, (ua_entry){.name = inside ? target.text : ""}, error));
    }
    return ua_entries_add(list, entry, error);
}

static void follow_links(ua_entries *list, const ua_entries *targets)
{
    for (int64_t i = 0; targets->count > 0 && i < list->count; i++) {
        ua_entry *link = &list->items[i];
        const ua_entry *to = link;
        for (int hop = 0; to && to->kind == UA_ENTRY_LINK && hop < UA_MAX_ENTRY_DEPTH; hop++)
            to = ua_entries_find(list, 0, targets->items[to->size].name, 0);
        if (to && to->kind == UA_ENTRY_FILE)
            *link = (ua_entry){link->name, to->size, .place = to->place};
    }
}

static ua_status list_members(stream *s, ua_extent extent, ua_entries *list, ua_entries *targets,
                              ua_error *error)
{
    struct archive_entry *member;
    UA_TRY(open_stream(s, extent, true, error));
    for (int result; (result = archive_read_next_header(s->archive, &member)) != ARCHIVE_EOF;) {
        if (result != ARCHIVE_OK && result != ARCHIVE_WARN) /* of a name that is not ASCII */
            return refuse_stream(s, error);
        const int64_t place = archive_filter_bytes(s->archive, 0);
        if (archive_entry_size(member) < 0 || archive_entry_size(member) > extent.size - place)
            return ua_fail(error, UA_ERROR_INPUT, "cut short: its last file is not whole");
        UA_TRY(add_member(member, place, list, targets, error));
    }
    /* libarchive is content if the file stops between two entries. */
    if (archive_filter_bytes(s->archive, 0) - archive_read_header_position(s->archive) < TAR_BLOCK)
        return ua_fail(error, UA_ERROR_INPUT, "cut short: the tar archive has no end mark");
    ua_entries_sort(list, 0);
    follow_links(list, targets);
    return UA_OK;
}

ua_status ua_tar_list(ua_extent *extent, ua_spool *spool, ua_entries *list, ua_error *error)
{
    stream s = {0};
    ua_entries targets = {0};
    ua_status status = decompress(&s, extent, spool, error);
    close_stream(&s);
    if (status == UA_OK)
        status = list_members(&s, *extent, list, &targets, error);
    close_stream(&s);
    ua_entries_release(&targets);
    return status;
}

/* ---- Zip. libzip reads an entry by its index, which libarchive cannot. */

ua_status ua_zip_open(ua_extent extent, zip_t **zip, ua_error *error)
{
    zip_source_t *source =
        zip_source_file_create(extent.path, (zip_uint64_t)extent.start, extent.size, NULL);
    *zip = source ? zip_open_from_source(source, ZIP_RDONLY, NULL) : NULL;
    if (*zip)
        return UA_OK;
    zip_source_free(source);
    return ua_fail(error, UA_ERROR_INPUT, "cut short or damaged: the zip has no valid index");
}

ua_status ua_zip_list(zip_t *zip, ua_entries *list, ua_error *error)
{
    for (zip_int64_t i = 0; i < zip_get_num_entries(zip, 0); i++) {
        zip_stat_t member;
        ua_filename name;
        *name.text = '\0';
        if (zip_stat_index(zip, (zip_uint64_t)i, 0, &member) != 0)
            return ua_fail(error, UA_ERROR_INPUT, "damaged: %s", zip_strerror(zip));
        const bool folder = ua_ends_with(member.name, "/") || ua_ends_with(member.name, "\\");
        if (!name_entry(&name, member.name, "/\\", folder)) /* as Windows may write them */
            continue;
        if (member.encryption_method != ZIP_EM_NONE ||
            !zip_compression_method_supported(member.comp_method, false))
            return ua_fail(error, UA_ERROR_INPUT,
                           "%.200s is %s: unpack the zip, and give its folder", name.text,
                           member.encryption_method != ZIP_EM_NONE
                               ? "encrypted"
                               : "compressed in a way that libzip does not read");
        if (member.size > INT64_MAX / 2 || (member.comp_method == ZIP_CM_DEFLATE &&
                                            member.size / UA_MAX_DEFLATE_RATIO > member.comp_size))
            return ua_fail(error, UA_ERROR_INPUT, "damaged: the size of %.200s cannot be true",
                           name.text);
        const ua_entry entry = {name.text, (int64_t)member.size, .place = i,
                                .kind = folder ? UA_ENTRY_FOLDER : UA_ENTRY_FILE};
        UA_TRY(ua_entries_add(list, entry, error));
    }
    ua_entries_sort(list, 0);
    return UA_OK;
}

/* libzip checks the CRC when a read meets the end. */
static ua_status read_member(zip_file_t *member, int64_t size, char *bytes, ua_spool *spool,
                             ua_error *error)
{
    char piece[PIECE_BYTES];
    int64_t done = 0, got;
    for (; (got = zip_fread(member, piece, sizeof piece)) > 0 && got <= size - done; done += got)
        if (bytes)
            memcpy(bytes + done, piece, (size_t)got);
        else
            UA_TRY(spool_bytes(spool, piece, got, error));
    if (got == 0 && done == size)
        return UA_OK;
    return ua_fail(error, UA_ERROR_INPUT, "damaged in the zip: %s",
                   got < 0 ? zip_file_strerror(member) : "its size is wrong");
}

ua_status ua_zip_read(zip_t *zip, const ua_entry *entry, char *bytes, ua_spool *spool,
                      ua_error *error)
{
    zip_file_t *member = zip_fopen_index(zip, (zip_uint64_t)entry->place, 0);
    if (!member)
        return ua_fail(error, UA_ERROR_INPUT, "damaged in the zip: %s", zip_strerror(zip));
    const ua_status status = read_member(member, entry->size, bytes, spool, error);
    zip_fclose(member);
    return status;
}
