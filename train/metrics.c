#include "train/metrics.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "core/text.h"

static const char line_start[] = "{\"step\": ";

static ua_status cannot_write(const ua_metrics *metrics, ua_error *error)
{
    return ua_fail(error, UA_ERROR_IO, "%s: cannot write: %s", metrics->path, strerror(errno));
}

/* The bytes of the whole lines up to `step`. */
static off_t length_until(FILE *lines, int64_t step)
{
    off_t length = 0;
    char *line = NULL;
    size_t capacity = 0;
    for (ssize_t size; (size = getline(&line, &capacity, lines)) > 0; length += size)
        if (line[size - 1] != '\n' || !ua_starts_with(line, line_start) ||
            strtoll(line + strlen(line_start), NULL, 10) > step)
            break;
    free(line);
    return length;
}

ua_status ua_metrics_open(ua_metrics *metrics, const ua_run_folder *folder, int64_t step,
                          ua_error *error)
{
    metrics->path = folder->metrics.text;
    metrics->lines = fopen(metrics->path, "a+e");
    if (!metrics->lines || fseeko(metrics->lines, 0, SEEK_SET) != 0 ||
        ftruncate(fileno(metrics->lines), length_until(metrics->lines, step)) != 0 ||
        fseeko(metrics->lines, 0, SEEK_END) != 0)
        return cannot_write(metrics, error);
    return ua_tensorboard_open(folder->root.text, step + 1, &metrics->events, error);
}

void ua_metrics_close(ua_metrics *metrics)
{
    if (metrics->lines)
        fclose(metrics->lines);
    ua_tensorboard_close(metrics->events);
    *metrics = (ua_metrics){0};
}

ua_status ua_metrics_add(ua_metrics *metrics, int64_t step, const ua_scalar *scalars, int count,
                         ua_error *error)
{
    fprintf(metrics->lines, "%s%" PRId64, line_start, step);
    for (int i = 0; i < count; i++)
        fprintf(metrics->lines, ", \"%s\": %s", scalars[i].tag,
                ua_float_text((float)scalars[i].value).text);
    fputs("}\n", metrics->lines);
    return ua_tensorboard_scalars(metrics->events, step, scalars, count, error);
}

ua_status ua_metrics_flush(ua_metrics *metrics, bool durable, ua_error *error)
{
    if (fflush(metrics->lines) != 0 || ferror(metrics->lines) ||
        (durable && fdatasync(fileno(metrics->lines)) != 0))
        return cannot_write(metrics, error);
    return durable ? ua_tensorboard_sync(metrics->events, error) : UA_OK;
}
