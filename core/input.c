/* Reading files (file.h). */
#include <errno.h>
#include <sys/stat.h>
#include <unistd.h>

#include "core/file.h"
#include "core/text.h"

ua_status ua_input_open(ua_input *input, const char *path, ua_error *error)
{
    *input = (ua_input){0};
    UA_TRY(ua_filename_set(&input->path, path, error));
    struct stat status;
    if (stat(path, &status) != 0)
        return ua_fail_system(error, "open", path);
    if (!S_ISREG(status.st_mode)) /* before opening: a pipe would block */
        return ua_fail(error, UA_ERROR_INPUT, "%s: expected a file, found a %s", path,
                       S_ISDIR(status.st_mode) ? "folder" : "pipe or a device");
    input->stream = fopen(path, "rbe");
    if (!input->stream || !ua_watch_begin(&input->watch, fileno(input->stream), 0)) {
        ua_status failure = ua_fail_system(error, "open", path);
        ua_input_close(input);
        return failure;
    }
    input->size = input->watch.identity.bytes;
    return UA_OK;
}

ua_status ua_input_keep(ua_input *input, ua_error *error)
{
    if (!ua_watch_begin(&input->watch, fileno(input->stream), UA_WHOLE_BYTES))
        return ua_fail_system(error, "read", input->path.text);
    input->size = input->watch.identity.bytes;
    return UA_OK;
}

ua_status ua_input_check(const ua_input *input, ua_error *error)
{
    return input->stream
               ? ua_watch_check(&input->watch, fileno(input->stream), input->path.text, error)
               : UA_OK;
}

ua_status ua_input_read(const ua_input *input, int64_t offset, int64_t size, void *bytes,
                        ua_error *error)
{
    for (int64_t done = 0; done < size;) {
        ssize_t got = pread(fileno(input->stream), (char *)bytes + done, (size_t)(size - done),
                            offset + done);
        if (got < 0 && errno != EINTR)
            return ua_fail_system(error, "read", input->path.text);
        if (got == 0)
            UA_TRY(ua_input_check(input, error));
        if (got == 0)
            return ua_fail(error, UA_ERROR_INPUT, "%s: cut short: expected at least %s bytes",
                           input->path.text, ua_count_text(offset + size).text);
        done += ua_imax(got, 0);
    }
    return ua_input_check(input, error);
}

void ua_input_close(ua_input *input)
{
    if (input->stream)
        fclose(input->stream);
    input->stream = NULL;
}

ua_status ua_file_read(const char *path, int64_t limit, ua_arena *arena, char **bytes,
                       int64_t *size, ua_error *error)
{
    ua_input input;
    UA_TRY(ua_input_open(&input, path, error));
    ua_status status;
    *size = input.size;
    *bytes = input.size <= limit ? UA_NEW(arena, char, input.size + 1) : NULL;
    if (input.size > limit)
        status = ua_fail(error, UA_ERROR_INPUT, "%s: too large: %s bytes, and the limit is %s",
                         path, ua_count_text(input.size).text, ua_bytes_text(limit).text);
    else if (!*bytes)
        status = ua_fail_memory(error, path);
    else
        status = ua_input_read(&input, 0, input.size, *bytes, error);
    ua_input_close(&input);
    return status;
}
