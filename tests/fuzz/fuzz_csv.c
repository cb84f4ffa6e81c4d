/* CSV files: their cells, their table, and a series' windows for training and for sampling. */
#include <math.h>

#include "data/series.h"
#include "tests/fuzz/harness.h"

static void check_last_window(const ua_pairs *pairs)
{
    const int64_t count = ua_condition_values(pairs->condition);
    require(pairs->rows > 0 && count > 0);
    const ua_pair pair = {
        .x = pairs->target.rank > 0 ? allocate(ua_shape_count(pairs->target), sizeof(float)) : NULL,
        .values = allocate(count, sizeof(float))};
    pairs->read(pairs, pairs->rows - 1, NULL, pair);
    for (int64_t i = 0; i < count; i++)
        require(isfinite(pair.values[i]));
    require(!pairs->level || pairs->level(pairs, pairs->rows - 1, UA_VALUES, 0).unit > 0);
}

void fuzz(int mode, span input)
{
    const char *path = file_of("series.csv", input);
    ua_series_options options = {
        .history = 1, .horizon = 1, .decimal = (ua_decimal_mark)(mode % 3)};
    if (mode / 3 % 4 == 3)
        options.inputs = (ua_filename){"[a, 2]"};
    ua_pairs training = {0}, sampling = {0};
    if (accepted(ua_series_open(path, &options, &training, &error))) {
        check_last_window(&training);
        const ua_conditions_request request = {
            training.target, training.condition,         &training.notes,         mode / 12 % 2,
            options.decimal, .by_series = mode / 24 % 2, .by_time = mode / 48 % 2};
        if (accepted(ua_series_conditions(path, &request, &sampling, &error)))
            check_last_window(&sampling);
    }
    ua_pairs_release(&training);
    ua_pairs_release(&sampling);
}
