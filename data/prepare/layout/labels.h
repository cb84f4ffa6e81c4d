/* The labels of a layout's samples. Numbers keep their values. Names, whether of folders or from
 * files, are numbered in sorted order over all splits, as torchvision numbers folders. */
#ifndef UA_DATA_PREPARE_LAYOUT_LABELS_H
#define UA_DATA_PREPARE_LAYOUT_LABELS_H

#include "data/prepare/layout/layout.h"

typedef struct {
    int32_t *values;    /* [count]; NULL without labels */
    const char *names;  /* one a line; NULL for numbers */
    const char *origin; /* NULL for folders */
} ua_labels;

/* `given` is empty, or as for ua_label_texts_given. The layout's arena owns the result. */
ua_status ua_labels_find(ua_layout *layout, const char *given, ua_labels *labels, ua_error *error);

#endif
