/* Files that list samples with their labels: StyleGAN's dataset.json, and Hugging Face's
 * metadata.csv and metadata.jsonl. JSON is parsed a row at a time. */
#ifndef UA_DATA_PREPARE_LAYOUT_MANIFESTS_H
#define UA_DATA_PREPARE_LAYOUT_MANIFESTS_H

#include "io/tree/tree.h"

/* Is told each row. A label comes as text; a list or an object as the start of its JSON. */
typedef struct {
    ua_status (*take)(void *context, const char *file, const char *label, ua_error *error);
    void *context;
    int64_t rows;        /* with a label */
    bool says_no_labels; /* "labels": null */
} ua_manifest;

bool ua_is_manifest_name(const char *name);
/* A ua_path_user for a ua_manifest. The format is told by content. */
ua_status ua_manifest_read(void *manifest, const char *path, ua_error *error);

typedef struct {
    char text[256];
} ua_label_text;

/* The label in a sample's own JSON file: the whole value, or an object's "label". Else empty. */
ua_label_text ua_label_in_json(const char *text, int64_t size);

#endif
