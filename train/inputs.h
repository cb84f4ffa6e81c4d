/* Which files a run learns from (core/identity.h): kept in its checkpoints, and compared on a
 * resume and between ranks. */
#ifndef UA_TRAIN_INPUTS_H
#define UA_TRAIN_INPUTS_H

#include "train/config.h"

/* Adds the identities of the data, their labels and `init` to the run's record, and a table's
 * columns. `before` is the checkpoint's record, or NULL; each input that differs from it gets a
 * warning. */
ua_status ua_inputs_note(const ua_train_config *config, const char *init, const ua_settings *before,
                         ua_warnings warnings, ua_settings *record, ua_error *error);
/* For a resume: refuses a table with another column in the place of one that `run` names. */
ua_status ua_inputs_check_columns(const ua_train_config *config, const ua_settings *run,
                                  ua_error *error);
/* Fails unless all ranks have this record, and this checkpoint if any. Their paths may differ. */
ua_status ua_inputs_agree(const ua_context *context, const ua_settings *record,
                          const char *checkpoint, ua_error *error);

#endif
