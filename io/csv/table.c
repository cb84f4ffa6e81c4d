#include "io/csv/table.h"

#include <math.h>
#include <string.h>

#include "core/ascii.h"
#include "core/text.h"

#define DIGITS "0123456789"
#define FULL_WIDTH_FORMS "\xef\xbc"

enum { MAX_NAME_BYTES = 1000 };

typedef enum { EMPTY, MISSING, WORDS, NUMBER, DATE, CELL_KINDS } cell_kind;

static cell_kind kind_of(const char *cell)
{
    if (!*cell)
        return EMPTY;
    if (ua_cell_number(cell, UA_DECIMAL_POINT, NULL) ||
        ua_cell_number(cell, UA_DECIMAL_COMMA, NULL))
        return NUMBER;
    return ua_cell_is_missing(cell)                       ? MISSING
           : ua_cell_date(cell, (int[UA_DATE_ORDERS]){0}) ? DATE
                                                          : WORDS;
}

/* By what most cells hold. Rows of words alone, such as titles, have no say. */
static void classify_columns(ua_table *t)
{
    int counts[UA_CSV_MAX_COLUMNS][CELL_KINDS] = {{0}}, voters = 0;
    for (const ua_csv_row *row = t->rows; row < t->rows + t->count; row++) {
        cell_kind kinds[UA_CSV_MAX_COLUMNS];
        bool votes = false;
        for (int c = 0; c < row->count && !row->comment; c++) {
            kinds[c] = kind_of(row->cells[c]);
            votes |= kinds[c] >= NUMBER;
        }
        for (int c = 0; votes && c < row->count; c++)
            counts[c][kinds[c]]++;
        voters += votes;
        t->width = votes && row->count > t->width ? row->count : t->width;
    }
    for (int c = 0; c < t->width; c++)
        t->columns[c].kind = 2 * counts[c][DATE] > voters ? UA_HOLDS_DATES
                             : counts[c][NUMBER] > 0 && counts[c][NUMBER] >= counts[c][WORDS]
                                 ? UA_HOLDS_VALUES
                                 : UA_HOLDS_TEXT;
}

/* "1.5x" or "about 1.5". In a table of one column, nothing else tells these from a header. */
static bool is_spoilt_number(const char *cell)
{
    if (strspn(cell, DIGITS) > 0 || ua_starts_with(cell, FULL_WIDTH_FORMS))
        return true;
    const char *word = cell[0] == '-' ? cell : cell + strcspn(cell, " ~<>");
    word += strspn(word, " ~<>-");
    const size_t digits = strspn(word, DIGITS);
    return digits > 0 && strspn(word, DIGITS ".,") > digits + 1;
}

/* How a row's cells compare with the columns of numbers and dates. */
typedef struct {
    int fitting, misfits, filled;
    bool undated; /* it has words where dates belong */
    bool broken;  /* it has a value that went wrong, such as "n/a" or "1.5x" */
} fit;

static fit fit_of(const ua_table *t, const ua_csv_row *row)
{
    fit f = {0};
    for (int c = 0; c < row->count; c++) {
        const cell_kind kind = kind_of(row->cells[c]);
        f.filled += kind != EMPTY;
        if (kind == EMPTY || row->comment || t->columns[c].kind == UA_HOLDS_TEXT)
            continue;
        const bool dates = t->columns[c].kind == UA_HOLDS_DATES;
        f.fitting += kind == (dates ? DATE : NUMBER);
        f.misfits += kind != (dates ? DATE : NUMBER);
        f.undated |= dates && kind == WORDS;
        f.broken |= !dates && kind == MISSING;
        f.broken |=
            kind == WORDS && t->width == 1 && row > t->rows && is_spoilt_number(row->cells[c]);
    }
    return f;
}

static bool is_prose(const ua_table *t, const ua_csv_row *row)
{
    const fit f = fit_of(t, row);
    return f.undated || (f.fitting == 0 && !f.broken);
}

/* One word below one column is more likely a value that went wrong. */
static bool is_footnote(const ua_table *t, const ua_csv_row *row)
{
    const fit f = fit_of(t, row);
    return f.fitting == 0 && !f.broken && strspn(row->cells[0], DIGITS) == 0 &&
           (t->width > 1 || row->comment || strpbrk(row->cells[0], " :`"));
}

/* A long table may have a series that is called "Total". */
static bool names_a_series(const ua_table *t, const ua_csv_row *row, int column)
{
    if (column >= t->width || t->columns[column].kind != UA_HOLDS_TEXT)
        return false;
    for (const ua_csv_row *earlier = row; earlier-- > t->rows;)
        if (strcmp(ua_csv_cell(earlier, column), row->cells[column]) == 0)
            return fit_of(t, earlier).fitting > 0;
    return false;
}

static bool is_total(const ua_table *t, const ua_csv_row *row)
{
    static const char *const words[] = {"total",   "totals", "grand total", "sum",
                                        "average", "mean",   "summe",       "gesamt"};
    for (int c = 0; c < row->count; c++)
        for (int i = 0; i < UA_COUNT(words); i++) {
            const size_t length = strlen(words[i]);
            if (ua_ascii_same_start(row->cells[c], words[i], length) &&
                strchr(":", row->cells[c][length]) && !names_a_series(t, row, c))
                return true;
        }
    return false;
}

static bool is_same_row(const ua_csv_row *a, const ua_csv_row *b)
{
    for (int c = 0; a->count == b->count && c < a->count; c++)
        if (strcmp(a->cells[c], b->cells[c]) != 0)
            return false;
    return a->count == b->count;
}

/* The fullest row of words above the data; of equals the lowest, unless that is of units. */
static const ua_csv_row *find_header(const ua_table *t, int64_t first)
{
    const ua_csv_row *header = NULL;
    int most = 0;
    for (const ua_csv_row *row = t->rows; row < t->rows + first; row++) {
        const int filled = fit_of(t, row).filled;
        const bool is_title =
            row->comment ? row->count != t->width : row->count == 1 && t->width > 1;
        const bool is_units = strchr("([", row->cells[row->count - 1][0]) != NULL;
        if (!is_title && is_prose(t, row) && filled >= most + is_units)
            header = row, most = filled;
    }
    return header;
}

/* The data start after the last words above the first sound row, so that a bad row before that
 * one is reported and not dropped. */
static void keep_data_rows(ua_table *t, ua_csv_row *header)
{
    int64_t first = 0, end = t->count, kept = 0;
    for (int64_t i = 0; i < end; i++) {
        const fit f = fit_of(t, &t->rows[i]);
        if (f.fitting > 0 && f.misfits == 0)
            break;
        first = is_prose(t, &t->rows[i]) ? i + 1 : first;
    }
    while (end > first && (is_total(t, &t->rows[end - 1]) || is_footnote(t, &t->rows[end - 1])))
        end--;
    const ua_csv_row *found = find_header(t, first);
    *header = found ? *found : (ua_csv_row){0};
    for (int64_t i = first; i < end; i++)
        if (!t->rows[i].comment && !is_same_row(&t->rows[i], header))
            t->rows[kept++] = t->rows[i];
    t->count = kept;
}

/* In UTF-8, a capital of ASCII or of Latin-1 lacks one bit of its small letter. */
static int folded(const char *text, size_t at)
{
    const unsigned char byte = (unsigned char)text[at];
    const bool accented = at > 0 && (unsigned char)text[at - 1] == 0xc3;
    return accented || (byte >= 'A' && byte <= 'Z') ? byte | 0x20 : byte;
}

bool ua_table_same_name(const char *a, const char *b)
{
    size_t at = 0;
    while (a[at] && b[at] && folded(a, at) == folded(b, at))
        at++;
    return a[at] == b[at];
}

int ua_table_find(const ua_table *t, const char *name)
{
    for (int c = 0; c < t->width && t->columns[c].name; c++)
        if (ua_table_same_name(t->columns[c].name, name))
            return c;
    return -1;
}

bool ua_table_is_named(const ua_table *t, int column, const char *const *names)
{
    while (*names && !ua_table_same_name(t->columns[column].name, *names))
        names++;
    return *names != NULL;
}

static bool has_number_from(const ua_csv_row *row, int column)
{
    while (column < row->count && kind_of(row->cells[column]) != NUMBER)
        column++;
    return column < row->count;
}

static ua_status name_columns(ua_table *t, const ua_csv_row *header, ua_arena *arena,
                              ua_error *error)
{
    t->has_header = header->count > 0;
    for (const ua_csv_row *row = t->rows; t->has_header && row < t->rows + t->count; row++)
        if (has_number_from(row, header->count))
            return ua_fail(error, UA_ERROR_INPUT,
                           "%s: line %d has %d cells, but the header in line %d has %d; a number "
                           "that holds the separator needs quotes",
                           t->path, row->line, row->count, header->line, header->count);
    t->width = t->has_header ? header->count : t->width;
    for (int c = 0; c < t->width; c++) {
        const char *name = ua_csv_cell(header, c);
        if (strlen(name) > MAX_NAME_BYTES)
            return ua_fail(error, UA_ERROR_INPUT, "%s: line %d: a name may have at most %d bytes",
                           t->path, header->line, MAX_NAME_BYTES);
        if (!*name || ua_table_find(t, name) >= 0)
            name = ua_arena_printf(arena, "%s%scolumn %d", name, *name ? " in " : "", c + 1);
        if (!name)
            return ua_fail_memory(error, t->path);
        t->columns[c].name = name;
    }
    return UA_OK;
}

/* The first cell that has only one reading settles it. Where none has, the separator may. */
static ua_status find_decimal_mark(ua_table *t, char separator, ua_error *error)
{
    const char *doubt = NULL;
    int line = 0;
    for (const ua_csv_row *row = t->rows; row < t->rows + t->count; row++)
        for (int c = 0; c < row->count && c < t->width; c++) {
            const char *cell = row->cells[c];
            if (t->columns[c].kind != UA_HOLDS_VALUES)
                continue;
            const bool point = ua_cell_number(cell, UA_DECIMAL_POINT, NULL);
            if (point != ua_cell_number(cell, UA_DECIMAL_COMMA, NULL)) {
                t->decimal = point ? UA_DECIMAL_POINT : UA_DECIMAL_COMMA;
                return UA_OK;
            }
            if (point && !doubt && strchr(cell, separator == ';' ? '.' : ','))
                doubt = cell, line = row->line;
        }
    t->decimal = separator == ';' ? UA_DECIMAL_COMMA : UA_DECIMAL_POINT;
    return !doubt ? UA_OK
                  : ua_fail(error, UA_ERROR_INPUT,
                            "%s: line %d: the mark in \"%s\" may be for decimals or for "
                            "thousands: " UA_DECIMAL_ADVICE,
                            t->path, line, doubt);
}

static bool has_values(const ua_table *t)
{
    for (int c = 0; c < t->width; c++)
        if (t->columns[c].kind == UA_HOLDS_VALUES)
            return t->count > 0;
    return false;
}

ua_status ua_table_read(const char *path, ua_decimal_mark decimal, ua_arena *arena, ua_table *t,
                        ua_error *error)
{
    ua_csv csv;
    UA_TRY(ua_csv_read(path, decimal, arena, &csv, error));
    if (csv.count == 0)
        return ua_fail(error, UA_ERROR_INPUT, "%s: the file is empty", path);
    *t = (ua_table){.path = path, .rows = csv.rows, .count = csv.count, .decimal = decimal};
    const ua_csv_row last = csv.rows[csv.count - 1];
    ua_csv_row header;
    classify_columns(t);
    keep_data_rows(t, &header);
    UA_TRY(name_columns(t, &header, arena, error));
    if (!has_values(t))
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: expected a column of numbers, but line %d, the last, ends in \"%.60s\"",
                       path, last.line, last.cells[last.count - 1]);
    return decimal == UA_DECIMAL_AUTO ? find_decimal_mark(t, csv.separator, error) : UA_OK;
}

static const char *fault_of(const ua_table *t, const char *cell)
{
    const cell_kind kind = kind_of(cell);
    if (kind == EMPTY || kind == MISSING)
        return "is a missing value: fill it in, or leave the column out of data.inputs";
    if (kind != NUMBER)
        return "is not a number";
    if (ua_cell_number(cell, t->decimal, NULL))
        return "is too large";
    return t->decimal == UA_DECIMAL_POINT
               ? "has a decimal comma, but the file is read with decimal points"
               : "has a decimal point, but the file is read with decimal commas";
}

ua_status ua_table_values(const ua_table *t, int column, const ua_csv_row *rows, int64_t count,
                          double *values, ua_error *error)
{
    for (const ua_csv_row *row = rows; row < rows + count; row++) {
        const char *cell = ua_csv_cell(row, column);
        double value;
        if (!ua_cell_number(cell, t->decimal, &value) || fabs(value) > 1e37)
            return ua_fail(error, UA_ERROR_INPUT, "%s: line %d, %.60s: %s%.60s%s %s", t->path,
                           row->line, t->columns[column].name, *cell ? "\"" : "the empty cell",
                           cell, *cell ? "\"" : "", fault_of(t, cell));
        *values++ = value;
    }
    return UA_OK;
}
