#include "core/class_names.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "core/ascii.h"
#include "core/text.h"
#include "core/utf8.h"

#define NAME_PREFIX "name:"

static void print_kept(FILE *stream, const char *name, const char *end)
{
    while (name < end) {
        const unsigned char first = (unsigned char)name[0];
        const int bytes = ua_utf8_bytes(name);
        const bool is_control =
            first < ' ' || first == 0x7f || (first == 0xc2 && (unsigned char)name[1] < 0xa0);
        if (bytes == 0 || is_control)
            fprintf(stream, "\\x%02X", (unsigned char)*name++);
        else
            name += fwrite(name, 1, (size_t)bytes, stream) > 0 ? bytes : end - name;
    }
}

void ua_class_name_print(FILE *stream, const char *name)
{
    print_kept(stream, name, name + strlen(name));
}

/* Returns the number of lines. A lone name keeps its line's end, or HDF5 would hold "007" as 7. */
static int64_t print_lines(FILE *stream, const char *lines)
{
    int64_t count = 0;
    for (const char *end; *lines; lines = end + (*end == '\n')) {
        end = lines + strcspn(lines, "\n");
        fputs(count++ > 0 ? "\n" : "", stream);
        print_kept(stream, lines, end - (end > lines && end[-1] == '\r'));
    }
    fputs(count == 1 ? "\n" : "", stream);
    return count;
}

ua_status ua_class_names_parse(const char *lines, ua_arena *arena, ua_class_names *names,
                               ua_error *error)
{
    *names = (ua_class_names){0};
    if (!lines || !*lines)
        return UA_OK;
    char *kept = NULL;
    size_t length;
    FILE *stream = open_memstream(&kept, &length);
    const int64_t count = stream ? print_lines(stream, lines) : 0;
    const bool whole = stream && !ferror(stream), closed = stream && fclose(stream) == 0;
    const char *text = whole && closed ? ua_arena_printf(arena, "%s", kept) : NULL;
    free(kept);
    char *rest = text ? ua_arena_printf(arena, "%s", text) : NULL;
    const char **each = UA_NEW(arena, const char *, count);
    if (!rest || !each)
        return ua_fail_memory(error, "the classes' names");
    for (int64_t i = 0; i < count; i++)
        each[i] = strsep(&rest, "\n");
    *names = (ua_class_names){text, each, count};
    return UA_OK;
}

ua_status ua_class_names_read(const ua_settings *settings, ua_arena *arena, ua_class_names *names,
                              ua_error *error)
{
    const ua_setting *stored = ua_settings_find(settings, UA_CLASS_NAMES_KEY);
    return ua_class_names_parse(stored ? stored->value : NULL, arena, names, error);
}

const char *ua_class_name(ua_class_names names, int64_t label)
{
    return label >= 0 && label < names.count && *names.names[label] ? names.names[label] : NULL;
}

ua_quoted_name ua_class_name_quoted(ua_class_names names, int64_t label)
{
    enum { SHOWN = 64 };
    ua_quoted_name quoted = {"unnamed"};
    const char *name = ua_class_name(names, label);
    if (!name)
        return quoted;
    int length = (int)strnlen(name, SHOWN);
    while ((name[length] & 0xc0) == 0x80) /* back to a character's first byte */
        length--;
    snprintf(quoted.text, sizeof quoted.text, "\"%.*s%s\"", length, name,
             name[length] ? "..." : "");
    return quoted;
}

/* ---- From a user's text to a label */

static bool is_exactly(const char *a, const char *b)
{
    return strcmp(a, b) == 0;
}

/* The first class from `first` on that has this name, or -1. */
static int64_t next_named(ua_class_names names, int64_t first, const char *name,
                          bool (*same)(const char *, const char *))
{
    for (int64_t i = first; i < names.count; i++)
        if (*name && same(names.names[i], name))
            return i;
    return -1;
}

static bool is_same_number(const char *a, const char *b)
{
    int64_t first, second;
    return ua_parse_int(a, &first) && ua_parse_int(b, &second) && first == second;
}

static void warn_of_namesake(ua_class_names names, const char *typed, int64_t label,
                             ua_warnings warnings)
{
    const int64_t named = next_named(names, 0, typed, is_same_number);
    const char *own = ua_class_name(names, label);
    if (named >= 0 && !(own && is_same_number(own, typed)))
        ua_warn(warnings,
                "label %s is taken as a class's number%s%s, though class %" PRId64
                " is named %s: for that one, give %" PRId64 " or " NAME_PREFIX "%.64s",
                typed, own ? ", that of " : "", own ? ua_class_name_quoted(names, label).text : "",
                named, ua_class_name_quoted(names, named).text, named, names.names[named]);
}

static ua_status refuse_name(ua_class_names names, const char *name, ua_error *error)
{
    enum { MOST_LISTED = 12 };
    if (names.count == 0)
        return ua_fail(
            error, UA_ERROR_USAGE,
            "expected an integer, since the model's classes have no names; got \"%.80s\"", name);
    ua_nearest nearest = {.typed = name};
    for (int64_t i = 0; i < names.count; i++)
        ua_nearest_offer(&nearest, names.names[i]);
    int64_t listed[MOST_LISTED], count = 0;
    for (int64_t i = 0; i < names.count && count < MOST_LISTED; i++)
        if (names.count > MOST_LISTED &&
            (names.names[i] == nearest.best || ua_ascii_contains(names.names[i], name)))
            listed[count++] = i;
    const bool are_near = count > 0;
    for (; !are_near && count < ua_imin(names.count, MOST_LISTED); count++)
        listed[count] = count;
    ua_error_set(error, UA_ERROR_USAGE, "no class is named \"%.80s\"; %s", name,
                 are_near ? "the nearest are" : "the model has");
    for (int64_t i = 0; i < count; i++)
        ua_error_set(error, UA_ERROR_USAGE, "%s%s %s", error->message, i > 0 ? "," : "",
                     ua_class_name_quoted(names, listed[i]).text);
    if (!are_near && count < names.count)
        ua_error_set(error, UA_ERROR_USAGE, "%s and %s more, which `uaflow info --json` lists",
                     error->message, ua_count_text(names.count - count).text);
    return UA_ERROR_USAGE;
}

static ua_status find_name(ua_class_names names, const char *name, int64_t *label, ua_error *error)
{
    if (next_named(names, 0, name, is_exactly) < 0 && ua_starts_with(name, NAME_PREFIX))
        name += strlen(NAME_PREFIX);
    bool (*same)(const char *, const char *) =
        next_named(names, 0, name, is_exactly) >= 0 ? is_exactly : ua_ascii_same;
    *label = next_named(names, 0, name, same);
    if (*label < 0)
        return refuse_name(names, name, error);
    const int64_t other = next_named(names, *label + 1, name, same);
    if (other >= 0)
        return ua_fail(error, UA_ERROR_USAGE,
                       "class %" PRId64 " is named %s, and class %" PRId64
                       " is named %s: give the number",
                       *label, ua_class_name_quoted(names, *label).text, other,
                       ua_class_name_quoted(names, other).text);
    return UA_OK;
}

ua_status ua_class_names_find(ua_class_names names, const char *typed, ua_warnings warnings,
                              int64_t *label, ua_error *error)
{
    if (ua_parse_int(typed, label)) {
        warn_of_namesake(names, typed, *label, warnings);
        return UA_OK;
    }
    char *kept = NULL;
    size_t length;
    FILE *stream = open_memstream(&kept, &length);
    if (stream)
        ua_class_name_print(stream, typed);
    const ua_status status = stream && fclose(stream) == 0 ? find_name(names, kept, label, error)
                                                           : ua_fail_memory(error, "a label");
    free(kept);
    return status;
}

/* ---- From one list to another */

typedef struct {
    const char *name;
    int32_t label;
} named_label;

static int by_name(const void *a, const void *b)
{
    return strcmp(((const named_label *)a)->name, ((const named_label *)b)->name);
}

ua_status ua_class_names_match(ua_class_names from, ua_class_names to, ua_arena *arena,
                               ua_class_match *match, ua_error *error)
{
    *match = (ua_class_match){NULL, -1, -1};
    if (from.count == 0 || to.count == 0)
        return UA_OK;
    named_label *sorted = UA_NEW(arena, named_label, to.count);
    match->labels = UA_NEW(arena, int32_t, from.count);
    if (!sorted || !match->labels)
        return ua_fail_memory(error, "the classes' names");
    for (int32_t i = 0; i < to.count; i++)
        sorted[i] = (named_label){to.names[i], i};
    qsort(sorted, (size_t)to.count, sizeof *sorted, by_name);
    for (int32_t i = (int32_t)from.count - 1; i >= 0; i--) {
        /* Its own place comes first, since two classes may share a name, as ImageNet's cranes do.
         */
        const named_label own = {from.names[i], i}, *found = &own;
        if (*own.name && (i >= to.count || strcmp(own.name, to.names[i]) != 0))
            found = bsearch(&own, sorted, (size_t)to.count, sizeof *sorted, by_name);
        match->labels[i] = found ? found->label : -1;
        if (!found)
            match->missing = i;
        else if (found->label != i)
            match->moved = i;
    }
    return UA_OK;
}

void ua_class_names_warn_unlike(ua_warnings warnings, int64_t label, ua_class_names names,
                                const char *holder, ua_class_names others, const char *other_holder)
{
    ua_warn(warnings,
            "class %" PRId64 " is %s in %s, but %s in %s: labels are taken by their numbers, so "
            "check that these are the right data",
            label, ua_class_name_quoted(names, label).text, holder,
            label < others.count ? ua_class_name_quoted(others, label).text : "absent",
            other_holder);
}
