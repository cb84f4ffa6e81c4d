/* Turns other projects' checkpoints into models (docs/pretrained.md). */
#ifndef UA_NN_WEIGHTS_IMPORT_H
#define UA_NN_WEIGHTS_IMPORT_H

#include "core/config/options.h"
#include "core/registry.h"

/* One project's way of saving a model (nn/weights/family.h). Where two recognise a file equally
 * well, the earlier has it. */
#define UA_FAMILIES(X)                                                                             \
    X(UA_FROM_JIT, "jit", ua_jit_family)                                                           \
    X(UA_FROM_LIGHTNINGDIT, "lightningdit", ua_lightningdit_family)                                \
    X(UA_FROM_REPA, "repa", ua_repa_family)                                                        \
    X(UA_FROM_LFM, "lfm", ua_lfm_family)                                                           \
    X(UA_FROM_SIT, "sit", ua_sit_family)                                                           \
    X(UA_FROM_DIT, "dit", ua_dit_family)                                                           \
    X(UA_FROM_ADM, "adm", ua_flow_matching_family)                                                 \
    X(UA_FROM_TORCHCFM, "torchcfm", ua_torchcfm_family)                                            \
    X(UA_FROM_GUIDED_DIFFUSION, "guided-diffusion", ua_guided_diffusion_family)                    \
    X(UA_FROM_DIFFUSERS, "diffusers", ua_diffusers_family)
typedef enum { UA_FROM_AUTO, UA_FAMILIES(UA_AS_CONSTANT) UA_FROM_END } ua_upstream;

/* What the file may not tell. Zero is "not given". */
typedef struct {
    ua_upstream from;
    int64_t heads, head_size, classes, size;
    bool raw;            /* take the raw weights even if there is an EMA */
    ua_filename weights; /* the prefix of the network to take */
    ua_filename drop;    /* a list of parts to leave out */
    ua_settings set;     /* `model.` and `sample.` keys, which have the last word; borrowed */
    FILE *warnings;      /* optional: hears of each guess */
} ua_import_options;
extern const ua_option ua_import_option_table[];

/* Says on `log` (optional) what it concluded. */
ua_status ua_import(const char *source, const char *target, const ua_import_options *options,
                    FILE *log, ua_error *error);

#endif
