#ifndef UA_TESTS_TRAIN_OPTIONS_H
#define UA_TESTS_TRAIN_OPTIONS_H

#include "tests/support/models.h"
#include "train/options.h"

/* The defaults, with "KEY=VALUE ..." of the `train` section. */
static inline ua_train_options options_of(const char *keys)
{
    ua_train_options options = {.seed = 5};
    ua_options_preset(ua_train_option_table, &options);
    assign_options(ua_train_option_table, &options, keys);
    return options;
}

#endif
