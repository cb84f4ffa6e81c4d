/* The configs that come with uaflow, found by name. */
#ifndef UA_CORE_CONFIG_SHIPPED_H
#define UA_CORE_CONFIG_SHIPPED_H

#include "core/config/settings.h"
#include "core/file.h"

/* `name` itself if there is such a file. Else a shipped config, as "fashion/pretrain" or
 * "configs/fashion/pretrain.yaml". They lie beside the program or library that is running. */
ua_status ua_config_find(const char *name, ua_filename *path, ua_error *error);
/* Finds it, and adds it to the settings. */
ua_status ua_config_read(ua_settings *settings, const char *name, ua_error *error);

/* Any file or folder that comes with uaflow, by its name under share/uaflow or the checkout. */
bool ua_find_shipped(const char *name, ua_filename *path);

#endif
