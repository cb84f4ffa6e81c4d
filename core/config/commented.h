/* A config that is written for people to read and edit. */
#ifndef UA_CORE_CONFIG_COMMENTED_H
#define UA_CORE_CONFIG_COMMENTED_H

#include "core/config/settings.h"

/* As ua_settings_write_yaml, with a blank line before each section. `comments` has a text to go
 * above any of the keys, and under "" one for the file. They are wrapped, and must be printable. */
ua_status ua_settings_write_commented(const ua_settings *settings, const ua_settings *comments,
                                      const char *path, ua_error *error);

#endif
