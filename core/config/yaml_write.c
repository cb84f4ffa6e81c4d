/* Settings as a YAML config that reads back as the same texts in the same order. */
#include <string.h>

#include "core/ascii.h"
#include "core/config/commented.h"
#include "core/file.h"

#define WORD_START "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_/"

/* The length of the word at `text` that means itself without quotes, or 0. */
static size_t plain_length(const char *text)
{
    bool starts_well = strspn(text + (*text == '-' || *text == '.'), WORD_START) > 0;
    size_t length = starts_well ? strspn(text, WORD_START ".+-") : 0;
    return length == 4 && ua_ascii_same_start(text, "null", 4) ? 0 : length;
}

/* "[1, 2, 2]", spaced just as the reader gives a list. */
static bool is_plain_list(const char *text)
{
    if (*text++ != '[')
        return false;
    for (size_t length; (length = plain_length(text)) > 0; text += length + 2)
        if (strncmp(text + length, ", ", 2) != 0 || text[length + 2] == ']')
            return strcmp(text + length, "]") == 0;
    return strcmp(text, "]") == 0;
}

/* Steps over one UTF-8 character and returns it, or -1 if it is malformed. */
static int32_t next_character(const char **text)
{
    static const int32_t least[] = {0, 0x80, 0x800, 0x10000};
    int32_t code = (unsigned char)*(*text)++;
    if (code < 0x80)
        return code;
    if (code < 0xC0 || code >= 0xF8)
        return -1;
    int more = 1 + (code >= 0xE0) + (code >= 0xF0);
    code &= 0x3F >> more;
    for (int i = 0; i < more; i++) {
        if ((**text & 0xC0) != 0x80)
            return -1;
        code = code << 6 | (*(*text)++ & 0x3F);
    }
    return code < least[more] || code > 0x10FFFF || (code >= 0xD800 && code < 0xE000) ? -1 : code;
}

static bool is_utf8(const char *text)
{
    while (*text)
        if (next_character(&text) < 0)
            return false;
    return true;
}

/* A path need not be UTF-8, as YAML must: such a text goes byte by byte under the tag !bytes. */
static void print_text(FILE *out, const char *text)
{
    if (*text && !text[plain_length(text)]) {
        fputs(text, out);
        return;
    }
    bool utf8 = is_utf8(text);
    fputs(utf8 ? "\"" : "!bytes \"", out);
    while (*text) {
        const char *start = text;
        int32_t code = utf8 ? next_character(&text) : (unsigned char)*text++;
        if (code == '"' || code == '\\')
            fprintf(out, "\\%c", code);
        else if (code < ' ' || (code >= 0x7F && (code < 0xA0 || !utf8)))
            fprintf(out, "\\x%02X", (unsigned)code);
        else if (code == 0x2028 || code == 0x2029 || code == 0xFEFF || (code | 1) == 0xFFFF)
            fprintf(out, "\\u%04X", (unsigned)code);
        else
            fwrite(start, 1, (size_t)(text - start), out);
    }
    fputc('"', out);
}

/* The length of the section that key `index` is written under, or 0 to write it whole. A section
 * can be opened only once, so it takes the first unbroken run of its keys. */
static size_t section_length(const ua_settings *settings, int index)
{
    const char *key = settings->items[index].key;
    size_t length = strcspn(key, ".");
    if (!key[length] || plain_length(key) < length || ua_ascii_same_start(key, "null.", 5))
        return 0;
    bool in_run = true;
    for (int i = settings->count - 1; i >= 0; i--) {
        const char *other = settings->items[i].key;
        bool shares = strncmp(other, key, length + 1) == 0;
        bool is_section = strncmp(other, key, length) == 0 && !other[length];
        if (is_section || (shares && !in_run))
            return 0;
        in_run = in_run && (shares || i > index);
    }
    return length;
}

static void print_comment(FILE *out, const ua_settings *comments, const char *key,
                          const char *indent)
{
    enum { WIDTH = 96 };
    const ua_setting *comment = comments ? ua_settings_find(comments, key) : NULL;
    for (const char *text = comment ? comment->value : ""; *text;) {
        const char *space = strlen(text) > WIDTH ? memrchr(text, ' ', WIDTH + 1) : NULL;
        const size_t length = space ? (size_t)(space - text) : strlen(text);
        fprintf(out, "%s# %.*s\n", indent, (int)length, text);
        text += length + (space != NULL);
    }
}

ua_status ua_settings_write_commented(const ua_settings *settings, const ua_settings *comments,
                                      const char *path, ua_error *error)
{
    ua_draft draft;
    UA_TRY(ua_draft_open(&draft, path, error));
    FILE *out = draft.stream;
    print_comment(out, comments, "", "");
    for (int i = 0; i < settings->count; i++) {
        const ua_setting *item = &settings->items[i];
        size_t length = section_length(settings, i);
        if (length > 0 && (i == 0 || strncmp(item[-1].key, item->key, length + 1) != 0))
            fprintf(out, "%s%.*s:\n", comments ? "\n" : "", (int)length, item->key);
        print_comment(out, comments, item->key, length > 0 ? "  " : "");
        fputs(length > 0 ? "  " : "", out);
        print_text(out, item->key + (length > 0 ? length + 1 : 0));
        fputs(": ", out);
        if (is_plain_list(item->value))
            fputs(item->value, out);
        else
            print_text(out, item->value);
        fputc('\n', out);
    }
    return ua_draft_commit(&draft, error);
}

ua_status ua_settings_write_yaml(const ua_settings *settings, const char *path, ua_error *error)
{
    return ua_settings_write_commented(settings, NULL, path, error);
}
