/* From raw data to the HDF5 data set that training reads (docs/preparing.md). */
#ifndef UA_DATA_PREPARE_PREPARE_H
#define UA_DATA_PREPARE_PREPARE_H

#include <signal.h>

#include "data/prepare/raw/raw.h"

/* Turns images in [-1, 1] into the moments of their latents. data/ may not include nn/, so the
 * caller supplies the network. */
typedef struct {
    ua_status (*run)(void *network, const float *images, int64_t count, float *moments,
                     ua_error *error);
    void *network;
    ua_shape result; /* of one image */
    int64_t batch;
    const char *file, *precision;
    const char *stats;        /* optional: the file by which `run` standardises the moments */
    const ua_settings *notes; /* optional: more attributes for the file */
    double scale;             /* that training gives a latent */
    bool flips;               /* encode each image's mirror too */
} ua_latent_encoder;

typedef struct {
    const char *path;
    bool overwrite;                   /* unfinished work of another command */
    const ua_latent_encoder *encoder; /* optional */
    int threads;
    double save_every;                 /* seconds */
    const volatile sig_atomic_t *stop; /* optional: once it is not 0, saves and ends */
} ua_prepare_job;

/* Goes on from where the same job was stopped or killed, and gives the same bytes. */
ua_status ua_prepare(ua_raw *raw, const ua_prepare_job *job, ua_error *error);

#endif
