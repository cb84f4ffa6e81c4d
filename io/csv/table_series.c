/* The series of a long table: which columns tell them apart, and their rows. */
#include <stdlib.h>
#include <string.h>

#include "core/ascii.h"
#include "core/text.h"
#include "io/csv/table.h"

/* How surely a column's name says that it holds the series' names. */
typedef enum { SURE, LIKELY, UNNAMED, NO_ID } id_claim;

/* The columns whose cells together make a row's key. */
typedef struct {
    const ua_table *table;
    bool has[UA_CSV_MAX_COLUMNS];
    struct keyed_row {
        uint64_t hash;
        int64_t line;
    } * rows;
    int64_t first_repeat; /* its line */
} row_key;

static int by_hash(const void *a, const void *b)
{
    const struct keyed_row *first = a, *second = b;
    if (first->hash != second->hash)
        return first->hash < second->hash ? -1 : 1;
    return (first->line > second->line) - (first->line < second->line);
}

/* How many rows have the key of an earlier one, by its FNV-1a hash. */
static int64_t count_repeats(row_key *key)
{
    const ua_table *t = key->table;
    for (int64_t i = 0; i < t->count; i++)
        key->rows[i] = (struct keyed_row){0xcbf29ce484222325U, t->rows[i].line};
    for (int c = 0; c < t->width; c++)
        for (int64_t i = 0; key->has[c] && i < t->count; i++) {
            const char *cell = ua_csv_cell(&t->rows[i], c);
            do
                key->rows[i].hash = (key->rows[i].hash ^ (unsigned char)*cell) * 0x100000001b3U;
            while (*cell++);
        }
    qsort(key->rows, (size_t)t->count, sizeof *key->rows, by_hash);
    int64_t repeats = 0;
    for (int64_t i = 1; i < t->count; i++)
        if (key->rows[i].hash == key->rows[i - 1].hash)
            key->first_repeat =
                repeats++ ? ua_imin(key->first_repeat, key->rows[i].line) : key->rows[i].line;
    return repeats;
}

/* The end of summer time repeats an hour, and that makes no second series. */
static int64_t harmless_repeats(const ua_table *t)
{
    return ua_imax(t->count / 50, 1);
}

/* Unlike a temperature `T` or a duration `time`, the time seldom turns. */
static bool runs_one_way(const ua_table *t, int column)
{
    int64_t rises = 0, falls = 0;
    double last = 0, value;
    for (int64_t i = 0; i < t->count; i++) {
        if (!ua_cell_number(ua_csv_cell(&t->rows[i], column), t->decimal, &value))
            return false;
        rises += i > 0 && value > last;
        falls += i > 0 && value < last;
        last = value;
    }
    return 3 * ua_imin(rises, falls) < ua_imax(rises, falls);
}

static bool is_part_of_time(const ua_table *t, int column)
{
    static const char *const names[] = {"year",   "quarter", "season", "month",  "week",
                                        "day",    "hour",    "hr",     "minute", "second",
                                        "period", "time",    NULL};
    const char *cell = ua_csv_cell(t->rows, column);
    const size_t digits = strspn(cell, "0123456789");
    return ua_table_is_named(t, column, names) || (digits > 0 && cell[digits] == ':');
}

static bool holds_periods(const ua_table *t, int column)
{
    bool all = t->columns[column].kind == UA_HOLDS_TEXT &&
               (ua_table_names_time(t, column) || is_part_of_time(t, column));
    for (int64_t i = 0; all && i < t->count; i++)
        all = ua_cell_period(ua_csv_cell(&t->rows[i], column)) >= 0;
    return all;
}

/* The first column of dates, or else of months or quarters; or -1. */
static int find_calendar(const ua_table *t)
{
    for (int c = 0; c < t->width; c++)
        if (t->columns[c].kind == UA_HOLDS_DATES)
            return c;
    for (int c = 0; c < t->width; c++)
        if (holds_periods(t, c))
            return c;
    return -1;
}

/* Makes the key each row's time, or returns false if the table does not tell it. */
static bool key_by_time(row_key *key)
{
    const ua_table *t = key->table;
    bool found = false;
    for (int c = 0; c < t->width; c++) {
        const ua_table_content kind = t->columns[c].kind;
        const bool tells =
            kind == UA_HOLDS_DATES || c == t->time_column ||
            (ua_table_names_time(t, c) && (kind == UA_HOLDS_TEXT || runs_one_way(t, c)));
        key->has[c] = tells || is_part_of_time(t, c);
        found = found || tells;
    }
    return found;
}

static int64_t count_names(row_key *spare, int column)
{
    spare->has[column] = true;
    const int64_t names = spare->table->count - count_repeats(spare);
    spare->has[column] = false;
    return names;
}

static id_claim claim_of(row_key *spare, int column)
{
    static const char *const sure[] = {"unique_id", "item_id",   "id",          "series",   "ts_id",
                                       "series_id", "series id", "series_name", "seriesid", NULL};
    static const char *const likely[] = {
        "store",  "item",    "sku",      "product",  "shop",    "ticker",     "symbol",  "station",
        "sensor", "device",  "meter",    "site",     "entity",  "unit",       "subject", "patient",
        "city",   "country", "region",   "dept",     "group",   "key",        "name",    "customer",
        "user",   "machine", "building", "location", "episode", "trajectory", NULL};
    const ua_table *t = spare->table;
    const char *name = t->columns[column].name,
               *ending = name + ua_imax((int64_t)strlen(name) - 3, 0);
    const bool is_text = t->columns[column].kind == UA_HOLDS_TEXT;
    const id_claim claim = ua_table_is_named(t, column, sure) ? SURE
                           : ua_table_is_named(t, column, likely) || ua_ascii_same(ending, "_id") ||
                                   ua_ascii_same(ending, " id") || ua_ends_with(name, "_nbr")
                               ? LIKELY
                           : is_text ? UNNAMED
                                     : NO_ID;
    for (int64_t i = 0; claim != NO_ID && claim != SURE && i < t->count; i++) {
        const char *cell = ua_csv_cell(&t->rows[i], column);
        const char *fraction = is_text ? NULL : strpbrk(cell, ".,");
        if (!*cell || (fraction && strcmp(fraction, ".0") != 0))
            return NO_ID;
    }
    if (claim == NO_ID)
        return NO_ID;
    const int64_t names = count_names(spare, column);
    return names > 1 && 2 * names <= t->count ? claim : NO_ID;
}

/* Drops, the least likely first, each id without which at most `allowed` rows repeat. */
static void drop_ids(row_key *key, const id_claim *claims, id_claim likeliest, int64_t allowed)
{
    for (id_claim claim = UNNAMED; claim >= likeliest; claim--)
        for (int c = key->table->width - 1; c >= 0; c--)
            if (claims[c] == claim && key->has[c]) {
                key->has[c] = false;
                key->has[c] = count_repeats(key) > allowed;
            }
}

/* Adds columns until no time repeats, and keeps those that are needed for it. A column with no
 * likely name stays only if that succeeds. */
static void add_ids(row_key *key, const id_claim *claims)
{
    const ua_table *t = key->table;
    int64_t repeats = count_repeats(key);
    if (repeats <= harmless_repeats(t))
        return;
    for (id_claim claim = LIKELY; claim < NO_ID; claim++)
        for (int c = 0; c < t->width && repeats > 0; c++)
            if (claims[c] == claim) {
                key->has[c] = true;
                repeats = count_repeats(key);
            }
    drop_ids(key, claims, LIKELY, repeats);
    if (repeats <= harmless_repeats(t))
        drop_ids(key, claims, LIKELY, harmless_repeats(t));
    else
        drop_ids(key, claims, UNNAMED, t->count);
}

/* Where no time shows that there are several series, a likely name must: its rows lie in runs, or
 * take turns. */
static bool lies_in_runs(row_key *spare, int column)
{
    const ua_table *t = spare->table;
    int64_t runs = 1;
    for (int64_t i = 1; i < t->count; i++)
        runs += strcmp(ua_csv_cell(&t->rows[i], column), ua_csv_cell(&t->rows[i - 1], column)) != 0;
    const int64_t names = count_names(spare, column);
    return runs == names || runs == t->count;
}

/* In rows of no order, numbers under a time's name are one if the series share them, and none has
 * one twice. Returns their column, or -1. */
static int find_shuffled_clock(row_key *key, bool guesses)
{
    const ua_table *t = key->table;
    row_key spare = {t, .rows = key->rows}, with_ids = spare;
    for (int clock = 0; clock < t->width; clock++) {
        if (t->columns[clock].kind != UA_HOLDS_VALUES || !ua_table_names_time(t, clock) ||
            3 * count_names(&spare, clock) > 2 * t->count)
            continue;
        for (int c = 0; c < t->width; c++)
            with_ids.has[c] = c == clock || (guesses ? claim_of(&spare, c) != NO_ID
                                                     : t->columns[c].kind == UA_HOLDS_IDS);
        if (count_repeats(&with_ids) == 0)
            return clock;
    }
    return -1;
}

static void guess_ids(ua_table *t, row_key *time, bool has_time)
{
    row_key spare = {t, .rows = time->rows};
    id_claim claims[UA_CSV_MAX_COLUMNS] = {0};
    for (int c = 0; c < t->width; c++) {
        claims[c] = time->has[c] ? NO_ID : claim_of(&spare, c);
        time->has[c] = time->has[c] || claims[c] == SURE ||
                       (!has_time && claims[c] == LIKELY && lies_in_runs(&spare, c));
    }
    if (has_time)
        add_ids(time, claims);
    for (int c = 0; c < t->width; c++)
        if (time->has[c] && claims[c] != NO_ID)
            t->columns[c].kind = UA_HOLDS_IDS;
}

typedef struct {
    const char *name;
    ua_csv_row row;
} named_row;

static int by_name(const void *a, const void *b)
{
    const named_row *first = a, *second = b;
    const int order = strcmp(first->name, second->name);
    return order ? order : first->row.line - second->row.line;
}

static ua_status name_row(const ua_table *t, named_row *row, ua_arena *arena, ua_error *error)
{
    for (int c = 0; c < t->width; c++) {
        const char *cell = ua_csv_cell(&row->row, c);
        if (t->columns[c].kind != UA_HOLDS_IDS)
            continue;
        if (!*cell)
            return ua_fail(error, UA_ERROR_INPUT,
                           "%s: line %d, %.60s: the empty cell names no series: fill it in, or "
                           "set " UA_SERIES_KEY,
                           t->path, row->row.line, t->columns[c].name);
        if (!(row->name = row->name ? ua_arena_printf(arena, "%s / %s", row->name, cell) : cell))
            return ua_fail_memory(error, t->path);
    }
    return UA_OK;
}

static int by_first_line(const void *a, const void *b)
{
    return ((const ua_table_series *)a)->line - ((const ua_table_series *)b)->line;
}

static ua_status group_rows(ua_table *t, ua_arena *arena, ua_error *error)
{
    named_row *rows = UA_NEW(arena, named_row, t->count);
    if (!rows)
        return ua_fail_memory(error, t->path);
    for (int64_t i = 0; i < t->count; i++) {
        rows[i].row = t->rows[i];
        UA_TRY(name_row(t, &rows[i], arena, error));
    }
    qsort(rows, (size_t)t->count, sizeof *rows, by_name);
    t->series = NULL;
    t->series_count = 0;
    for (int64_t i = 0; i < t->count; i++) {
        t->rows[i] = rows[i].row;
        if (i == 0 || strcmp(rows[i].name, rows[i - 1].name) != 0) {
            if (!(t->series = ua_arena_grow(arena, t->series, t->series_count, sizeof *t->series)))
                return ua_fail_memory(error, t->path);
            t->series[t->series_count++] =
                (ua_table_series){rows[i].name, t->rows + i, .line = rows[i].row.line};
        }
        t->series[t->series_count - 1].count++;
    }
    if (t->series)
        qsort(t->series, (size_t)t->series_count, sizeof *t->series, by_first_line);
    return UA_OK;
}

ua_status ua_table_separate(ua_table *t, bool guesses, ua_arena *arena, ua_error *error)
{
    row_key key = {t, .rows = UA_NEW(arena, struct keyed_row, t->count)};
    if (!key.rows || !(t->series = UA_NEW(arena, ua_table_series, 1)))
        return ua_fail_memory(error, t->path);
    t->series[0] = (ua_table_series){.rows = t->rows, .count = t->count};
    t->series_count = 1;
    t->time_column = find_calendar(t);
    if (t->time_column < 0)
        t->time_column = find_shuffled_clock(&key, guesses);
    const bool has_time = key_by_time(&key);
    if (guesses)
        guess_ids(t, &key, has_time);
    for (int c = 0; c < t->width; c++) {
        t->has_ids = t->has_ids || t->columns[c].kind == UA_HOLDS_IDS;
        key.has[c] = key.has[c] || t->columns[c].kind == UA_HOLDS_IDS;
    }
    t->repeated_time = has_time && count_repeats(&key) > harmless_repeats(t) ? key.first_repeat : 0;
    if (t->has_ids) {
        ua_table_find_row_numbers(t);
        UA_TRY(group_rows(t, arena, error));
    }
    return ua_table_order(t, arena, error);
}
