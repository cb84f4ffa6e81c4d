#include "sample/job/journal.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <zlib.h>

#include "core/text.h"

/* The header is a line "KEY: VALUE" for each setting, then an empty line. */

static ua_status refuse(const ua_journal *journal, const char *action, ua_error *error)
{
    return ua_fail(error, UA_ERROR_IO, "%s: cannot %s: %s", journal->path.text, action,
                   strerror(errno));
}

static uint32_t checksum(const ua_journal *journal, const void *record)
{
    return (uint32_t)crc32_z(1, record, (size_t)journal->record_bytes);
}

static off_t offset_of(const ua_journal *journal, int64_t index)
{
    return journal->header_bytes + index * (journal->record_bytes + (int64_t)sizeof(uint32_t));
}

static bool read_next(const ua_journal *journal, void *record)
{
    uint32_t stored;
    return fread(record, (size_t)journal->record_bytes, 1, journal->stream) == 1 &&
           fread(&stored, sizeof stored, 1, journal->stream) == 1 &&
           stored == checksum(journal, record);
}

/* The setting that differs, where the stored header leaves ours within `line`. Some
 * settings are written only when they are used, so the stored line may be one that we lack. */
static ua_label key_that_differs(const ua_journal *journal, const char *header, const char *line)
{
    ua_label key = {{0}};
    char stored[sizeof key.text], wanted[sizeof stored + 2];
    if (fseeko(journal->stream, line - header, SEEK_SET) == 0 &&
        fscanf(journal->stream, "%31[^:\n]", stored) == 1) {
        snprintf(wanted, sizeof wanted, "\n%s:", stored);
        if (!strstr(header, wanted))
            line = stored;
    }
    snprintf(key.text, sizeof key.text, "%.*s", (int)strcspn(line, ":\n"), line);
    return key;
}

/* `*whole` is false for a header that was cut as it was written. */
static ua_status compare_header(const ua_journal *journal, const char *header, bool *whole,
                                ua_error *error)
{
    for (const char *line = header, *at = header; *at; at++) {
        const int found = getc(journal->stream);
        *whole = found != EOF;
        if (!*whole)
            return UA_OK;
        if (found != (unsigned char)*at && ua_starts_with(line, "uaflow."))
            return ua_fail(error, UA_ERROR_INPUT,
                           "%s holds unfinished samples from an older or a newer uaflow than "
                           "version %s: finish them with that one, or pass --overwrite",
                           journal->path.text, UA_VERSION);
        if (found != (unsigned char)*at)
            return ua_fail(error, UA_ERROR_INPUT,
                           "%s holds unfinished samples whose %s differs: run the earlier command "
                           "again to finish them, or pass --overwrite",
                           journal->path.text, key_that_differs(journal, header, line).text);
        if (*at == '\n')
            line = at + 1;
    }
    return UA_OK;
}

static ua_status take_up(ua_journal *journal, const char *header, bool replace, void *record,
                         ua_error *error)
{
    bool whole = false;
    journal->header_bytes = (int64_t)strlen(header);
    rewind(journal->stream);
    ua_error difference;
    if (compare_header(journal, header, &whole, replace ? &difference : error) != UA_OK) {
        if (!replace)
            return error->status;
        whole = false;
    }
    while (whole && read_next(journal, record))
        journal->count++;
    if (ftruncate(fileno(journal->stream), whole ? offset_of(journal, journal->count) : 0) != 0 ||
        fseeko(journal->stream, 0, SEEK_END) != 0 ||
        (!whole && fputs(header, journal->stream) < 0) || fflush(journal->stream) != 0)
        return refuse(journal, "write", error);
    return UA_OK;
}

ua_status ua_journal_open(ua_journal *journal, const char *path, const ua_settings *settings,
                          int64_t record_bytes, bool replace, void *record, ua_error *error)
{
    *journal = (ua_journal){.record_bytes = record_bytes};
    UA_TRY(ua_filename_set(&journal->path, path, error));
    ua_arena arena = {0};
    const char *header = "\n";
    for (int i = settings->count - 1; header && i >= 0; i--)
        header = ua_arena_printf(&arena, "%s: %s\n%s", settings->items[i].key,
                                 settings->items[i].value, header);
    journal->stream = header ? fopen(path, "a+be") : NULL;
    ua_status status = !header            ? ua_fail_memory(error, path)
                       : !journal->stream ? refuse(journal, "write", error)
                                          : take_up(journal, header, replace, record, error);
    if (status != UA_OK && journal->stream) {
        fclose(journal->stream);
        journal->stream = NULL;
    }
    ua_arena_release(&arena);
    return status;
}

void ua_journal_close(ua_journal *journal, bool spent)
{
    if (!journal->stream)
        return;
    fclose(journal->stream);
    journal->stream = NULL;
    if (spent || journal->count == 0)
        unlink(journal->path.text);
}

ua_status ua_journal_append(ua_journal *journal, const void *records, int64_t count,
                            ua_error *error)
{
    for (int64_t i = 0; i < count; i++) {
        const char *record = (const char *)records + i * journal->record_bytes;
        const uint32_t sum = checksum(journal, record);
        fwrite(record, (size_t)journal->record_bytes, 1, journal->stream);
        fwrite(&sum, sizeof sum, 1, journal->stream);
    }
    if (fflush(journal->stream) != 0 || ferror(journal->stream))
        return refuse(journal, "write", error);
    journal->count += count;
    return UA_OK;
}

ua_status ua_journal_read(ua_journal *journal, int64_t index, void *record, ua_error *error)
{
    const off_t offset = offset_of(journal, index);
    if (ftello(journal->stream) != offset && fseeko(journal->stream, offset, SEEK_SET) != 0)
        return refuse(journal, "read", error);
    if (!read_next(journal, record))
        return ua_fail(error, UA_ERROR_IO, "%s: a sample does not read back as it was written",
                       journal->path.text);
    return UA_OK;
}
