/* A file is a run of TFRecords: a 64-bit length, its checksum, an Event in protobuf's encoding, and
 * its checksum, all little-endian. */
#include "io/tensorboard.h"

#include <dirent.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "core/file.h"
#include "io/numbers.h"

#define PREFIX "events.out.tfevents."
#define VERSION "brain.Event:2" /* under which a START event drops later steps */
#define PNG_START "\x89PNG\r\n\x1A\n\0\0\0\rIHDR"

/* Field numbers, from TensorBoard's event.proto and summary.proto. */
enum { EVENT_TIME = 1, EVENT_STEP = 2, EVENT_VERSION = 3, EVENT_SUMMARY = 5, EVENT_SESSION = 7 };
enum { SESSION_STATUS = 1, STATUS_START = 1, SUMMARY_VALUE = 1 };
enum { VALUE_TAG = 1, VALUE_NUMBER = 2, VALUE_IMAGE = 4 };
enum { IMAGE_HEIGHT = 1, IMAGE_WIDTH = 2, IMAGE_BYTES = 4 };

typedef enum { WIRE_VARINT = 0, WIRE_64_BITS = 1, WIRE_SIZED = 2, WIRE_32_BITS = 5 } wire_type;

enum {
    FRAMING_BYTES = 128, /* more than the keys, sizes and numbers of a value, or of a record */
    MAX_PNG_BYTES = 64 << 20,
    PNG_WIDTH_AT = 16,
    PNG_HEIGHT_AT = 20,
};

struct ua_tensorboard {
    ua_filename path;
    FILE *stream;
    uint32_t crc_of_byte[256];
    uint8_t *buffer;
    size_t capacity;
    uint8_t *front; /* a record grows backwards, so that a message's size is known before it */
};

static void prepend(ua_tensorboard *e, const void *bytes, size_t size)
{
    e->front -= size;
    memcpy(e->front, bytes, size);
}

static void prepend_varint(ua_tensorboard *e, uint64_t value)
{
    uint8_t bytes[10];
    size_t size = 0;
    for (; value >= 0x80; value >>= 7)
        bytes[size++] = (uint8_t)(value | 0x80);
    bytes[size++] = (uint8_t)value;
    prepend(e, bytes, size);
}

static void prepend_key(ua_tensorboard *e, unsigned field, wire_type type)
{
    prepend_varint(e, field << 3 | type);
}

static void prepend_integer(ua_tensorboard *e, unsigned field, uint64_t value)
{
    prepend_varint(e, value);
    prepend_key(e, field, WIRE_VARINT);
}

/* Makes a field of all that lies before `end`. */
static void enclose(ua_tensorboard *e, unsigned field, const uint8_t *end)
{
    prepend_varint(e, (uint64_t)(end - e->front));
    prepend_key(e, field, WIRE_SIZED);
}

static void prepend_bytes(ua_tensorboard *e, unsigned field, const void *bytes, size_t size)
{
    prepend(e, bytes, size);
    enclose(e, field, e->front + size);
}

static void fill_crc_table(uint32_t table[256])
{
    for (uint32_t byte = 0; byte < 256; byte++) {
        table[byte] = byte;
        for (int bit = 0; bit < 8; bit++)
            table[byte] = table[byte] >> 1 ^ (table[byte] & 1 ? 0x82F63B78U : 0);
    }
}

/* CRC-32C, rotated and offset as TFRecord has it. */
static uint32_t masked_crc(const ua_tensorboard *e, const void *bytes, size_t size)
{
    uint32_t crc = UINT32_MAX;
    for (size_t i = 0; i < size; i++)
        crc = crc >> 8 ^ e->crc_of_byte[(crc ^ ((const uint8_t *)bytes)[i]) & 0xFF];
    crc = ~crc;
    return (crc >> 15 | crc << 17) + 0xA282EAD8U;
}

static ua_status fail_writing(const ua_tensorboard *e, ua_error *error)
{
    return ua_fail(error, UA_ERROR_IO, "%s: cannot write: %s", e->path.text, strerror(errno));
}

/* Where a record's event ends and its last checksum starts. */
static uint8_t *event_end(const ua_tensorboard *e)
{
    return e->buffer + e->capacity - sizeof(uint32_t);
}

static ua_status start_event(ua_tensorboard *e, size_t content_bytes, ua_error *error)
{
    size_t needed = content_bytes + FRAMING_BYTES;
    if (needed > e->capacity) {
        uint8_t *larger = realloc(e->buffer, needed);
        if (!larger)
            return ua_fail_memory(error, e->path.text);
        e->buffer = larger;
        e->capacity = needed;
    }
    e->front = event_end(e);
    return UA_OK;
}

static ua_status write_event(ua_tensorboard *e, int64_t step, ua_error *error)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    double seconds = (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
    prepend_integer(e, EVENT_STEP, (uint64_t)step);
    prepend(e, &seconds, sizeof seconds);
    prepend_key(e, EVENT_TIME, WIRE_64_BITS);

    uint64_t length = (uint64_t)(event_end(e) - e->front);
    uint32_t of_event = masked_crc(e, e->front, length);
    uint32_t of_length = masked_crc(e, &length, sizeof length);
    memcpy(event_end(e), &of_event, sizeof of_event);
    prepend(e, &of_length, sizeof of_length);
    prepend(e, &length, sizeof length);
    size_t size = (size_t)(e->buffer + e->capacity - e->front);
    return fwrite(e->front, 1, size, e->stream) == size ? UA_OK : fail_writing(e, error);
}

/* TensorBoard reads files in the order of their names. A name holds the time, or more if the last
 * file is from this second or from a machine whose clock is ahead. */
static ua_status next_stamp(const char *folder, int64_t *stamp, ua_error *error)
{
    DIR *listing = opendir(folder);
    if (!listing)
        return ua_fail(error, UA_ERROR_IO, "%s: cannot list: %s", folder, strerror(errno));
    *stamp = time(NULL);
    for (const struct dirent *entry; (entry = readdir(listing));) {
        if (strncmp(entry->d_name, PREFIX, strlen(PREFIX)) != 0)
            continue;
        int64_t taken = strtoll(entry->d_name + strlen(PREFIX), NULL, 10);
        if (taken >= *stamp && taken < INT64_MAX)
            *stamp = taken + 1;
    }
    closedir(listing);
    return UA_OK;
}

static ua_status start_file(ua_tensorboard *e, const char *folder, int64_t first_step,
                            ua_error *error)
{
    char name[64];
    int64_t stamp;
    UA_TRY(ua_folder_create(folder, error));
    UA_TRY(next_stamp(folder, &stamp, error));
    snprintf(name, sizeof name, PREFIX "%010" PRId64 ".uaflow", stamp);
    UA_TRY(ua_filename_join(&e->path, folder, name, error));
    e->stream = fopen(e->path.text, "wbxe");
    if (!e->stream)
        return fail_writing(e, error);
    setvbuf(e->stream, NULL, _IONBF, 0);
    fill_crc_table(e->crc_of_byte);

    UA_TRY(start_event(e, strlen(VERSION), error));
    prepend_bytes(e, EVENT_VERSION, VERSION, strlen(VERSION));
    UA_TRY(write_event(e, 0, error));
    /* A fresh run needs one too: TensorBoard drops nothing at the first START that it meets. */
    UA_TRY(start_event(e, 0, error));
    prepend_integer(e, SESSION_STATUS, STATUS_START);
    enclose(e, EVENT_SESSION, event_end(e));
    return write_event(e, first_step, error);
}

ua_status ua_tensorboard_open(const char *folder, int64_t first_step, ua_tensorboard **events,
                              ua_error *error)
{
    *events = calloc(1, sizeof **events);
    if (!*events)
        return ua_fail_memory(error, folder);
    ua_status status = start_file(*events, folder, first_step, error);
    if (status != UA_OK) {
        ua_tensorboard_close(*events);
        *events = NULL;
    }
    return status;
}

void ua_tensorboard_close(ua_tensorboard *events)
{
    if (!events)
        return;
    if (events->stream)
        fclose(events->stream);
    free(events->buffer);
    free(events);
}

ua_status ua_tensorboard_scalars(ua_tensorboard *events, int64_t step, const ua_scalar *scalars,
                                 int count, ua_error *error)
{
    size_t bytes = 0;
    for (int i = 0; i < count; i++)
        bytes += strlen(scalars[i].tag) + FRAMING_BYTES;
    UA_TRY(start_event(events, bytes, error));
    for (int i = count - 1; i >= 0; i--) {
        const uint8_t *end = events->front;
        float number = (float)scalars[i].value;
        prepend(events, &number, sizeof number);
        prepend_key(events, VALUE_NUMBER, WIRE_32_BITS);
        prepend_bytes(events, VALUE_TAG, scalars[i].tag, strlen(scalars[i].tag));
        enclose(events, SUMMARY_VALUE, end);
    }
    enclose(events, EVENT_SUMMARY, event_end(events));
    return write_event(events, step, error);
}

static ua_status write_image(ua_tensorboard *e, int64_t step, const char *tag, const char *path,
                             ua_arena *arena, ua_error *error)
{
    char *png;
    int64_t size;
    UA_TRY(ua_file_read(path, MAX_PNG_BYTES, arena, &png, &size, error));
    if (size < PNG_HEIGHT_AT + 4 || memcmp(png, PNG_START, PNG_WIDTH_AT) != 0)
        return ua_fail(error, UA_ERROR_INPUT, "%s: not a PNG file", path);
    UA_TRY(start_event(e, (size_t)size + strlen(tag) + FRAMING_BYTES, error));
    prepend_bytes(e, IMAGE_BYTES, png, (size_t)size);
    prepend_integer(e, IMAGE_WIDTH, ua_load_bits(png + PNG_WIDTH_AT, 4, true));
    prepend_integer(e, IMAGE_HEIGHT, ua_load_bits(png + PNG_HEIGHT_AT, 4, true));
    enclose(e, VALUE_IMAGE, event_end(e));
    prepend_bytes(e, VALUE_TAG, tag, strlen(tag));
    enclose(e, SUMMARY_VALUE, event_end(e));
    enclose(e, EVENT_SUMMARY, event_end(e));
    return write_event(e, step, error);
}

ua_status ua_tensorboard_image(ua_tensorboard *events, int64_t step, const char *tag,
                               const char *png_path, ua_error *error)
{
    ua_arena arena = {0};
    ua_status status = write_image(events, step, tag, png_path, &arena, error);
    ua_arena_release(&arena);
    return status;
}

ua_status ua_tensorboard_sync(ua_tensorboard *events, ua_error *error)
{
    return fsync(fileno(events->stream)) == 0 ? UA_OK : fail_writing(events, error);
}
