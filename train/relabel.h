/* Starting weights for a model whose labels are not those of its file. Each new label begins as the
 * file's unconditional embedding, unless it stands for one of the file's classes. */
#ifndef UA_TRAIN_RELABEL_H
#define UA_TRAIN_RELABEL_H

#include "nn/model.h"

typedef struct {
    ua_model *model; /* declared with its new labels */
    bool changed;    /* if not, the rest is unused */
    int64_t old_classes;
    const int32_t *old_labels; /* for each class, the one whose embedding it keeps, or -1 */
    int64_t kept;              /* how many keep one */
} ua_relabelling;

ua_param_reader ua_relabelled_read; /* its context is a ua_relabelling */

#endif
