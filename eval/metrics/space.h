/* From the rows of a source to feature vectors: their own values, or a network's features. */
#ifndef UA_EVAL_METRICS_SPACE_H
#define UA_EVAL_METRICS_SPACE_H

#include "eval/metrics/cache.h"
#include "eval/metrics/distances.h"
#include "eval/metrics/source.h"
#include "nn/pretrained/features.h"

#define UA_UNNAMED "an unnamed source" /* the network, if there are statistics only */

enum { UA_MAX_PIXEL_FEATURES = 4096 }; /* larger images are averaged over squares until they fit */

/* Zeroed, it is closed. ua_space_close is needed after a failure too. */
typedef struct {
    ua_extractor *extractor; /* NULL for pixels */
    int64_t square;          /* for pixels: the side of the squares, 1 if nothing is averaged */
    int64_t size;
    bool is_inception;
    char network[64], resizing[160];
} ua_space;

/* `features` is "pixels" or a network's weights. Refuses sources that it cannot compare. */
ua_status ua_space_open(ua_space *space, ua_compute compute, const char *features,
                        ua_extractor_options options, const ua_source *samples,
                        const ua_source *reference, ua_error *error);
void ua_space_close(ua_space *space);

/* The arena owns the vectors. A network's go through the cache, unless that is NULL. */
ua_status ua_space_embed(const ua_context *context, const ua_space *space, ua_source *source,
                         const ua_cache *cache, ua_arena *arena, ua_vectors *vectors,
                         ua_error *error);

#endif
