/* What a model is, its weights aside: the `model` section of a config and of a model's metadata. */
#ifndef UA_NN_SPEC_H
#define UA_NN_SPEC_H

#include "core/config/options.h"
#include "data/pairs.h"

typedef enum { UA_DIT, UA_ADM, UA_MLP, UA_RESMLP, UA_UNET1D } ua_network_kind;
extern const char *const ua_network_names[]; /* NULL-terminated */
typedef enum { UA_RESAMPLE_POOL, UA_RESAMPLE_CONV, UA_RESAMPLE_BLOCK } ua_resample_kind;

typedef struct {
    ua_network_kind network;
    ua_shape shape;    /* [C, H, W], [C, L] or [D]. An ADM of unknown size has H = W = 0. */
    int64_t classes;   /* 0 without labels */
    bool null_label;   /* the table of labels ends with a row for "no label" */
    bool sigma;        /* it has the log sigma head */
    bool reverse_time; /* the network's own time runs from data at 0 to noise at 1 */

    /* Each network's table of options says which of these it has, and what they mean there. */
    int64_t width, depth, heads, head_size, patch, mlp_width, kernel, groups, time_width;
    ua_shape multipliers, attention;
    ua_resample_kind resample;
    bool scale_shift, norm;
    int64_t frequencies;
    double lowest_frequency, highest_frequency;

    /* A continuous condition, in place of labels; nn/models/encoder.c describes these. */
    ua_condition_shape condition;
    bool null_condition, skip;
    int64_t trunk_width, keypoints, encoder_frequencies, encoder_depth, encoder_width;
} ua_model_spec;

static inline bool ua_spec_has_condition(const ua_model_spec *spec)
{
    return spec->condition.values.rank > 0 || spec->condition.frames.rank > 0;
}

/* A network of this kind at its default size, with no shape yet. */
ua_model_spec ua_spec_default(ua_network_kind network);

/* The keys that all networks have, those of spec->network, and those of a condition if it can have
 * one. The last are written only if it does. */
enum { UA_SPEC_SECTIONS = 3 };
void ua_spec_sections(ua_model_spec *spec, ua_section *sections);

/* The defaults of the network that the settings name, with their `model` keys applied. Other keys
 * are passed over. */
ua_status ua_spec_read(const ua_settings *settings, ua_model_spec *spec, ua_error *error);
ua_status ua_spec_write(const ua_model_spec *spec, ua_settings *settings, ua_error *error);

/* Whether the model can take samples of this shape; the message says what it expects. */
ua_status ua_spec_check_shape(const ua_model_spec *spec, ua_shape shape, ua_error *error);
/* -1 is the null label. A model without classes takes any label, and ignores it. */
ua_status ua_spec_check_label(const ua_model_spec *spec, int64_t label, ua_error *error);

#endif
