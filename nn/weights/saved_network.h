/* One network among a checkpoint's tensors, with its EMA in place of its raw weights. */
#ifndef UA_NN_WEIGHTS_SAVED_NETWORK_H
#define UA_NN_WEIGHTS_SAVED_NETWORK_H

#include "nn/model.h"
#include "nn/weights/saved_file.h"

typedef struct {
    const char *name; /* within the network; a family may change it to ours */
    const ua_saved_tensor *tensor;
    bool is_borrowed; /* from the raw weights, since the EMA leaves it out */
    bool is_spent;    /* it is no parameter, and the family has taken what it tells */
} ua_network_tensor;

typedef struct {
    ua_network_kind kind;
    const char *anchor; /* the name of the tensor that it was found by */
    const char *prefix; /* "model." */
    const char *taken;  /* the prefix of the weights in use: that, or its EMA's */
    bool is_ema;
    const char *rival; /* the prefix of another network with as good a claim, or NULL */
    ua_network_tensor *tensors;
    int count;
} ua_saved_network;

/* Takes the network under `prefix`; or, if that is empty, the EMA unless `raw`. The source owns
 * the result's memory. */
ua_status ua_saved_network_find(ua_saved_file *source, const char *prefix, bool raw,
                                ua_saved_network *network, ua_error *error);
/* The tensor with the formatted name, or NULL. */
ua_network_tensor *ua_tensor_named(const ua_saved_network *network, const char *format, ...)
    UA_PRINTF(2, 3);

/* ema.c: for raw weights, takes an EMA that was saved without the network's names, if there is one.
 * `unusable` is then a tensor of an EMA that could not be taken, or NULL. */
ua_status ua_take_unnamed_ema(ua_saved_file *source, const ua_model *model,
                              ua_saved_network *network, const char **unusable, ua_error *error);

#endif
