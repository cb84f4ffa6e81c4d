/* A family is one project's way of saving a model. Each is a short file in families/, written with
 * what is declared here, and a line in UA_FAMILIES. */
#ifndef UA_NN_WEIGHTS_FAMILY_H
#define UA_NN_WEIGHTS_FAMILY_H

#include "nn/weights/import.h"
#include "nn/weights/saved_network.h"

typedef struct {
    ua_import_options options;
    ua_saved_file source;
    ua_saved_network network;
    bool doubled; /* the last layer has twice the data's channels */
    ua_model_spec spec;
    ua_settings defaults; /* the `sample` keys that the model will bring along */
    ua_settings notes;    /* its other metadata */
    FILE *log, *warnings; /* both are held back until the model has been written */
} ua_importer;

typedef struct {
    enum {
        UA_RULED_OUT,
        UA_POSSIBLE,
        UA_LIKELY, /* enough without --from, which overrules it */
        UA_CERTAIN /* it overrules --from */
    } strength;
    const char *why; /* a clause that follows "since" */
} ua_evidence;

typedef struct {
    const char *project;
    unsigned networks; /* a bit for each ua_network_kind that it has */
    ua_evidence (*recognise)(const ua_importer *im);
    /* Sets the spec and the sampling defaults, and gives the tensors our names. */
    ua_status (*describe)(ua_importer *im, ua_error *error);
    const char *second_half; /* what a doubled output holds, unless it is the log sigma head */
} ua_family;

#define UA_AS_FAMILY(constant, name, object) extern const ua_family object;
UA_FAMILIES(UA_AS_FAMILY)

/* family.c */
void ua_import_warn(ua_importer *im, const char *format, ...) UA_PRINTF(2, 3);
/* The user's value for this key of the `model` section, or NULL. */
const char *ua_import_given(const ua_importer *im, const char *key);
/* Warns that something was assumed, unless the user has set this key of the `model` section. The
 * text says what, and names the flag that settles it. */
void ua_import_guess(ua_importer *im, const char *key, const char *format, ...) UA_PRINTF(3, 4);
/* Sets `sample` keys from formatted text, as in "solver=euler; steps=250". */
ua_status ua_import_sampling(ua_importer *im, ua_error *error, const char *format, ...)
    UA_PRINTF(3, 4);
/* The same for guidance at upstream's scale, which is 1 + ours, if the model can be guided. */
ua_status ua_import_guidance(ua_importer *im, double scale, double start, double end, int channels,
                             ua_error *error);

/* Whether the value of one of these keys (see ua_saved_fact) starts with this text. */
bool ua_import_says(const ua_importer *im, const char *keys, const char *start);
bool ua_import_file_is_called(const ua_importer *im, const char *pattern); /* as fnmatch takes it */
/* Whether the name of any tensor in the checkpoint, or in its network, starts with this. */
bool ua_import_has_section(const ua_importer *im, const char *start);
bool ua_import_has_part(const ua_importer *im, const char *start);
/* The shape of a tensor of the network, which must have this many axes. */
ua_status ua_import_shape(const ua_importer *im, const char *name, int rank, ua_shape *shape,
                          ua_error *error);

/* Sets the classes from the table of their embeddings. `null_row` is the family's habit, which
 * holds unless the file or the user says otherwise. */
ua_status ua_import_classes(ua_importer *im, const char *table, bool null_row, ua_error *error);

/* A number of heads, or their size; both are 0 if it is not known. */
typedef struct {
    int64_t count, size;
} ua_heads;
ua_heads ua_import_told_heads(const ua_importer *im); /* by the file's arguments */
/* The user's, or else those that the file tells, or else the usual ones. */
ua_status ua_import_heads(ua_importer *im, ua_heads told, ua_heads usual, ua_heads *heads,
                          ua_error *error);

/* Stores the statistics that each channel of its latents was standardised by, for decoding.
 * `spread` holds standard deviations, or variances. */
ua_status ua_import_latents(ua_importer *im, const ua_saved_tensor *mean,
                            const ua_saved_tensor *spread, bool is_variance, ua_error *error);

/* training_facts.c: the path and the prediction, as far as the file's arguments tell them. */
ua_status ua_import_flow(ua_importer *im, ua_error *error);
/* `schedule` is the one to assume, or NULL if the project has none but DDPM's linear one. */
ua_status ua_import_diffusion(ua_importer *im, const char *schedule, ua_error *error);
bool ua_import_tells_of_diffusion(const ua_importer *im);

/* detect_dit.c and detect_adm.c: the network, from the shapes of its tensors. */
ua_status ua_detect_dit(ua_importer *im, ua_error *error);
bool ua_dit_is_doubled(const ua_importer *im);

/* A UNet that a project has released, and what its shapes do not tell. */
typedef struct {
    int64_t width; /* 0 for any */
    ua_shape multipliers;
    ua_heads heads;
    int64_t size; /* of its images; 0 if there are several */
    bool new_order;
} ua_known_unet;
typedef struct {
    const ua_known_unet *known; /* ends with a zeroed one */
    bool new_order, null_row;   /* for any other */
} ua_unet_habits;
/* `matched` is optional: the known UNet that it is, or NULL. */
ua_status ua_detect_adm(ua_importer *im, ua_unet_habits habits, const ua_known_unet **matched,
                        ua_error *error);

#endif
