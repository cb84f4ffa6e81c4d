/* Which names a run's classes have, given those of its data and of the model that it starts from.
 */
#ifndef UA_TRAIN_NAMES_H
#define UA_TRAIN_NAMES_H

#include "data/dataset.h"
#include "train/relabel.h"

typedef struct {
    const char *path; /* of the data */
    ua_warnings warnings;
    bool resumes;

    ua_class_names of_data, of_model;
    ua_class_match match; /* from the first to the second */
    ua_arena arena;
} ua_train_names;

/* `data` may be NULL, and so may `notes`, those of the model or checkpoint, which has `classes`. A
 * model that `stays` as large, and has all of the data's classes, keeps its numbering: the data are
 * renumbered. */
ua_status ua_train_names_compare(ua_train_names *names, ua_dataset *data, const ua_settings *notes,
                                 int64_t classes, bool stays, ua_error *error);

/* Sets which old class each of the new `classes` stands for: that of the same name; or else, if
 * `by_number` and the names do not speak against it, that of the same number. */
ua_status ua_train_names_trace(ua_train_names *names, int64_t classes, bool by_number,
                               ua_relabelling *relabelling, ua_error *error);

/* Puts the data's names in the model's notes. Where the data have none, the old ones stay only if
 * the labels are known to `mean_the_same`. */
ua_status ua_train_names_store(const ua_train_names *names, bool mean_the_same, ua_model *model,
                               ua_error *error);

#endif
