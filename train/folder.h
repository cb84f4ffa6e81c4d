/* A run's folder: who may write to it, and which checkpoints it holds. */
#ifndef UA_TRAIN_FOLDER_H
#define UA_TRAIN_FOLDER_H

#include "core/file.h"
#include "core/warnings.h"

typedef struct {
    ua_filename root, model, metrics, config, checkpoints, previews;
    ua_draft lock;
} ua_run_folder;

ua_status ua_run_folder_name(ua_run_folder *folder, const char *root, ua_error *error);
/* Makes and locks the folder. Without `resume`, refuses one that holds a run. */
ua_status ua_run_folder_claim(ua_run_folder *folder, bool resume, ua_error *error);

ua_status ua_checkpoint_filename(const ua_run_folder *folder, int64_t step, ua_filename *path,
                                 ua_error *error);
/* The step of the newest sound checkpoint, or -1 if there never was one. Newer ones are damaged:
 * each gets a warning, and is renamed to *.damaged. */
ua_status ua_run_folder_newest(const ua_run_folder *folder, ua_warnings warnings, int64_t *step,
                               ua_error *error);
/* Removes all but the newest `keep`, and what killed writers left. */
ua_status ua_run_folder_prune(const ua_run_folder *folder, int64_t keep, ua_error *error);

#endif
