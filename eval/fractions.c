#include "eval/fractions.h"

#include <math.h>
#include <string.h>

#include "core/file.h"
#include "core/text.h"

static ua_status add_fraction(ua_fractions *fractions, const char *word, const char *flag,
                              ua_error *error)
{
    double value;
    if (!ua_parse_real(word, &value) || value < 0 || value >= 1)
        return ua_fail(error, UA_ERROR_USAGE,
                       "%s: expected numbers from 0 to below 1, such as 0,0.5, got \"%s\"", flag,
                       word);
    if (fractions->count == UA_MAX_FRACTIONS)
        return ua_fail(error, UA_ERROR_USAGE, "%s: expected at most %d numbers", flag,
                       UA_MAX_FRACTIONS);
    for (int i = 0; i < fractions->count; i++)
        if (fractions->values[i] == value)
            return ua_fail(error, UA_ERROR_USAGE, "%s: %s is given twice", flag, word);
    fractions->values[fractions->count++] = fabs(value); /* not -0 */
    return UA_OK;
}

ua_status ua_fractions_parse(const char *text, const char *flag, ua_fractions *fractions,
                             ua_error *error)
{
    const bool bracketed = ua_starts_with(text, "[") && ua_ends_with(text, "]");
    const char *end = text + strlen(text) - bracketed;
    fractions->count = 0;
    for (const char *at = text + bracketed; at <= end;) {
        at += strspn(at, " ");
        const int64_t length = ua_imin((int64_t)strcspn(at, ","), end - at);
        int64_t trimmed = length;
        while (trimmed > 0 && at[trimmed - 1] == ' ')
            trimmed--;
        char word[UA_FILENAME_MAX];
        snprintf(word, sizeof word, "%.*s", (int)trimmed, at);
        UA_TRY(add_fraction(fractions, word, flag, error));
        at += length + 1;
    }
    return UA_OK;
}

int64_t ua_kept_count(int64_t count, double ratio)
{
    return ua_imax(llround((1 - ratio) * (double)count), 1);
}
