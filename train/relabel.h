/* Starting weights for a model whose labels are not those of its file. Each new label begins as the
 * file's unconditional embedding, so the model begins as the file's unconditional model. */
#ifndef UA_TRAIN_RELABEL_H
#define UA_TRAIN_RELABEL_H

#include "nn/model.h"

typedef struct {
    ua_model *model; /* declared with its new labels */
    bool changed;    /* if not, the rest is unused */
    int64_t old_classes;
    int64_t kept; /* this many first labels keep their embeddings */
} ua_relabelling;

ua_param_reader ua_relabelled_read; /* its context is a ua_relabelling */

#endif
