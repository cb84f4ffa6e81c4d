#include "data/naming.h"

#include <string.h>

#include "core/file.h"
#include "core/text.h"

enum { MAX_FILE_BYTES = 64 << 20 };

/* In place. Spaces around a name are dropped. */
static void list_to_lines(char *list)
{
    char *out = list;
    if (*list == '[' && ua_ends_with(list, "]")) {
        list[strlen(list) - 1] = '\0';
        list++;
    }
    for (char *name; (name = strsep(&list, ","));) {
        name += strspn(name, " ");
        size_t length = strlen(name);
        while (length > 0 && name[length - 1] == ' ')
            length--;
        for (size_t i = 0; i < length; i++)
            *out++ = name[i];
        *out++ = list ? '\n' : '\0';
    }
}

ua_status ua_class_names_given(const char *given, ua_arena *arena, ua_class_names *names,
                               ua_error *error)
{
    char *lines = ua_arena_printf(arena, "%s", given);
    if (!lines)
        return ua_fail_memory(error, "the classes' names");
    if (!ua_file_exists(given) && (*given == '[' || strchr(given, ','))) {
        list_to_lines(lines);
        return ua_class_names_parse(lines, arena, names, error);
    }
    int64_t size;
    UA_TRY(ua_file_read(given, MAX_FILE_BYTES, arena, &lines, &size, error));
    if ((int64_t)strlen(lines) != size)
        return ua_fail(error, UA_ERROR_INPUT, "%s: expected UTF-8 text, with a name on each line",
                       given);
    while (size > 0 && strchr("\r\n", lines[size - 1]))
        lines[--size] = '\0';
    lines += ua_byte_order_mark(lines);
    return ua_class_names_parse(lines, arena, names, error);
}

const char *ua_class_names_known(const int32_t labels[UA_TELLING_LABELS])
{
    static const char *const fashion_splits[] = {"90030272550955791064314843024453",
                                                 "92116146574573412480257914609388", NULL};
    char digits[UA_TELLING_LABELS + 1] = "";
    for (int i = 0; i < UA_TELLING_LABELS; i++)
        digits[i] = (char)(labels[i] >= 0 && labels[i] <= 9 ? '0' + labels[i] : '?');
    return ua_find_name(fashion_splits, digits) < 0
               ? NULL
               : "T-shirt/top\nTrouser\nPullover\nDress\nCoat\nSandal\nShirt\nSneaker\nBag\n"
                 "Ankle boot";
}
