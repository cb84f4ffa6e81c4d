/* Another project's weight file as it was released, with the config.json that may lie beside it.
 * A tensor's name here is what follows the prefix. */
#ifndef UA_NN_PRETRAINED_RELEASE_H
#define UA_NN_PRETRAINED_RELEASE_H

#include "autodiff/runtime/params.h"
#include "core/config/options.h"
#include "io/torch/file.h"

/* One network's tensors, among all that a file holds. */
typedef struct {
    ua_torch_file *file;
    char prefix[256]; /* "model.module." */
} ua_state_dict;

/* The index of the tensor whose name, after the prefix, is the formatted text; or -1. */
int ua_state_dict_find(const ua_state_dict *dict, const char *format, ...) UA_PRINTF(2, 3);

/* Zeroed, it has no file and no tensors. */
typedef struct {
    ua_filename path;
    ua_state_dict dict;
    bool *was_read; /* by tensor */
} ua_release;

/* `path` is the file, or a folder that holds one of `names`, which ends with NULL. */
ua_status ua_release_open(ua_release *release, const char *path, const char *const *names,
                          ua_error *error);
/* The path remains. Safe after a failure, and twice. */
void ua_release_close(ua_release *release);

/* Whether some tensor's name ends with `anchor`. What comes before it is then the prefix. */
bool ua_release_find(ua_release *release, const char *anchor);

/* One axis of the tensor with the formatted name, or `otherwise` if it has no plausible one. A
 * network that is built on that guess fails when the tensor is read. */
int64_t ua_release_size(const ua_release *release, int axis, int64_t otherwise, const char *format,
                        ...) UA_PRINTF(4, 5);
/* How many of the tensors BEFORE0AFTER, BEFORE1AFTER, ... there are, up to `most`. */
int ua_release_count(const ua_release *release, const char *before, const char *after, int most);

/* Sets the members for which config.json has a key. CLIP's are under "vision_config". */
ua_status ua_release_configure(const ua_release *release, const ua_option *table, void *options,
                               ua_error *error);

/* Finite values of exactly the parameter's shape. A name such as "attn.{q,k,v}.weight" stands for
 * those tensors, one under the other. */
ua_status ua_release_read(ua_release *release, const ua_param *param, float *values,
                          ua_error *error);
/* Refuses a tensor that was not read, unless its name starts with one of `unused`: a network that
 * left out a layer would give wrong results without a sign. */
ua_status ua_release_check_all_read(const ua_release *release, const char *const *unused,
                                    ua_error *error);

#endif
