/* What the names of files and folders say about a data set. */
#ifndef UA_DATA_PREPARE_LAYOUT_WORDS_H
#define UA_DATA_PREPARE_LAYOUT_WORDS_H

#include "core/text.h"

typedef enum {
    UA_SPLIT_TRAIN,
    UA_SPLIT_TEST,
    UA_SPLIT_VAL,
    UA_SPLIT_NONE,
    UA_SPLIT_ALL = UA_SPLIT_NONE, /* as a choice */
} ua_data_split;

/* For an option. The names after "all" are other spellings of "val". */
extern const char *const ua_split_names[];

/* The split that a word in these bytes names, as in "seg_train" or "val2017". */
ua_data_split ua_split_within(const char *text, size_t length);
/* What else such a name says: "seg" for seg_train, and nothing for train_images or val2017. */
ua_label ua_split_subject(const char *text, size_t length);
/* The split that they name, with nothing more. */
ua_data_split ua_split_named(const char *text, size_t length);

/* Whether an archive's stem numbers a piece of a set, as "shard-0001" does, and names no class. */
bool ua_names_a_shard(const char *stem);
/* Whether a folder, if it is alone in its split, only wraps it: "images", or "train" again. */
bool ua_names_a_wrapper(const char *text, size_t length);

/* In either case. The list ends with NULL. */
bool ua_has_ending(const char *name, const char *const *endings);
bool ua_is_array_name(const char *name);

#endif
