#include "io/csv/write.h"

#include <inttypes.h>
#include <math.h>
#include <string.h>

#include "core/text.h"

ua_status ua_csv_create(ua_csv_writer *csv, const char *folder, const char *name,
                        const char *const *header, ua_error *error)
{
    ua_filename path;
    *csv = (ua_csv_writer){0};
    UA_TRY(ua_filename_join(&path, folder, name, error));
    UA_TRY(ua_draft_open(&csv->draft, path.text, error));
    for (int i = 0; header && header[i]; i++)
        ua_csv_text(csv, header[i]);
    if (header)
        ua_csv_end_row(csv);
    return UA_OK;
}

static FILE *start_cell(ua_csv_writer *csv)
{
    if (csv->in_row)
        fputc(',', csv->draft.stream);
    csv->in_row = true;
    return csv->draft.stream;
}

/* Spreadsheets skip leading blanks before they look for a formula's first sign. */
static bool looks_like_formula(const char *text)
{
    double number;
    char first = text[strspn(text, " \t\r\n")];
    return first && strchr("=+-@", first) && !ua_parse_real(text, &number);
}

void ua_csv_text(ua_csv_writer *csv, const char *text)
{
    FILE *stream = start_cell(csv);
    bool formula = looks_like_formula(text);
    /* Some locales' spreadsheets split at semicolons or tabs. */
    if (!formula && !strpbrk(text, ",;\t\"\r\n")) {
        fputs(text, stream);
        return;
    }
    fputs(formula ? "\"'" : "\"", stream);
    for (; *text; text++) {
        if (*text == '"')
            fputc('"', stream);
        fputc(*text, stream);
    }
    fputc('"', stream);
}

void ua_csv_real(ua_csv_writer *csv, double value)
{
    fputs(isfinite(value) ? ua_real_text(value).text : "", start_cell(csv));
}

void ua_csv_float(ua_csv_writer *csv, float value)
{
    fputs(isfinite(value) ? ua_float_text(value).text : "", start_cell(csv));
}

void ua_csv_int(ua_csv_writer *csv, int64_t value)
{
    fprintf(start_cell(csv), "%" PRId64, value);
}

void ua_csv_end_row(ua_csv_writer *csv)
{
    fputc('\n', csv->draft.stream);
    csv->in_row = false;
}

ua_status ua_csv_commit(ua_csv_writer *csv, ua_error *error)
{
    return ua_draft_commit(&csv->draft, error);
}
