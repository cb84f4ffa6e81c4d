#include <glob.h>
#include <signal.h>
#include <sys/resource.h>
#include <time.h>

#include "io/tensorboard.h"
#include "tests/io/mutations.h"

#define BYTES(literal) ((contents){(uint8_t *)(literal), sizeof(literal) - 1})
#define PNG "\x89PNG\r\n\x1A\n\0\0\0\rIHDR\0\0\x01\x2C\0\0\0\x02" /* 300 x 2 */

static ua_error error;

/* Bit by bit, where the writer has a table. */
static uint32_t masked_crc(const void *bytes, size_t size)
{
    uint32_t crc = UINT32_MAX;
    for (size_t i = 0; i < 8 * size; i++)
        crc = crc >> 1 ^
              ((crc ^ (uint32_t)((const uint8_t *)bytes)[i / 8] >> i % 8) & 1) * 0x82F63B78U;
    return (~crc >> 15 | ~crc << 17) + 0xA282EAD8U;
}

/* Takes a record from the front. Its event must be the time, then `expected`. */
static void take_event(contents *file, contents expected)
{
    enum { HEADER = 12, TIME = 9, FOOTER = 4 };
    uint64_t length = TIME + expected.size;
    require(file->size >= HEADER + length + FOOTER, "a record is missing");
    const uint8_t *event = file->bytes + HEADER;
    uint32_t of_length = masked_crc(&length, sizeof length), of_event = masked_crc(event, length);
    assert_memory_equal(file->bytes, &length, sizeof length);
    assert_memory_equal(file->bytes + sizeof length, &of_length, sizeof of_length);
    assert_memory_equal(event + TIME, expected.bytes, expected.size);
    assert_memory_equal(event + length, &of_event, sizeof of_event);
    double seconds;
    memcpy(&seconds, event + 1, sizeof seconds);
    assert_int_equal(event[0], 0x09);
    assert_near(seconds, time(NULL), 900); /* the longest that a test may take */
    file->bytes += HEADER + length + FOOTER;
    file->size -= HEADER + length + FOOTER;
}

/* A folder's file in the order of names, after its version event. */
static contents file_at(const char *folder, size_t place)
{
    glob_t found;
    assert_int_equal(glob(text_of("%s/*tfevents*", folder), 0, NULL, &found), 0);
    require(place < found.gl_pathc, "a file is missing");
    contents file = contents_of(found.gl_pathv[place]);
    globfree(&found);
    take_event(&file, BYTES("\x10\0\x1A\rbrain.Event:2"));
    return file;
}

/* The expected bytes are what TensorBoard's own protobuf classes serialise. */
static void records_are_tensorboards_and_arrive_at_once(void **state)
{
    (void)state;
    assert_int_equal(masked_crc("123456789", 9), 0xC78AB0E5);
    const char *folder = scratch_path("new/run");
    const ua_scalar scalars[] = {{"loss", 0.5}, {"σ", -2}};
    ua_tensorboard *events;
    assert_ok(ua_tensorboard_open(folder, 300, &events, &error));
    assert_ok(ua_tensorboard_scalars(events, (int64_t)1 << 33, scalars, 2, &error));
    assert_refused(ua_tensorboard_image(events, 7, "p", scratch_text("a.png", "GIF89a"), &error),
                   "a.png: not a PNG");
    assert_ok(
        ua_tensorboard_image(events, 7, "p", scratch_file("b.png", PNG, sizeof PNG - 1), &error));
    contents file = file_at(folder, 0);
    take_event(&file, BYTES("\x10\xAC\x02:\x02\x08\x01"));
    take_event(&file, BYTES("\x10\x80\x80\x80\x80 *\x18\n\x0B\n\x04loss\x15\0\0\0?"
                            "\n\t\n\x02\xCF\x83\x15\0\0\0\xC0"));
    take_event(&file, BYTES("\x10\x07*&\n$\n\x01p\"\x1F\x08\x02\x10\xAC\x02\"\x18" PNG));
    assert_int_equal(file.size, 0);
    assert_ok(ua_tensorboard_sync(events, &error));
    ua_tensorboard_close(events);
}

static void a_resumed_run_sorts_last_whatever_the_clock(void **state)
{
    (void)state;
    const char *folder = scratch_path("resumed");
    assert_ok(ua_folder_create(folder, &error));
    scratch_text("resumed/events.out.tfevents.9000000000.ahead", "");
    for (uint8_t step = 1; step <= 3; step++) {
        ua_tensorboard *events;
        assert_ok(ua_tensorboard_open(folder, step, &events, &error));
        ua_tensorboard_close(events);
        contents file = file_at(folder, step);
        take_event(&file, (contents){(uint8_t[]){0x10, step, ':', 2, 8, 1}, 6});
    }
}

static void a_failed_write_names_the_file(void **state)
{
    (void)state;
    ua_tensorboard *events;
    struct rlimit before;
    assert_refused(ua_tensorboard_open(scratch_text("plain", ""), 1, &events, &error), "is a file");
    assert_ok(ua_tensorboard_open(scratch_path("full"), 1, &events, &error));
    signal(SIGXFSZ, SIG_IGN);
    getrlimit(RLIMIT_FSIZE, &before);
    setrlimit(RLIMIT_FSIZE, &(struct rlimit){100, before.rlim_max});
    ua_status status = ua_tensorboard_scalars(events, 1, &(ua_scalar){"loss", 1}, 1, &error);
    setrlimit(RLIMIT_FSIZE, &before);
    assert_refused(status, ".uaflow: cannot write: File too large");
    ua_tensorboard_close(events);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(records_are_tensorboards_and_arrive_at_once),
        cmocka_unit_test(a_resumed_run_sorts_last_whatever_the_clock),
        cmocka_unit_test(a_failed_write_names_the_file),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
