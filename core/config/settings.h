/* Settings as text: an ordered map from dotted keys to values. A YAML config, --set, a model's
 * metadata and a samples file's attributes all pass through it. A zeroed ua_settings is empty. */
#ifndef UA_CORE_CONFIG_SETTINGS_H
#define UA_CORE_CONFIG_SETTINGS_H

#include "core/arena.h"
#include "core/error.h"

enum { UA_MAX_SETTINGS = 4096 };

typedef struct {
    const char *key;    /* "train.lr" */
    const char *value;  /* "1e-4"; a list is "[1, 2, 2]" */
    const char *origin; /* for messages: "run.yaml, line 12", "--set" */
} ua_setting;

typedef struct {
    ua_setting *items;
    int count;
    ua_arena arena;
} ua_settings;

void ua_settings_release(ua_settings *settings);
/* Copies the texts. A key that is there keeps its place and takes the new value. */
ua_status ua_settings_set(ua_settings *settings, const char *key, const char *value,
                          const char *origin, ua_error *error);
const ua_setting *ua_settings_find(const ua_settings *settings, const char *key);
void ua_settings_remove(ua_settings *settings, const char *key);
/* Sets those of `from` whose keys start with `prefix`. */
ua_status ua_settings_merge(ua_settings *settings, const ua_settings *from, const char *prefix,
                            ua_error *error);
/* A checksum of the keys and values, whatever their order. */
uint32_t ua_settings_digest(const ua_settings *settings);
/* "KEY=VALUE", as --set takes it. */
ua_status ua_settings_assign(ua_settings *settings, const char *assignment, ua_error *error);

/* Nested mappings become dotted keys, and back; a null is the empty text. Reading adds to what
 * is there. */
ua_status ua_settings_read_yaml(ua_settings *settings, const char *path, ua_error *error);
ua_status ua_settings_write_yaml(const ua_settings *settings, const char *path, ua_error *error);

#endif
