/* Another project's checkpoint: its tensors, over all its shards, and what it says of itself. */
#ifndef UA_NN_WEIGHTS_SAVED_FILE_H
#define UA_NN_WEIGHTS_SAVED_FILE_H

#include "io/torch/file.h"
#include "io/torch/folder.h"

typedef struct {
    const char *name; /* without the parts that wrappers add, such as "module." */
    ua_shape shape;
    bool is_real;
    ua_torch_file *file;
    int index;
} ua_saved_tensor;

typedef struct {
    ua_filename path;   /* the file, or the shards' index */
    ua_file_list paths; /* of the shards, or of the one file */
    ua_torch_file **files;
    ua_saved_tensor *tensors; /* in the order of saving */
    int count;
    ua_settings facts;      /* the training arguments in it, and the config beside it */
    int own_facts;          /* how many of those, at the start, are in the file itself */
    bool has_arguments;     /* some of these are in a section, as "args.lr" is */
    ua_filename config;     /* empty if there is none */
    ua_error config_error;  /* why that could not be read to its end */
    bool is_ema;            /* by the name of the file or of its folder */
    ua_filename ema_beside; /* if not: a file or folder nearby whose name says so, or empty */
    ua_arena arena;
} ua_saved_file;

/* `path` is a file, a shard, an index of shards, or a folder. Where a folder has both, `raw` takes
 * the raw weights and not their EMA. Close the source even after a failure. */
ua_status ua_saved_file_open(ua_saved_file *source, const char *path, bool raw, ua_error *error);
void ua_saved_file_close(ua_saved_file *source);

const ua_saved_tensor *ua_saved_file_tensor(const ua_saved_file *source,
                                            const char *name); /* or NULL */

/* The value of the first of these keys, as in "num_classes class_num", that the checkpoint has in
 * any section; or NULL. */
const char *ua_saved_fact(const ua_saved_file *source, const char *keys);
/* The same as a number, with a bool as 0 or 1. */
double ua_saved_number(const ua_saved_file *source, const char *keys, double otherwise);

/* How many parts of a name speak of an average of weights: 2 in "ema.ema_model.". It is 0 for the
 * live weights that such an average keeps, as in "ema.online_model.". */
int ua_ema_mentions(const char *name);

#endif
