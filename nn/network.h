/* Networks as graph builders, and the one form in which the method sees any of them. */
#ifndef UA_NN_NETWORK_H
#define UA_NN_NETWORK_H

#include "autodiff/graph.h"
#include "nn/spec.h"

typedef struct {
    ua_tensor x;           /* [B, shape of a sample] */
    ua_tensor t;           /* [B], or [1] for all: 0 is noise and 1 is data */
    ua_tensor y;           /* i32 [B]; read only if the model has classes */
    ua_tensor dropout_key; /* a ua_draw_key; read only if dropout > 0 */
    float dropout;
    ua_tensor condition; /* from ua_encode_condition; NULL if the model has none */
} ua_network_inputs;

typedef struct {
    ua_tensor u, log_sigma; /* of x's shape; log_sigma is NULL without the head */
    ua_tensor features;     /* what the last layer reads */
    ua_tensor slope; /* with spec->skip, d u / d (the last layer), as [B or 1, x's size]; or NULL */
} ua_velocity;

ua_velocity ua_network_velocity(ua_graph *g, const ua_model_spec *spec, ua_network_inputs inputs);

/* The head is a second copy of the last layer. Its parameters have this before their names. */
#define UA_HEAD_SCOPE "log_sigma"

/* What each network's file defines. */
typedef struct {
    const ua_option *options;
    /* Refuses sizes that do not go together. */
    ua_status (*check)(const ua_model_spec *spec, ua_error *error);
    /* For a network that takes images of many sizes: what H and W must be multiples of. */
    int64_t (*size_multiple)(const ua_model_spec *spec);
    ua_tensor (*body)(ua_graph *g, const ua_model_spec *spec, ua_network_inputs inputs);
    /* From the body's features to a tensor of x's shape. It starts at zero. */
    ua_tensor (*last_layer)(ua_graph *g, const ua_model_spec *spec, ua_tensor features);
    bool takes_labels, takes_condition, has_dropout; /* whether `body` reads those inputs */
} ua_network;

extern const ua_network ua_dit, ua_adm, ua_mlp, ua_resmlp, ua_unet1d;
const ua_network *ua_network_of(const ua_model_spec *spec);

/* For the networks of vectors [D] and series [C, L]: refuses other shapes. */
ua_status ua_check_series(const ua_model_spec *spec, ua_error *error);
/* [B, ...] -> [B, n] */
ua_tensor ua_flattened(ua_graph *g, ua_tensor x);
/* x [B] -> [B, cols], each value along its row */
ua_tensor ua_repeat_columns(ua_graph *g, ua_tensor x, int64_t cols);

#define UA_IN_SPEC(member) offsetof(ua_model_spec, member)

#endif
