/* Raw data (a file for each sample, or arrays of all), seen as numbered items of one shape
 * (docs/preparing.md). */
#ifndef UA_DATA_PREPARE_RAW_RAW_H
#define UA_DATA_PREPARE_RAW_RAW_H

#include <signal.h>

#include "core/config/options.h"
#include "core/thread_pool.h"
#include "core/warnings.h"
#include "data/prepare/layout/layout.h"
#include "data/prepare/raw/pixels.h"
#include "io/arrays/arrays.h"

/* What the second half of a latent's channels are, if the first are its means. */
typedef enum {
    UA_MOMENTS_AUTO,
    UA_MOMENTS_NONE,
    UA_MOMENTS_STD,
    UA_MOMENTS_LOG_VARIANCE
} ua_moments_kind;

typedef struct {
    int64_t size; /* of ADM's crop; 0 for none */
    bool grey, no_labels;
    ua_warnings warnings;
    ua_data_split split;
    ua_filename labels;
    bool labels_are_optional; /* those that cannot be read are left out */
    ua_shape like;            /* if images, they give the channels and a missing size */
    ua_pixel_options pixels;
    /* For arrays: */
    ua_filename array;
    ua_moments_kind moments;
    double latent_scale; /* of moments; 0 for Stable Diffusion's */
    ua_shape shape;
    ua_channels channels;
    double black, white; /* unused if they are equal */
} ua_raw_options;
extern const ua_option ua_raw_option_table[];

/* One file of a source that is arrays. */
typedef struct {
    ua_arrays *arrays;
    bool has_records; /* CIFAR's, in place of arrays */
    ua_input records;
    const char *name;
    int64_t count;
} ua_raw_part;

enum { UA_RAW_MAX_PARTS = 5 };

typedef struct {
    const char *path;
    ua_raw_options options;
    FILE *log;
    const volatile sig_atomic_t *stop; /* optional: ends a pass over all images */
    int64_t count;
    ua_shape item;        /* as it comes out: [C, H, W] or [D] */
    ua_element_kind type; /* bytes or f32 */
    int32_t *labels;      /* NULL without */
    ua_file_set files;
    uint32_t digest; /* of the files' names, sizes and times, by which release 0.1.0 knew them */
    ua_arena arena;

    const char *class_names; /* one a line; or NULL */

    /* A file for each sample, if the layout has any: */
    ua_layout layout;
    bool decodes;     /* they are images */
    int64_t measured; /* the image whose size all must have, if none is given */
    ua_pixel_counts pixels;
    const char *array; /* the one that is read from each file */
    ua_moments_kind moments;
    double latent_scale;

    /* Arrays: */
    ua_raw_part parts[UA_RAW_MAX_PARTS];
    ua_shape array_shape; /* of all parts together, as they lie */
    ua_shape stored;      /* an item as [C, H, W] or [D], */
    bool channels_last;   /* though it may lie as [H, W, C] */
    bool stores_bytes;
} ua_raw;

/* Whether it is a folder or an archive, and no file of arrays. */
bool ua_raw_is_tree(const char *path);

/* Says on `log` what it found. ua_raw_close is needed after a failure too. */
ua_status ua_raw_open(ua_raw *raw, const char *path, const ua_raw_options *options, FILE *log,
                      ua_error *error);
void ua_raw_close(ua_raw *raw);

/* Sets the attributes that tell what its labels, pixels and latents mean. */
ua_status ua_raw_note_attributes(const ua_raw *raw, ua_settings *attributes, ua_error *error);

/* Whether an item is a latent's means and log variances (data/latents.h). */
static inline bool ua_raw_has_moments(const ua_raw *raw)
{
    return raw->moments == UA_MOMENTS_STD || raw->moments == UA_MOMENTS_LOG_VARIANCE;
}

/* The array of a data set that holds the items, and one row of it. */
static inline const char *ua_raw_array_name(const ua_raw *raw)
{
    return ua_raw_has_moments(raw) ? "moments" : "x";
}

static inline ua_shape ua_raw_row_shape(const ua_raw *raw)
{
    return ua_raw_has_moments(raw) ? ua_shape_batched(1, raw->item) : raw->item;
}

static inline int64_t ua_raw_item_bytes(const ua_raw *raw)
{
    return ua_shape_count(raw->item) * ua_element_type(raw->type).bytes;
}

/* Of an item as ua_raw_read_rows gives it. */
static inline int64_t ua_raw_row_bytes(const ua_raw *raw)
{
    return ua_shape_count(raw->stored) * (raw->stores_bytes ? 1 : (int64_t)sizeof(float));
}

/* How many items to read at a time. */
int64_t ua_raw_block(const ua_raw *raw, int threads);
/* Items first .. first + count - 1. One whose file is broken is left unwritten, and says why in its
 * place in `problems`; the others' statuses are UA_OK. */
ua_status ua_raw_read(ua_raw *raw, ua_thread_pool *pool, int64_t first, int64_t count, void *items,
                      ua_error *problems, ua_error *error);

#endif
