/* Finding what each sample's label is called, wherever a layout writes that down. */
#ifndef UA_DATA_PREPARE_LAYOUT_LABEL_TEXTS_H
#define UA_DATA_PREPARE_LAYOUT_LABEL_TEXTS_H

#include "data/prepare/layout/layout.h"

typedef struct {
    const ua_layout *layout;
    const char **of;     /* [total]; NULL for a file that has none */
    const char *origin;  /* for messages; NULL if nothing has spoken of labels */
    bool binding;        /* the folders are known not to be classes */
    bool says_no_labels; /* a list says that there are none */
    ua_entries texts;    /* owns the texts */
} ua_label_texts;

/* From the source that the user names: a folder with a file for each sample, a list of files and
 * labels, an array that each sample's file has, or a file with one array of all labels. */
ua_status ua_label_texts_given(ua_label_texts *texts, const char *given, ua_error *error);
/* From the first that the layout has of: lists, a file beside each sample, an array within it. */
ua_status ua_label_texts_find(ua_label_texts *texts, ua_error *error);

/* Under which a sample's file of arrays may hold its label. */
extern const char *const ua_label_array_names[];

#endif
