#include "sample/job/journal.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <zlib.h>

#include "core/text.h"

/* The header is a line "KEY: VALUE" for each setting, then an empty line. */

static ua_status refuse(const ua_spool *spool, const char *action, ua_error *error)
{
    return ua_fail(error, UA_ERROR_IO, "%s: cannot %s: %s", spool->path.text, action,
                   strerror(errno));
}

static uint32_t checksum(const ua_spool *spool, const void *record)
{
    return (uint32_t)crc32_z(1, record, (size_t)spool->record_bytes);
}

static off_t offset_of(const ua_spool *spool, int64_t index)
{
    return spool->header_bytes + index * (spool->record_bytes + (int64_t)sizeof(uint32_t));
}

static bool read_next(const ua_spool *spool, void *record)
{
    uint32_t stored;
    return fread(record, (size_t)spool->record_bytes, 1, spool->stream) == 1 &&
           fread(&stored, sizeof stored, 1, spool->stream) == 1 &&
           stored == checksum(spool, record);
}

/* `*whole` is false for a header that was cut as it was written. */
static ua_status compare_header(const ua_spool *spool, const char *header, bool *whole,
                                ua_error *error)
{
    for (const char *line = header, *at = header; *at; at++) {
        const int found = getc(spool->stream);
        *whole = found != EOF;
        if (!*whole)
            return UA_OK;
        if (found != (unsigned char)*at && ua_starts_with(line, "uaflow."))
            return ua_fail(error, UA_ERROR_INPUT,
                           "%s holds unfinished samples from an older or a newer uaflow than "
                           "version %s: finish them with that one, or pass --overwrite",
                           spool->path.text, UA_VERSION);
        if (found != (unsigned char)*at)
            return ua_fail(
                error, UA_ERROR_INPUT,
                "%s holds unfinished samples whose %.*s differs: run the earlier command "
                "again to finish them, or pass --overwrite",
                spool->path.text, (int)strcspn(line, ":\n"), line);
        if (*at == '\n')
            line = at + 1;
    }
    return UA_OK;
}

static ua_status take_up(ua_spool *spool, const char *header, bool replace, void *record,
                         ua_error *error)
{
    bool whole = false;
    spool->header_bytes = (int64_t)strlen(header);
    rewind(spool->stream);
    ua_error difference;
    if (compare_header(spool, header, &whole, replace ? &difference : error) != UA_OK) {
        if (!replace)
            return error->status;
        whole = false;
    }
    while (whole && read_next(spool, record))
        spool->count++;
    if (ftruncate(fileno(spool->stream), whole ? offset_of(spool, spool->count) : 0) != 0 ||
        fseeko(spool->stream, 0, SEEK_END) != 0 || (!whole && fputs(header, spool->stream) < 0) ||
        fflush(spool->stream) != 0)
        return refuse(spool, "write", error);
    return UA_OK;
}

ua_status ua_spool_open(ua_spool *spool, const char *path, const ua_settings *settings,
                        int64_t record_bytes, bool replace, void *record, ua_error *error)
{
    *spool = (ua_spool){.record_bytes = record_bytes};
    UA_TRY(ua_path_set(&spool->path, path, error));
    ua_arena arena = {0};
    const char *header = "\n";
    for (int i = settings->count - 1; header && i >= 0; i--)
        header = ua_arena_printf(&arena, "%s: %s\n%s", settings->items[i].key,
                                 settings->items[i].value, header);
    spool->stream = header ? fopen(path, "a+be") : NULL;
    ua_status status = !header          ? ua_fail_memory(error, path)
                       : !spool->stream ? refuse(spool, "write", error)
                                        : take_up(spool, header, replace, record, error);
    if (status != UA_OK && spool->stream) {
        fclose(spool->stream);
        spool->stream = NULL;
    }
    ua_arena_release(&arena);
    return status;
}

void ua_spool_close(ua_spool *spool, bool spent)
{
    if (!spool->stream)
        return;
    fclose(spool->stream);
    spool->stream = NULL;
    if (spent || spool->count == 0)
        unlink(spool->path.text);
}

ua_status ua_spool_append(ua_spool *spool, const void *records, int64_t count, ua_error *error)
{
    for (int64_t i = 0; i < count; i++) {
        const char *record = (const char *)records + i * spool->record_bytes;
        const uint32_t sum = checksum(spool, record);
        fwrite(record, (size_t)spool->record_bytes, 1, spool->stream);
        fwrite(&sum, sizeof sum, 1, spool->stream);
    }
    if (fflush(spool->stream) != 0 || ferror(spool->stream))
        return refuse(spool, "write", error);
    spool->count += count;
    return UA_OK;
}

ua_status ua_spool_read(ua_spool *spool, int64_t index, void *record, ua_error *error)
{
    const off_t offset = offset_of(spool, index);
    if (ftello(spool->stream) != offset && fseeko(spool->stream, offset, SEEK_SET) != 0)
        return refuse(spool, "read", error);
    if (!read_next(spool, record))
        return ua_fail(error, UA_ERROR_IO, "%s: a sample does not read back as it was written",
                       spool->path.text);
    return UA_OK;
}
