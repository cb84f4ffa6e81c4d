#include "io/csv/read.h"

#include <iconv.h>
#include <string.h>

#include "core/text.h"
#include "core/utf8.h"
#include "io/foreign.h"

#define DIGITS "0123456789"

/* NULL for UTF-8. */
static const char *encoding_of(const char *bytes, int64_t size)
{
    if (ua_starts_with(bytes, "\xff\xfe") || ua_starts_with(bytes, "\xfe\xff"))
        return "UTF-16";
    for (int64_t at = 0; at < size; at += ua_utf8_bytes(bytes + at))
        if (ua_utf8_bytes(bytes + at) == 0)
            return "CP1252";
    return NULL;
}

/* Whatever cannot be converted becomes a question mark. */
static ua_status convert(const char *encoding, ua_arena *arena, char **text, int64_t *size,
                         ua_error *error)
{
    size_t left = (size_t)*size, free_bytes = 3 * left;
    char *in = *text, *out = *text = UA_NEW(arena, char, 3 * *size + 1);
    if (!out)
        return ua_fail_memory(error, "its text");
    iconv_t converter = iconv_open("UTF-8", encoding);
    if ((intptr_t)converter == -1)
        return ua_fail(error, UA_ERROR_INPUT, "this system cannot read %s: save it as UTF-8",
                       encoding);
    const size_t unit = strcmp(encoding, "UTF-16") == 0 ? 2 : 1;
    while (iconv(converter, &in, &left, &out, &free_bytes) == (size_t)-1 && left >= unit) {
        *out++ = '?';
        in += unit, left -= unit, free_bytes--;
    }
    iconv_close(converter);
    *size = out - *text;
    return UA_OK;
}

/* Leaves UTF-8 without its mark, in which lines end in \n. */
static ua_status read_text(const char *path, ua_arena *arena, char **text, ua_error *error)
{
    int64_t size;
    UA_TRY(ua_file_read(path, UA_CSV_MAX_BYTES, arena, text, &size, error));
    if (ua_foreign_refuse_bytes(*text, size, error) != UA_OK)
        return ua_error_prefix(error, "%s", path);
    if (ua_starts_with(*text, "\xef\xbb\xbf"))
        *text += 3, size -= 3;
    const char *encoding = encoding_of(*text, size);
    if (encoding && convert(encoding, arena, text, &size, error) != UA_OK)
        return ua_error_prefix(error, "%s", path);
    if ((int64_t)strlen(*text) < size)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: is not text, as it has null bytes: save it as CSV in UTF-8", path);
    char *out = *text;
    for (const char *in = *text; *in; in++)
        if (*in != '\r' || in[1] != '\n')
            *out++ = (char)(*in == '\r' ? '\n' : *in);
    *out = '\0';
    return UA_OK;
}

static const char *next_line(const char *line)
{
    line += strcspn(line, "\n");
    return line + strspn(line, "\n");
}

static int64_t lines_with(const char *text, char separator)
{
    int64_t count = 0;
    for (const char *line = text; *line; line = next_line(line)) {
        bool quoted = false;
        const char *at = line;
        for (; *at && *at != '\n' && (quoted || *at != separator); at++)
            quoted ^= *at == '"';
        count += *at == separator;
    }
    return count;
}

static const char *first_digit(const char *line)
{
    line += strspn(line, " ");
    line += ua_starts_with(line, "−") ? strlen("−") : strspn(line, "+-");
    return strspn(line, DIGITS) > 0 ? line : NULL;
}

/* "1.5 2.5", as NumPy saves a table. */
static bool is_spaced(const char *text)
{
    while (*text && !first_digit(text))
        text = next_line(text);
    if (!*text)
        return false;
    const char *first = first_digit(text), *end = first + strspn(first, DIGITS ".eE+-");
    const char *point = memchr(first, '.', (size_t)(end - first));
    return point && *end == ' ' && first_digit(end) &&
           strchr("\n", end[strspn(end, DIGITS ".eE+- ")]);
}

/* Whether each line that starts as a number is like "12" or "12,5". `header` is the line before. */
static bool may_be_one_column(const char *text, const char **header, const char **first)
{
    *header = *first = NULL;
    for (const char *line = text; *line; line = next_line(line)) {
        const char *at = first_digit(line);
        if (!at) {
            if (!*first && line[strspn(line, " ")] != '\n')
                *header = line;
            continue;
        }
        *first = *first ? *first : line;
        at += strspn(at, DIGITS);
        if (*at == ',' && strspn(at + 1, DIGITS) > 0)
            at += 1 + strspn(at + 1, DIGITS);
        if (!strchr("\n", at[strspn(at, DIGITS "eE+- ")]))
            return false;
    }
    return *first != NULL;
}

/* Commas come last, since they are also within the numbers of files with another separator. */
static ua_status find_separator(const char *text, ua_decimal_mark decimal, char *separator,
                                ua_error *error)
{
    static const char candidates[] = "\t;|,";
    int64_t counts[sizeof candidates - 1], most = 0;
    for (int i = 0; candidates[i]; i++)
        most = ua_imax(most, counts[i] = lines_with(text, candidates[i]));
    int chosen = 0;
    while (candidates[chosen] && 2 * counts[chosen] <= most)
        chosen++;
    *separator = (char)(is_spaced(text) ? ' ' : candidates[chosen]);

    const char *header, *first;
    if (*separator != ',' || decimal == UA_DECIMAL_POINT ||
        !may_be_one_column(text, &header, &first))
        return UA_OK;
    if (!header && decimal == UA_DECIMAL_AUTO)
        return ua_fail(error, UA_ERROR_INPUT,
                       "line %d: rows such as \"%.*s\" may be two columns, or one with a decimal "
                       "comma: add a header, or " UA_DECIMAL_ADVICE,
                       1 + (int)strspn(text, "\n"), (int)ua_imin((int64_t)strcspn(first, "\n"), 40),
                       first);
    bool quoted = false, named_two = false;
    for (const char *at = header; at && *at != '\n'; at++) {
        quoted ^= *at == '"';
        named_two |= *at == ',' && !quoted;
    }
    *separator = named_two ? ',' : '\0';
    return UA_OK;
}

typedef struct {
    char *at;
    int line;
    char separator;
} cursor;

static void skip_spaces(cursor *c)
{
    while (*c->at == ' ' || (*c->at == '\t' && c->separator != '\t'))
        c->at++;
}

/* Rewrites the cell in place, and moves past what ends it. */
static ua_status take_cell(cursor *c, char **cell, bool *ends_row, ua_error *error)
{
    skip_spaces(c);
    char *out = *cell = c->at;
    if (*c->at == '"') {
        const int opened = c->line;
        for (c->at++; *c->at != '"' || *++c->at == '"'; c->at++) {
            if (!*c->at)
                return ua_fail(error, UA_ERROR_INPUT, "line %d: a quote is never closed", opened);
            c->line += *c->at == '\n';
            *out++ = *c->at;
        }
    }
    while (*c->at && *c->at != '\n' && *c->at != c->separator)
        *out++ = *c->at++;
    *ends_row = !*c->at || *c->at == '\n';
    c->line += *c->at == '\n';
    c->at += *c->at != '\0';
    for (char *at = *cell; at < out; at++) /* names reach terminals, so no control characters */
        *at = (char)((unsigned char)*at < ' ' || *at == 0x7f ? ' ' : *at);
    while (out > *cell && out[-1] == ' ')
        out--;
    *out = '\0';
    *cell += strspn(*cell, " ");
    return UA_OK;
}

static ua_status take_row(cursor *c, char **cells, ua_csv_row *row, ua_error *error)
{
    *row = (ua_csv_row){cells, .line = c->line, .comment = ua_starts_with(c->at, "# ")};
    c->at += row->comment;
    bool ended = false;
    for (int column = 0; !ended; column++) {
        UA_TRY(take_cell(c, &cells[column], &ended, error));
        row->count = *cells[column] ? column + 1 : row->count;
        if (row->count > UA_CSV_MAX_COLUMNS)
            return ua_fail(error, UA_ERROR_INPUT,
                           "line %d: more than %d columns; a series has a row for each step",
                           row->line, UA_CSV_MAX_COLUMNS);
    }
    return UA_OK;
}

static ua_status split(char *text, ua_decimal_mark decimal, ua_arena *arena, ua_csv *csv,
                       ua_error *error)
{
    cursor c = {text, 1, 0};
    if (ua_starts_with(text, "sep=") && text[4] && text[5] == '\n') /* Excel's hint */
        c = (cursor){text + 6, 2, text[4]};
    else
        UA_TRY(find_separator(text, decimal, &c.separator, error));
    int64_t lines = 1, separators = 0;
    for (const char *at = c.at; *at; at++)
        lines += *at == '\n', separators += *at == c.separator;
    if (lines + separators > UA_CSV_MAX_CELLS)
        return ua_fail(error, UA_ERROR_INPUT, "more than the limit of %s cells",
                       ua_count_text(UA_CSV_MAX_CELLS).text);
    char **cells = UA_NEW(arena, char *, lines + separators);
    *csv = (ua_csv){UA_NEW(arena, ua_csv_row, lines), 0, c.separator};
    if (arena->failed)
        return ua_fail_memory(error, "its cells");
    while (*c.at) {
        ua_csv_row *row = &csv->rows[csv->count];
        UA_TRY(take_row(&c, cells, row, error));
        cells += row->count;
        csv->count += row->count > 0;
    }
    return UA_OK;
}

ua_status ua_csv_read(const char *path, ua_decimal_mark decimal, ua_arena *arena, ua_csv *csv,
                      ua_error *error)
{
    char *text;
    const ua_status status = read_text(path, arena, &text, error);
    if (status != UA_OK)
        return ua_foreign_explain(path, status, error);
    return split(text, decimal, arena, csv, error) == UA_OK ? UA_OK
                                                            : ua_error_prefix(error, "%s", path);
}
