#include "io/csv/cell.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "core/ascii.h"
#include "core/text.h"

enum { MAX_NUMBER = 56 };
#define DIGITS "0123456789"

static const char *const minus_signs[] = {"-", "−", "–", NULL};
static const char *const currencies[] = {"$", "€", "£", "¥", NULL};
static const char *const spaces[] = {" ", "\xc2\xa0", "\xe2\x80\xaf", "\xe2\x80\x89", NULL};
static const char *const apostrophes[] = {"'", "’", NULL};

static bool take_one_of(const char **at, const char *const *signs)
{
    for (; *signs; signs++)
        if (**at == **signs && ua_starts_with(*at, *signs)) {
            *at += strlen(*signs);
            return true;
        }
    return false;
}

static bool take(const char **at, char sign)
{
    const bool found = **at == sign;
    *at += found;
    return found;
}

static void skip_decoration(const char **at)
{
    while (take_one_of(at, spaces) || take_one_of(at, currencies))
        continue;
}

/* A number, rewritten as C reads it. */
typedef struct {
    char text[MAX_NUMBER + 8];
    size_t length; /* past MAX_NUMBER, the text is not kept */
} plain_number;

static size_t copy(plain_number *number, const char **at, size_t count)
{
    if (number->length + count <= MAX_NUMBER)
        memcpy(number->text + number->length, *at, count);
    number->length += count;
    *at += count;
    return count;
}

/* Groups are of three digits, after a first of one to three that is not 0. */
static size_t copy_whole_part(plain_number *number, const char **at, char grouping)
{
    const bool may_group = **at != '0';
    const size_t first = copy(number, at, strspn(*at, DIGITS));
    for (const char *next = *at; may_group && first >= 1 && first <= 3; *at = next) {
        if (!(take(&next, grouping) || take_one_of(&next, spaces) ||
              take_one_of(&next, apostrophes)) ||
            strspn(next, DIGITS) != 3)
            break;
        copy(number, &next, 3);
    }
    return first;
}

static bool copy_magnitude(plain_number *number, const char **at, ua_decimal_mark mark)
{
    const bool comma = mark == UA_DECIMAL_COMMA;
    size_t digits = copy_whole_part(number, at, comma ? '.' : ',');
    if (take(at, comma ? ',' : '.')) {
        copy(number, &(const char *){"."}, 1);
        digits += copy(number, at, strspn(*at, DIGITS));
    }
    if (**at == 'e' || **at == 'E') {
        copy(number, at, (*at)[1] == '-' || (*at)[1] == '+' ? 2 : 1);
        if (copy(number, at, strspn(*at, DIGITS)) == 0)
            return false;
    }
    return digits > 0 && number->length <= MAX_NUMBER;
}

bool ua_cell_number(const char *cell, ua_decimal_mark mark, double *value)
{
    plain_number number = {0};
    const char *at = cell;
    take(&at, '\''); /* what makes a spreadsheet keep it as text */
    skip_decoration(&at);
    const bool bracketed = take(&at, '(');
    bool negative = bracketed || (!take(&at, '+') && take_one_of(&at, minus_signs));
    skip_decoration(&at);
    if (!copy_magnitude(&number, &at, mark))
        return false;
    negative = negative || take_one_of(&at, minus_signs);
    skip_decoration(&at);
    const bool percent = take(&at, '%');
    if (bracketed != take(&at, ')') || *at || (value && !ua_parse_real(number.text, value)))
        return false;
    if (value)
        *value = (negative ? -*value : *value) / (percent ? 100 : 1);
    return true;
}

bool ua_cell_is_missing(const char *cell)
{
    static const char *const words[] = {"nan", "-nan", "na",   "n/a",      "null",      "none",
                                        "inf", "-inf", "+inf", "infinity", "-infinity", "?"};
    for (int i = 0; i < UA_COUNT(words); i++)
        if (ua_ascii_same(cell, words[i]))
            return true;
    return cell[0] == '#' && (strpbrk(cell, "!?") || ua_ascii_same(cell, "#n/a"));
}

/* A part of a date: its number, or minus the month that it names; 0 for neither. */
static int take_date_part(const char **at)
{
    static const char months[] = "janfebmaraprmayjunjulaugsepoctnovdec";
    const size_t digits = strspn(*at, DIGITS);
    int part = 0;
    for (size_t i = 0; i < digits && digits <= 4; i++)
        part = 10 * part + (*at)[i] - '0';
    for (size_t month = 0; digits == 0 && month < 12; month++)
        if (ua_ascii_same_start(*at, months + 3 * month, 3))
            part = -(int)month - 1;
    *at += part < 0 ? strcspn(*at, DIGITS "-/., ") : digits;
    return part;
}

static int day_number(int year, int month, int day, bool month_is_named)
{
    month = month_is_named ? -month : month;
    if (year < 0 || month < 1 || month > 12 || day < 1 || day > 31)
        return -1;
    year += year >= 100 ? 0 : year < 69 ? 2000 : 1900;
    return (year * 12 + month) * 31 + day;
}

bool ua_cell_date(const char *cell, int days[UA_DATE_ORDERS])
{
    int f[3] = {0};
    bool whole = true;
    for (int i = 0; i < 3 && whole; i++) {
        const char *start = cell += i > 0 ? strspn(cell, "-/., ") : 0;
        f[i] = take_date_part(&cell);
        whole = cell > start && (i == 2 ? strchr("T ,", *cell) != NULL : *cell != ':');
    }
    const bool named = f[0] < 0 || f[1] < 0 || f[2] < 0;
    days[0] = whole ? day_number(f[0], f[1], f[2], named) : -1;
    days[1] = whole ? day_number(f[2], f[1], f[0], named) : -1;
    days[2] = whole ? day_number(f[2], f[0], f[1], named) : -1;
    return days[0] >= 0 || days[1] >= 0 || days[2] >= 0;
}

double ua_cell_seconds(const char *cell)
{
    const char *at = strchr(cell, ':');
    if (!at)
        return 0;
    while (at > cell && strchr(DIGITS, at[-1]))
        at--;
    int parts[3] = {0}; /* hours, minutes, seconds */
    for (int i = 0; i < 3 && (i == 0 || take(&at, ':')); i++)
        parts[i] = take_date_part(&at);
    double fraction = 0, unit = 1;
    if (take(&at, '.') || take(&at, ','))
        for (; *at >= '0' && *at <= '9'; at++)
            fraction += (*at - '0') * (unit /= 10);
    at += strspn(at, " ");
    const bool afternoon = ua_ascii_same_start(at, "pm", 2);
    if (afternoon || ua_ascii_same_start(at, "am", 2))
        parts[0] = parts[0] % 12 + 12 * afternoon;
    const int sign = take(&at, '+') ? 1 : take(&at, '-') ? -1 : 0;
    const bool joined = strspn(at, DIGITS) == 4; /* +0530 */
    const int first = take_date_part(&at), second = take(&at, ':') ? take_date_part(&at) : 0;
    const int offset = sign * (joined ? first / 100 * 60 + first % 100 : first * 60 + second);
    return 60.0 * (60 * parts[0] + parts[1] - offset) + parts[2] + fraction;
}

int ua_cell_period(const char *cell)
{
    const int first = take_date_part(&cell);
    cell += strspn(cell, "-/ ");
    cell += *cell && strchr("QMW", *cell) && strspn(cell + 1, DIGITS) > 0;
    const int second = take_date_part(&cell);
    const int year = first > second ? first : second, part = abs(first + second - year);
    return !*cell && year >= 1000 && part >= 1 && part <= 53 ? 54 * year + part : -1;
}
