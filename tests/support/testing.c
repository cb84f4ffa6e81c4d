#include "tests/support/testing.h"

#include <ftw.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "core/random.h"

static ua_arena lasting;
static const char *folder;
static pid_t folder_owner;

void fail_at(const char *file, int line, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fputc('\n', stderr);
    _fail(file, line);
    abort();
}

void skip_because(const char *reason)
{
    print_message("[  REASON  ] %s\n", reason);
    _skip(__FILE__, __LINE__);
    abort();
}

void check_refused(ua_status status, const ua_error *error, const char *words, const char *file,
                   int line)
{
    if (status == UA_OK)
        fail_at(file, line, "accepted, where an error with \"%s\" was expected", words);
    if (!strstr(error->message, words))
        fail_at(file, line, "\"%s\" is not in the message: %s", words, error->message);
}

void check_near(double got, double expected, double tolerance, const char *what, const char *file,
                int line)
{
    if (!(fabs(got - expected) <= tolerance))
        fail_at(file, line, "%s is %.9g; expected %.9g within %g", what, got, expected, tolerance);
}

double relative_error(const float *got, const float *expected, int64_t count)
{
    double miss = 0, size = 0;
    for (int64_t i = 0; i < count; i++) {
        miss += pow((double)got[i] - (double)expected[i], 2);
        size += pow((double)expected[i], 2);
    }
    return miss == 0 ? 0 : sqrt(miss / size);
}

void *scratch(int64_t count, size_t item_bytes)
{
    void *data = ua_arena_alloc(&lasting, count, item_bytes);
    require(data, "out of memory");
    return data;
}

float *random_floats(uint64_t seed, int64_t count, float spread)
{
    float *values = scratch(count, sizeof *values);
    for (int64_t i = 0; i < count; i++)
        values[i] = spread * ua_draw_normal((ua_draw_key){.seed = seed}, UA_DRAW_TEST, i);
    return values;
}

const char *text_of(const char *format, ...)
{
    char text[8192];
    va_list arguments;
    va_start(arguments, format);
    int length = vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    require(length >= 0 && length < (int)sizeof text, "the text is too long");
    return memcpy(scratch(length + 1, 1), text, (size_t)length);
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *walk)
{
    (void)status, (void)kind, (void)walk;
    return remove(path);
}

static void remove_folder(void)
{
    if (getpid() == folder_owner)
        nftw(folder, remove_entry, 16, FTW_DEPTH | FTW_PHYS);
}

const char *scratch_path(const char *name)
{
    if (!folder) {
        const char *parent = getenv("TMPDIR");
        folder = mkdtemp((char *)text_of("%s/uaflow-test-XXXXXX", parent ? parent : "/tmp"));
        require(folder, "cannot make a scratch folder");
        folder_owner = getpid();
        atexit(remove_folder);
    }
    return text_of("%s/%s", folder, name);
}

const char *scratch_file(const char *name, const void *bytes, size_t size)
{
    const char *path = scratch_path(name);
    FILE *file = fopen(path, "wb");
    require(file, "cannot write %s", path);
    size_t written = fwrite(bytes, 1, size, file);
    require(fclose(file) == 0 && written == size, "cannot write %s", path);
    return path;
}

const char *scratch_text(const char *name, const char *text)
{
    return scratch_file(name, text, strlen(text));
}
