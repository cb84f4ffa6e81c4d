/* An experiment's files as one flat map of dotted keys, and ways to take that apart. */
#ifndef UA_EXPERIMENTS_KEYS_H
#define UA_EXPERIMENTS_KEYS_H

#include "core/config/settings.h"

enum { UA_EXPERIMENT_FORMAT = 1, UA_MAX_WORDS = 64 };

/* Reads the setup, the included files' studies, the file itself, and then the assignments; a later
 * key replaces an earlier. A `setup` that is not empty replaces the file's own. */
ua_status ua_keys_read(ua_settings *keys, const char *path, const char *setup,
                       const ua_settings *assignments, ua_error *error);

/* Gives each $name in `part` what `keys` has under `values`. ua_keys_read does so for all but the
 * studies, since a setup need not serve those that it skips. */
ua_status ua_keys_fill(const ua_settings *keys, ua_settings *part, ua_error *error);

typedef struct {
    int count;
    const char *words[UA_MAX_WORDS + 1]; /* then NULL */
} ua_words;

/* The items of "[a, b]" or "a,b". */
ua_status ua_words_of_list(const char *list, ua_arena *arena, ua_words *words, ua_error *error);
/* The names that stand directly under SECTION, in their order. They are fit to name files. */
ua_status ua_words_under(const ua_settings *keys, const char *section, ua_arena *arena,
                         ua_words *words, ua_error *error);
/* Adds the keys under SECTION.NAME, without that start; a NULL name is the section itself. */
ua_status ua_keys_cut(const ua_settings *keys, const char *section, const char *name,
                      ua_settings *part, ua_error *error);
/* Whether the key is SECTION, or under it. */
bool ua_key_is_under(const char *key, const char *section);
/* Finds a name in a list, or says which one may have been meant. */
ua_status ua_words_find(const ua_words *words, const char *what, const char *name, int *index,
                        ua_error *error);

#endif
