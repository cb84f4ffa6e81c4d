#include "core/class_names.h"

#include <stdlib.h>
#include <string.h>

#include "core/utf8.h"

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
