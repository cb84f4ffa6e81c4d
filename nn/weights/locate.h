/* From what the user names as a model, to the file that holds its weights. */
#ifndef UA_NN_WEIGHTS_LOCATE_H
#define UA_NN_WEIGHTS_LOCATE_H

#include "core/config/settings.h"
#include "core/file.h"

#define UA_RUN_MODEL "model.safetensors"

bool ua_is_run_folder(const char *path);

/* A file is itself. A run's folder gives its model; or, for the `raw` weights, its newest
 * checkpoint. Any other folder is refused, with advice. */
ua_status ua_model_locate(const char *path, bool raw, ua_filename *file, ua_error *error);

/* Adds the config of the run whose folder holds this model, if it is in one. */
void ua_model_run_config(const char *file, ua_settings *config);

#endif
