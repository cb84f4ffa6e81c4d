#include "data/series.h"

#include <inttypes.h>
#include <string.h>

#include "core/text.h"
#include "io/csv/table.h"

#define AT(member) offsetof(ua_series_options, member)

const char *const ua_decimal_names[] = {"auto", "point", "comma", NULL};

const ua_option ua_series_option_table[] = {
    {"history", UA_OPTION_INT, AT(history), "48",
     "CSV: the number of past rows that a forecast sees", .least = 1, .most = 1 << 16},
    {"horizon", UA_OPTION_INT, AT(horizon), "24", "CSV: the number of rows to predict", .least = 1,
     .most = 1 << 16},
    {"inputs", UA_OPTION_LIST, AT(inputs), "",
     .help = "CSV: the input columns, by name or number; by default all but times and text"},
    {"targets", UA_OPTION_LIST, AT(targets), "",
     .help = "CSV: the columns to predict; by default the input columns"},
    {"decimal", UA_OPTION_CHOICE, AT(decimal), "auto", "CSV: the decimal mark",
     .choices = ua_decimal_names},
    {0},
};

/* The inputs, or the targets. */
typedef struct {
    int64_t length; /* of a window */
    int count, columns[UA_CSV_MAX_COLUMNS];
    float *values; /* [count, steps] */
} side;

typedef struct {
    side inputs, targets;
    int64_t steps;
} series;

static void copy_window(const side *s, int64_t steps, int64_t first, float *window)
{
    for (int c = 0; c < s->count; c++)
        memcpy(window + c * s->length, s->values + c * steps + first,
               (size_t)s->length * sizeof *window);
}

static void read_window(const ua_pairs *pairs, int64_t row, const ua_draw_key *key, ua_pair out)
{
    const series *s = pairs->state;
    (void)key;
    copy_window(&s->inputs, s->steps, row, out.values);
    if (out.x)
        copy_window(&s->targets, s->steps, row + s->inputs.length, out.x);
}

typedef struct {
    char text[256];
} name_list;

static void append_name(name_list *list, const char *name)
{
    const size_t used = strlen(list->text);
    if (!ua_ends_with(list->text, "..."))
        snprintf(list->text + used, sizeof list->text - used, "%s%s", used ? ", " : "",
                 used + strlen(name) + 8 < sizeof list->text ? name : "...");
}

static bool has_column(const side *s, int column)
{
    for (int i = 0; i < s->count; i++)
        if (s->columns[i] == column)
            return true;
    return false;
}

static name_list names_of(const ua_table *table, const side *s)
{
    name_list list = {""};
    for (int i = 0; i < (s ? s->count : table->width); i++)
        append_name(&list, table->columns[s ? s->columns[i] : i].name);
    return list;
}

static void choose_values(const ua_table *table, side *s)
{
    for (int c = 0; c < table->width; c++)
        if (table->columns[c].kind == UA_HOLDS_VALUES)
            s->columns[s->count++] = c;
}

/* From "a, b", "[a, b]" or "2,3". A name that holds a comma is given by its number. */
static ua_status choose_listed(const ua_table *table, const char *key, ua_filename list, side *s,
                               ua_error *error)
{
    char *text = list.text, *rest;
    if (text[0] == '[' && ua_ends_with(text, "]") && ua_table_find(table, text) < 0) {
        text[strlen(text) - 1] = '\0';
        text++;
    }
    for (char *name = strtok_r(text, ",", &rest); name; name = strtok_r(NULL, ",", &rest)) {
        name += strspn(name, " ");
        for (size_t n = strlen(name); n > 0 && name[n - 1] == ' '; n--)
            name[n - 1] = '\0';
        int64_t number = ua_table_find(table, name) + 1;
        if (number == 0 && !(ua_parse_int(name, &number) && number >= 1 && number <= table->width))
            return ua_fail(error, UA_ERROR_INPUT, "%s: %s has no column \"%.60s\", only %s", key,
                           table->path, name, names_of(table, NULL).text);
        if (has_column(s, (int)number - 1))
            return ua_fail(error, UA_ERROR_INPUT, "%s: \"%.60s\" is there twice", key, name);
        s->columns[s->count++] = (int)number - 1;
    }
    return UA_OK;
}

static ua_label note_key(const char *role, int index)
{
    ua_label key;
    snprintf(key.text, sizeof key.text, "series.%s.%d", role, index);
    return key;
}

static ua_status choose_noted(const ua_table *table, const ua_settings *notes, const char *role,
                              int64_t count, side *s, ua_error *error)
{
    const ua_setting *note;
    while (table->has_header && s->count < UA_CSV_MAX_COLUMNS &&
           (note = ua_settings_find(notes, note_key(role, s->count).text))) {
        s->columns[s->count] = ua_table_find(table, note->value);
        if (s->columns[s->count++] < 0)
            return ua_fail(error, UA_ERROR_INPUT,
                           "%s: the model needs the column \"%.60s\", and the header has only %s",
                           table->path, note->value, names_of(table, NULL).text);
    }
    if (s->count == 0)
        choose_values(table, s);
    if (s->count != count)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: the model has %" PRId64 " %s column(s), but the file has %d: %s",
                       table->path, count, role, s->count, names_of(table, s).text);
    return UA_OK;
}

static ua_status load(const ua_table *table, int64_t steps, side *s, ua_arena *arena,
                      ua_error *error)
{
    s->values = UA_NEW(arena, float, s->count *steps);
    if (!s->values)
        return ua_fail_memory(error, table->path);
    for (int i = 0; i < s->count; i++)
        UA_TRY(ua_table_values(table, s->columns[i], table->count - steps, s->values + i * steps,
                               error));
    return UA_OK;
}

static const char *summary_of(const ua_table *table, const series *s, ua_pairs *pairs)
{
    name_list others = {""};
    for (int c = 0; c < table->width; c++)
        if (!has_column(&s->inputs, c) && !has_column(&s->targets, c))
            append_name(&others, table->columns[c].name);
    return ua_arena_printf(
        &pairs->arena, "%s: %s window(s) from lines %d to %d%s; given: %s%s%s%s%s", table->path,
        ua_count_text(pairs->rows).text, table->rows[table->count - s->steps].line,
        table->rows[table->count - 1].line,
        table->decimal == UA_DECIMAL_COMMA ? ", with decimal commas" : "",
        names_of(table, &s->inputs).text, s->targets.count ? "; predicted: " : "",
        names_of(table, &s->targets).text, *others.text ? "; left out: " : "", others.text);
}

/* Without targets there is one window: the last. */
static ua_status cut_windows(const ua_table *table, series *s, ua_pairs *pairs, ua_error *error)
{
    const int64_t window = s->inputs.length + s->targets.length;
    if (table->count < window)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s has %" PRId64 " rows of data, but a window needs %" PRId64 " (%s)",
                       table->path, table->count, window,
                       s->targets.count ? "data.history + data.horizon" : "the model's history");
    s->steps = s->targets.count ? table->count : window;
    UA_TRY(load(table, s->steps, &s->inputs, &pairs->arena, error));
    if (s->targets.count > 0) {
        UA_TRY(load(table, s->steps, &s->targets, &pairs->arena, error));
        pairs->target = UA_SHAPE(s->targets.count, s->targets.length);
    }
    pairs->condition.values = UA_SHAPE(s->inputs.count, s->inputs.length);
    pairs->rows = s->steps - window + 1;
    pairs->read = read_window;
    pairs->summary = summary_of(table, s, pairs);
    return UA_OK;
}

static ua_status note_names(const ua_table *table, const char *role, const side *s,
                            ua_settings *notes, ua_error *error)
{
    for (int i = 0; table->has_header && i < s->count; i++)
        UA_TRY(ua_settings_set(notes, note_key(role, i).text, table->columns[s->columns[i]].name,
                               table->path, error));
    return UA_OK;
}

static ua_status cut_for_training(const ua_table *table, const ua_series_options *options,
                                  ua_pairs *pairs, ua_error *error)
{
    series *s = pairs->state;
    UA_TRY(choose_listed(table, "data.inputs", options->inputs, &s->inputs, error));
    if (s->inputs.count == 0)
        choose_values(table, &s->inputs);
    UA_TRY(choose_listed(table, "data.targets", options->targets, &s->targets, error));
    if (s->targets.count == 0)
        s->targets = s->inputs;
    s->inputs.length = options->history;
    s->targets.length = options->horizon;
    UA_TRY(note_names(table, "input", &s->inputs, &pairs->notes, error));
    UA_TRY(note_names(table, "target", &s->targets, &pairs->notes, error));
    return cut_windows(table, s, pairs, error);
}

static ua_status cut_for_sampling(const ua_table *table, const ua_conditions_request *request,
                                  ua_pairs *pairs, ua_error *error)
{
    series *s = pairs->state;
    const ua_shape values = request->condition.values, target = request->target;
    if (values.rank != 2 || target.rank != 2 || request->condition.frames.rank > 0)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s is a series, and the model's condition is not: give it the array `c`, "
                       "in HDF5 or .npz",
                       table->path);
    s->inputs.length = values.dim[1];
    UA_TRY(choose_noted(table, request->notes, "input", values.dim[0], &s->inputs, error));
    if (request->every_window) {
        s->targets.length = target.dim[1];
        UA_TRY(choose_noted(table, request->notes, "target", target.dim[0], &s->targets, error));
    }
    return cut_windows(table, s, pairs, error);
}

/* `text` holds the file's cells, which are not needed for long. */
static ua_status read_table(const char *path, ua_decimal_mark decimal, ua_arena *text,
                            ua_table *table, ua_pairs *pairs, ua_error *error)
{
    pairs->state = UA_NEW(&pairs->arena, series, 1);
    return pairs->state ? ua_table_read(path, decimal, text, table, error)
                        : ua_fail_memory(error, path);
}

ua_status ua_series_open(const char *path, const ua_series_options *options, ua_pairs *pairs,
                         ua_error *error)
{
    ua_arena text = {0};
    ua_table table;
    ua_status status = read_table(path, options->decimal, &text, &table, pairs, error);
    if (status == UA_OK)
        status = cut_for_training(&table, options, pairs, error);
    ua_arena_release(&text);
    return status;
}

ua_status ua_series_conditions(const char *path, const ua_conditions_request *request,
                               ua_pairs *pairs, ua_error *error)
{
    ua_arena text = {0};
    ua_table table;
    ua_status status = read_table(path, request->decimal, &text, &table, pairs, error);
    if (status == UA_OK)
        status = cut_for_sampling(&table, request, pairs, error);
    ua_arena_release(&text);
    return status;
}

static ua_status check_order(const ua_settings *model, const ua_settings *data, const char *role,
                             ua_error *error)
{
    const ua_setting *known, *found[UA_CSV_MAX_COLUMNS];
    int count = 0;
    while (count < UA_COUNT(found) &&
           (found[count] = ua_settings_find(data, note_key(role, count).text)))
        count++;
    for (int i = 0; (known = ua_settings_find(model, note_key(role, i).text)); i++)
        for (int k = 0; k < count; k++)
            if (k != i && ua_table_same_name(known->value, found[k]->value))
                return ua_fail(error, UA_ERROR_INPUT,
                               "%s: \"%.60s\" is %s %d here, but %d in the model: list the columns "
                               "in the model's order, in data.%ss",
                               found[k]->origin, found[k]->value, role, k + 1, i + 1, role);
    return UA_OK;
}

ua_status ua_series_check_order(const ua_settings *model, const ua_settings *data, ua_error *error)
{
    UA_TRY(check_order(model, data, "input", error));
    return check_order(model, data, "target", error);
}
