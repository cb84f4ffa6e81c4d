/* A YAML config as settings. It reads libyaml's events, so a limit holds before memory is spent. */
#include <stdlib.h>
#include <string.h>
#include <yaml.h>

#include "core/config/settings.h"
#include "core/file.h"
#include "core/text.h"

enum { MAX_FILE_BYTES = 1 << 20, MAX_TEXT_BYTES = 4 << 20, MAX_DEPTH = 16, MAX_KEY_BYTES = 200 };

typedef struct {
    const char *path;
    char *bytes;
    int64_t size;
    yaml_parser_t parser;
    yaml_event_t event;
    ua_settings *settings;
    ua_settings seen;    /* this file's keys and sections */
    ua_settings anchors; /* the values that an alias may repeat */
    int64_t text_bytes;  /* of all values so far, with aliases expanded */
    ua_arena arena;
    ua_error *error;
} reader;

/* Names what an editor or a paste leaves in a line, and the eye misses. */
static const char *hint_for(const reader *r, size_t line)
{
    const char *start = r->bytes;
    for (; line > 0 && strchr(start, '\n'); line--)
        start = strchr(start, '\n') + 1;
    if (line > 0)
        return "";
    if (start[strspn(start, " ")] == '\t')
        return "; indent with spaces, not tabs";
    if (strncmp(start, "```", 3) == 0)
        return "; remove the Markdown fence";
    if (memmem(start, strcspn(start, "\n"), "\xC2\xA0", 2))
        return "; the line holds a no-break space: type a plain one";
    return "";
}

static ua_status refuse_line(const reader *r, size_t line, const char *problem)
{
    return ua_fail(r->error, UA_ERROR_INPUT, "%s, line %zu: %s%s", r->path, line + 1, problem,
                   hint_for(r, line));
}

static ua_status refuse(const reader *r, const char *problem)
{
    return refuse_line(r, r->event.start_mark.line, problem);
}

static ua_status advance(reader *r)
{
    yaml_event_delete(&r->event);
    if (yaml_parser_parse(&r->parser, &r->event))
        return UA_OK;
    if (r->parser.error == YAML_MEMORY_ERROR)
        return ua_fail_memory(r->error, r->path);
    size_t line = r->parser.problem_mark.line;
    if (r->parser.error == YAML_READER_ERROR) /* a fault of the encoding has only an offset */
        for (size_t i = 0; i < r->parser.problem_offset && i < (size_t)r->size; i++)
            line += r->bytes[i] == '\n';
    char problem[256];
    snprintf(problem, sizeof problem, "not valid YAML: %s%s", r->parser.problem,
             r->parser.error == YAML_READER_ERROR ? "; save the file as UTF-8 text" : "");
    return refuse_line(r, line, problem);
}

/* Under the tag !bytes each character, U+0001 to U+00FF, stands for one byte. */
static bool latin1_to_bytes(unsigned char *text)
{
    unsigned char *out = text;
    for (; *text; text++) {
        if (*text > 0xC3)
            return false;
        unsigned char first = *text;
        *out++ = (unsigned char)(first < 0x80 ? first : first << 6 | (*++text & 0x3F));
    }
    *out = '\0';
    return true;
}

/* The current event's text, which lasts until the next event. */
static ua_status scalar_text(reader *r, const char *expected, const char **text)
{
    if (r->event.type != YAML_SCALAR_EVENT)
        return refuse(r, expected);
    yaml_char_t *value = r->event.data.scalar.value;
    const char *tag = (const char *)r->event.data.scalar.tag;
    if (strlen((const char *)value) != r->event.data.scalar.length)
        return refuse(r, "text cannot hold a zero byte");
    if (tag && strcmp(tag, "!bytes") == 0 && !latin1_to_bytes(value))
        return refuse(r, "!bytes takes characters up to \\xFF");
    *text = (const char *)value;
    return UA_OK;
}

static bool at_null(const reader *r)
{
    static const char *const nulls[] = {"", "~", "null", "Null", "NULL", NULL};
    return r->event.type == YAML_SCALAR_EVENT && r->event.data.scalar.plain_implicit &&
           ua_find_name(nulls, (const char *)r->event.data.scalar.value) >= 0;
}

static ua_status print_list(reader *r, FILE *out)
{
    fputc('[', out);
    for (const char *separator = "", *item;; separator = ", ") {
        UA_TRY(advance(r));
        if (r->event.type == YAML_SEQUENCE_END_EVENT)
            break;
        UA_TRY(scalar_text(r, "a list holds plain values: no lists, mappings or aliases", &item));
        fprintf(out, "%s%s", separator, item);
    }
    fputc(']', out);
    return UA_OK;
}

/* Prints the scalar, list or alias that starts at the current event. */
static ua_status print_value(reader *r, FILE *out)
{
    const char *text = "";
    if (r->event.type == YAML_SEQUENCE_START_EVENT)
        return print_list(r, out);
    if (r->event.type == YAML_ALIAS_EVENT) {
        const ua_setting *named = ua_settings_find(&r->anchors, (char *)r->event.data.alias.anchor);
        if (!named)
            return refuse(r, "an alias must name an earlier value or list, not a mapping");
        text = named->value;
    } else if (!at_null(r)) {
        UA_TRY(scalar_text(r, "expected a value", &text));
    }
    fputs(text, out);
    return UA_OK;
}

static ua_status read_value(reader *r, const char *key, const char *origin)
{
    const yaml_char_t *name = r->event.type == YAML_SCALAR_EVENT ? r->event.data.scalar.anchor
                              : r->event.type == YAML_SEQUENCE_START_EVENT
                                  ? r->event.data.sequence_start.anchor
                                  : NULL;
    const char *anchor = name ? ua_arena_printf(&r->arena, "%s", name) : NULL;
    char *value = NULL;
    size_t length = 0;
    FILE *out = open_memstream(&value, &length);
    if (!out)
        return ua_fail_memory(r->error, r->path);
    ua_status status = print_value(r, out);
    if (fclose(out) != 0 || r->arena.failed)
        status = ua_fail_memory(r->error, r->path);
    r->text_bytes += (int64_t)length;
    if (status == UA_OK && r->text_bytes > MAX_TEXT_BYTES)
        status = refuse(r, "aliases expand to more than 4 MiB");
    if (status == UA_OK && anchor)
        status = ua_settings_set(&r->anchors, anchor, value, origin, r->error);
    if (status == UA_OK)
        status = ua_settings_set(r->settings, key, value, origin, r->error);
    free(value);
    return status;
}

/* The entries after a mapping's first event. `section` is NULL at the top. */
static ua_status read_mapping(reader *r, const char *section, int depth)
{
    if (depth > MAX_DEPTH)
        return refuse(r, "nested more than 16 deep");
    for (bool empty = true;; empty = false) {
        UA_TRY(advance(r));
        if (r->event.type == YAML_MAPPING_END_EVENT) /* "name: {}" is the same as "name:" */
            return empty && section
                       ? ua_settings_set(r->settings, section, "",
                                         ua_settings_find(&r->seen, section)->origin, r->error)
                       : UA_OK;
        const char *name;
        UA_TRY(scalar_text(r, "expected a name as the key", &name));
        char key[MAX_KEY_BYTES + 1];
        if (snprintf(key, sizeof key, "%s%s%s", section ? section : "", section ? "." : "", name) >
            MAX_KEY_BYTES)
            return refuse(r, "a key may have at most 200 bytes");
        const char *origin =
            ua_arena_printf(&r->arena, "%s, line %zu", r->path, r->event.start_mark.line + 1);
        if (!origin)
            return ua_fail_memory(r->error, r->path);
        const ua_setting *earlier = ua_settings_find(&r->seen, key);
        if (earlier)
            return ua_fail(r->error, UA_ERROR_INPUT, "%s: duplicate key %s, first given on %s",
                           origin, key, strrchr(earlier->origin, ',') + 2);
        UA_TRY(ua_settings_set(&r->seen, key, "", origin, r->error));
        UA_TRY(advance(r));
        UA_TRY(r->event.type == YAML_MAPPING_START_EVENT ? read_mapping(r, key, depth + 1)
                                                         : read_value(r, key, origin));
    }
}

/* libyaml knows UTF-16 by its byte-order mark; without one, an ASCII start shows it. */
static ua_status start_parser(const reader *r, yaml_parser_t *parser)
{
    if (!yaml_parser_initialize(parser))
        return ua_fail_memory(r->error, r->path);
    if (r->size >= 2 && !r->bytes[0] != !r->bytes[1])
        yaml_parser_set_encoding(parser,
                                 r->bytes[0] ? YAML_UTF16LE_ENCODING : YAML_UTF16BE_ENCODING);
    yaml_parser_set_input_string(parser, (const unsigned char *)r->bytes, (size_t)r->size);
    return UA_OK;
}

/* libyaml takes quadratic time over %TAG lines before it gives an event, so its tokens are searched
 * first. Any other fault, and deep nesting, are left for the events to report. */
static ua_status refuse_tag_directives(const reader *r)
{
    yaml_parser_t scanner;
    UA_TRY(start_parser(r, &scanner));
    ua_status status = UA_OK;
    yaml_token_t token;
    for (int depth = 0; depth >= 0 && depth <= MAX_DEPTH + 1 && status == UA_OK &&
                        yaml_parser_scan(&scanner, &token) && token.type != YAML_STREAM_END_TOKEN;
         yaml_token_delete(&token)) {
        depth += token.type == YAML_FLOW_SEQUENCE_START_TOKEN ||
                 token.type == YAML_FLOW_MAPPING_START_TOKEN;
        depth -=
            token.type == YAML_FLOW_SEQUENCE_END_TOKEN || token.type == YAML_FLOW_MAPPING_END_TOKEN;
        if (token.type == YAML_TAG_DIRECTIVE_TOKEN)
            status = refuse_line(r, token.start_mark.line, "a config takes no %TAG");
    }
    yaml_parser_delete(&scanner);
    return status;
}

static ua_status read_stream(reader *r)
{
    UA_TRY(advance(r)); /* the stream's start */
    UA_TRY(advance(r)); /* the document's, if there is one */
    if (r->event.type == YAML_STREAM_END_EVENT)
        return UA_OK;
    UA_TRY(advance(r));
    if (r->event.type == YAML_MAPPING_START_EVENT)
        UA_TRY(read_mapping(r, NULL, 1));
    else if (!at_null(r))
        return refuse(r, "expected lines of the form \"key: value\"");
    UA_TRY(advance(r)); /* the document's end */
    UA_TRY(advance(r));
    return r->event.type == YAML_STREAM_END_EVENT ? UA_OK
                                                  : refuse(r, "expected only one YAML document");
}

ua_status ua_settings_read_yaml(ua_settings *settings, const char *path, ua_error *error)
{
    reader r = {.path = path, .settings = settings, .error = error};
    ua_status status = ua_file_read(path, MAX_FILE_BYTES, &r.arena, &r.bytes, &r.size, error);
    if (status == UA_OK)
        status = refuse_tag_directives(&r);
    if (status == UA_OK)
        status = start_parser(&r, &r.parser);
    if (status == UA_OK) {
        status = read_stream(&r);
        yaml_event_delete(&r.event);
        yaml_parser_delete(&r.parser);
    }
    ua_settings_release(&r.seen);
    ua_settings_release(&r.anchors);
    ua_arena_release(&r.arena);
    return status;
}
