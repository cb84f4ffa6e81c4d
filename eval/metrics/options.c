#include "eval/metrics/options.h"

#include "eval/measurement.h"
#include "eval/metrics/manifold.h"

#define AT(member) offsetof(ua_eval_options, member)

static const char *const resizing_names[] = {"torch-fidelity", "pytorch-fid", NULL};

const ua_option ua_eval_option_table[] = {
    {"reference", UA_OPTION_FILENAME, AT(reference), NULL,
     .help = "real data (HDF5, IDX, .npz, .npy), their statistics, or \"checkerboard\""},
    {"reference_labels", UA_OPTION_FILENAME, AT(reference_labels), NULL,
     .help = "their labels, if in another file"},
    {"reference_num", UA_OPTION_INT, AT(reference_num), NULL,
     "use a random this many of them (default: all)", .least = 2, .most = 2e9},
    {"statistics", UA_OPTION_FILENAME, AT(statistics), NULL,
     .help = "mu and sigma to use in place of the reference's own"},
    {"features", UA_OPTION_FILENAME, AT(features), "pixels",
     .help = "\"pixels\", or the weights of Inception, CLIP or DINOv2"},
    {"resizing", UA_OPTION_CHOICE, AT(resizing), "torch-fidelity", "whose way Inception resizes",
     .choices = resizing_names},
    {"filter", UA_OPTION_LIST, AT(filter), NULL,
     .help = "shares to drop, the least certain first (default: " UA_PAPER_RATIOS ")"},
    {"top", UA_OPTION_REAL, AT(top), NULL,
     "score anew, by this share of the largest variances (default: as stored)", .least = 1e-9,
     .most = 1},
    {"compare", UA_OPTION_INT, AT(compare), NULL,
     "of those kept, evaluate a random this many (default: all)", .least = 2, .most = 2e9},
    {"neighbours", UA_OPTION_INT, AT(neighbours), "3", "k of precision and recall", .least = 1,
     .most = UA_MAX_NEIGHBOURS},
    {"resamples", UA_OPTION_INT, AT(resamples), "0", "random halves, for standard errors",
     .most = UA_MAX_RESAMPLES},
    {"seed", UA_OPTION_INT, AT(seed), "0", "of the random filter and the halves", .most = 9.3e18},
    {"batch", UA_OPTION_INT, AT(batch), NULL,
     "images that a network takes at once (default: by the device)", .least = 1, .most = 1 << 16},
    {"cache", UA_OPTION_FILENAME, AT(cache), NULL,
     .help = "a folder for the reference's features, or \"none\" (default: ~/.cache/uaflow)"},
    {"save_statistics", UA_OPTION_BOOL, AT(save_statistics), "false",
     .help = "write both sides' mu and sigma as .npz"},
    {"save_batch", UA_OPTION_BOOL, AT(save_batch), "false",
     .help = "write the samples as batch.npz, for ADM's evaluator"},
    {"overwrite", UA_OPTION_BOOL, AT(overwrite), "false", .help = "replace results that are there"},
    {0},
};

ua_eval_options ua_eval_default(void)
{
    ua_eval_options options = {0};
    ua_options_preset(ua_eval_option_table, &options);
    return options;
}
