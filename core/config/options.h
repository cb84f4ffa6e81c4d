/* A table that describes a struct of options once: from it come the defaults, the checks, the
 * config keys, the flags, the help and what is stored in files. */
#ifndef UA_CORE_CONFIG_OPTIONS_H
#define UA_CORE_CONFIG_OPTIONS_H

#include "core/config/settings.h"
#include "core/file.h"
#include "core/shape.h"

typedef enum {
    UA_OPTION_INT,      /* int64_t */
    UA_OPTION_REAL,     /* double */
    UA_OPTION_BOOL,     /* bool */
    UA_OPTION_CHOICE,   /* an enum: the index into `choices`, matched in any case */
    UA_OPTION_FILENAME, /* ua_filename; any text */
    UA_OPTION_LIST,     /* ua_filename; a comma-separated list, which the caller parses */
    UA_OPTION_INTS,     /* ua_shape: "[1, 2, 2]", "1,2,2" or "[]"; with `choices`, of their names */
    UA_OPTION_REALS,    /* ua_reals: "[0, 0.5]", "0,0.5" or "[]" */
    UA_OPTION_TEXT,     /* ua_filename; a name that is no file's */
} ua_option_kind;

enum { UA_MAX_REALS = 2048 };
typedef struct {
    int count;
    double values[UA_MAX_REALS];
} ua_reals;

/* A table ends with a zeroed option. */
typedef struct {
    const char *name;
    ua_option_kind kind;
    size_t offset;
    const char *preset; /* the default, as text; NULL leaves the member as it is */
    const char *help;
    double least, most;         /* numbers, and each of a list: both are allowed values */
    const char *const *choices; /* NULL-terminated */
    /* If not 0: the file format that brought it. At its default it is not written, so a file that
     * has no use for it keeps the older format. */
    int since_format;
} ua_option;

/* A struct, its table, and the prefix of its keys: "train" for "train.lr", or "" for none. */
typedef struct {
    const char *prefix;
    const ua_option *table;
    void *options;
} ua_section;

/* Sets each member that has a preset. */
void ua_options_preset(const ua_option *table, void *options);

/* Sets one member from text. The message says what was expected and what came, as in
 * `expected an integer from 1 to 4,096, got "big"`; the caller puts the key before it. */
ua_status ua_option_parse(const ua_option *option, const char *text, void *options,
                          ua_error *error);
/* One member as text that reads back the same. NULL if the arena fails. */
const char *ua_option_text(const ua_option *option, const void *options, ua_arena *arena);

/* Sets members from settings. A wrong value is an error that names the origin and the key. So is
 * an unknown key, with the nearest known one, unless `skip_unknown`. */
ua_status ua_sections_read(const ua_section *sections, int count, const ua_settings *settings,
                           bool skip_unknown, ua_error *error);
/* The oldest file format that can hold the section's members; at least 1. */
int ua_section_format(ua_section section);
/* Adds the members of a section to the settings. */
ua_status ua_section_write(ua_section section, ua_settings *settings, ua_error *error);

#endif
