/* Turns other projects' checkpoints into models. */
#ifndef UA_NN_WEIGHTS_IMPORT_H
#define UA_NN_WEIGHTS_IMPORT_H

#include "io/torch/file.h"
#include "nn/spec.h"

typedef enum { UA_FROM_LFM, UA_FROM_SIT, UA_FROM_ADM } ua_upstream;

/* What the shapes of the tensors cannot tell. 0 is "not given". */
typedef struct {
    ua_upstream from;
    int64_t heads, head_size, classes, size;
    bool raw; /* take the raw weights even if there is an EMA */
} ua_import_options;
extern const ua_option ua_import_option_table[];

/* Says on `log` (optional) which weights it took. */
ua_status ua_import(const char *source, const char *target, const ua_import_options *options,
                    FILE *log, ua_error *error);

/* For the files behind ua_import: one network's tensors, among all that a checkpoint holds. */
typedef struct {
    ua_torch_file *file;
    char prefix[256]; /* "model.module." */
} ua_state_dict;

/* The index of the tensor whose name, after the prefix, is the formatted text; or -1. */
int ua_state_dict_find(const ua_state_dict *dict, const char *format, ...) UA_PRINTF(2, 3);
ua_status ua_detect_spec(const ua_state_dict *dict, const ua_import_options *options,
                         ua_model_spec *spec, ua_error *error);

#endif
