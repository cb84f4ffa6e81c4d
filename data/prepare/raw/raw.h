/* Raw data (a folder of images, or arrays), seen as numbered items of one shape (docs/data.md). */
#ifndef UA_DATA_PREPARE_RAW_RAW_H
#define UA_DATA_PREPARE_RAW_RAW_H

#include "core/config/options.h"
#include "core/thread_pool.h"
#include "core/warnings.h"
#include "io/arrays/arrays.h"

typedef enum { UA_SPLIT_TRAIN, UA_SPLIT_TEST } ua_raw_split;

typedef struct {
    int64_t size; /* of ADM's crop; 0 for none */
    bool grey, no_labels;
    ua_warnings warnings;
    /* For arrays: */
    ua_raw_split split;
    ua_filename array, labels;
    ua_shape shape;
    ua_channels channels;
    double black, white; /* unused if they are equal */
} ua_raw_options;
extern const ua_option ua_raw_option_table[];

/* One file of a source that is arrays. */
typedef struct {
    ua_arrays *arrays; /* or, if that is NULL, CIFAR's records: */
    ua_input records;
    const char *name;
    int64_t count;
} ua_raw_part;

enum { UA_RAW_MAX_PARTS = 5 };

typedef struct {
    const char *path;
    ua_raw_options options;
    FILE *log;
    int64_t count;
    ua_shape item;        /* as it comes out: [C, H, W] or [D] */
    ua_element_kind type; /* bytes or f32 */
    int32_t *labels;      /* NULL without */
    ua_file_set files;
    uint32_t digest; /* of the files' names, sizes and times, by which release 0.1.0 knew them */
    ua_arena arena;

    /* A folder of images: */
    char *names; /* paths within it, one after another */
    int64_t *name_starts;
    const char *class_names; /* one a line */

    /* Arrays: */
    ua_raw_part parts[UA_RAW_MAX_PARTS];
    ua_shape array_shape; /* of all parts together, as they lie */
    ua_shape stored;      /* an item as [C, H, W] or [D], */
    bool channels_last;   /* though it may lie as [H, W, C] */
    bool stores_bytes;
} ua_raw;

/* Says on `log` what it found. ua_raw_close is needed after a failure too. */
ua_status ua_raw_open(ua_raw *raw, const char *path, const ua_raw_options *options, FILE *log,
                      ua_error *error);
void ua_raw_close(ua_raw *raw);

static inline int64_t ua_raw_item_bytes(const ua_raw *raw)
{
    return ua_shape_count(raw->item) * ua_element_type(raw->type).bytes;
}

/* Of an item as ua_raw_read_rows gives it. */
static inline int64_t ua_raw_row_bytes(const ua_raw *raw)
{
    return ua_shape_count(raw->stored) * (raw->stores_bytes ? 1 : (int64_t)sizeof(float));
}

/* Items first .. first + count - 1. One whose file is broken is left unwritten, and says why in its
 * place in `problems`; the others' statuses are UA_OK. */
ua_status ua_raw_read(ua_raw *raw, ua_thread_pool *pool, int64_t first, int64_t count, void *items,
                      ua_error *problems, ua_error *error);

#endif
