/* What diffusers' JSON files say of a model. A key or a value that we lack is refused by name. */
#ifndef UA_NN_WEIGHTS_DIFFUSERS_CONFIG_H
#define UA_NN_WEIGHTS_DIFFUSERS_CONFIG_H

#include "nn/spec.h"

typedef struct {
    ua_model_spec spec;
    bool learned_variance; /* the last layer has a second half, for DDPM's step variance */
    double dropout;        /* in training */
    const char *scheduler; /* its class */
    bool clips, thresholds;
    double shift; /* of a flow's time grid */
} ua_diffusers_config;

/* model_index.json must list a UNet and a scheduler, and nothing else. */
ua_status ua_diffusers_check_pipeline(const char *path, ua_error *error);
/* config.json. It starts `config` afresh. */
ua_status ua_diffusers_read_unet(const char *path, ua_diffusers_config *config, ua_error *error);
/* scheduler_config.json; or with NULL, DDPMScheduler's defaults. */
ua_status ua_diffusers_read_scheduler(const char *path, ua_diffusers_config *config,
                                      ua_error *error);

#endif
