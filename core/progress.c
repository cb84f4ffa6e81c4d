#include "core/progress.h"

#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

#include "core/text.h"

static const double SECONDS_BETWEEN_BARS = 0.2, SECONDS_BETWEEN_LINES = 10;

double ua_now(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

void ua_log(FILE *stream, const char *format, ...)
{
    if (!stream)
        return;
    va_list arguments;
    va_start(arguments, format);
    vfprintf(stream, format, arguments);
    va_end(arguments);
    fputc('\n', stream);
    fflush(stream);
}

ua_progress ua_progress_start(FILE *stream, const char *title, const char *unit, int64_t first,
                              int64_t total)
{
    const char *term = getenv("TERM");
    double now = ua_now();
    return (ua_progress){
        .stream = stream,
        .title = title,
        .unit = unit,
        .first = (double)first,
        .total = (double)total,
        .started = now,
        .shown = now,
        .terminal = stream && isatty(fileno(stream)) && !(term && strcmp(term, "dumb") == 0),
    };
}

bool ua_progress_due(const ua_progress *progress)
{
    double pause = progress->terminal ? SECONDS_BETWEEN_BARS : SECONDS_BETWEEN_LINES;
    return progress->stream && ua_now() - progress->shown >= pause;
}

/* The bar takes the columns that the text leaves; a line that wrapped could not be redrawn.
 * Spaces cover the last one, so there is no escape code for NO_COLOR to turn off. */
static void draw_bar(ua_progress *progress, double fraction, const char *status)
{
    enum { WIDEST = 30 };
    struct winsize size = {0};
    int columns =
        ioctl(fileno(progress->stream), TIOCGWINSZ, &size) == 0 && size.ws_col ? size.ws_col : 80;
    int free_columns = columns - (int)(strlen(progress->title) + strlen(status)) - 5;
    int width = (int)ua_imax(0, ua_imin(free_columns, WIDEST));
    char bar[WIDEST + 1] = {0}, line[512];
    for (int i = 0; i < width; i++)
        bar[i] = i < (int)(fraction * width) ? '#' : '-';
    snprintf(line, sizeof line, "%s [%s] %s", progress->title, bar, status);
    fprintf(progress->stream, "\r%-*.*s", columns - 1, columns - 1, line);
    fflush(progress->stream);
    progress->drawn = true;
}

void ua_progress_update(ua_progress *progress, double done, const char *detail)
{
    bool finished = done >= progress->total;
    if (!progress->stream || !(finished || ua_progress_due(progress)))
        return;
    progress->shown = ua_now();
    double elapsed = progress->shown - progress->started;
    double rate = (done - progress->first) / elapsed;
    double seconds = finished ? elapsed : (progress->total - done) / rate;
    char status[256];
    snprintf(status, sizeof status, "%.0f/%.0f  %s%s%.*f %s/s  %s %s", done, progress->total,
             detail, *detail ? "  " : "", rate < 1 ? 3 : rate < 100, rate, progress->unit,
             ua_seconds_text(seconds).text, finished ? "in all" : "left");
    if (progress->terminal)
        draw_bar(progress, done / progress->total, status);
    else
        ua_log(progress->stream, "%s %s", progress->title, status);
}

void ua_progress_break(ua_progress *progress)
{
    if (progress->drawn)
        fputc('\n', progress->stream);
    progress->drawn = false;
}
