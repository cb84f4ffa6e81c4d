/* Starter configs for each kind of data, in sizes from 0 up. They follow the shipped configs, but
 * train the log sigma head from the first step, so that one run is enough. */
#ifndef UA_TRAIN_STARTER_RECIPE_H
#define UA_TRAIN_STARTER_RECIPE_H

#include "train/config.h"

enum { UA_STARTER_SIZES = 9 };

/* Zeroed, it is empty. A failure sticks, in `error`. */
typedef struct {
    ua_settings settings, comments; /* as in core/config/commented.h */
    double samples_per_parameter;   /* training should see so many, or a smaller size does better */
    double most_passes;             /* over the data, before the model memorises them; 0 for any */
    bool is_coarse;                 /* its patches hold more values than its tokens can */
    ua_error error;
} ua_starter_recipe;

/* For the data that `opened` holds. The settings `given` come first. The keys that depend on the
 * number of steps are there, for ua_starter_recipe_schedule to set. */
ua_status ua_starter_recipe_make(ua_starter_recipe *recipe, const ua_train_config *opened,
                                 const ua_settings *given, int size, ua_dtype precision);
ua_status ua_starter_recipe_schedule(ua_starter_recipe *recipe, int64_t steps, double seconds);
void ua_starter_recipe_release(ua_starter_recipe *recipe);

#endif
