/* The labels and times that training draws. Tolerances are four standard errors. */
#include <math.h>

#include "tests/train/options.h"
#include "train/batches.h"

enum { BATCH = 2000, STEPS = 5, COUNT = BATCH * STEPS };

/* Row i of the data has x = y = i. */
static ua_batch drawn(const char *keys, bool labelled)
{
    ua_error error;
    ua_dataset *data;
    ua_batches *batches;
    ua_dataset_options source = {0};
    const char *path =
        scratch_h5("rows.h5", {"x", UA_SHAPE(3, 1), .values = (float[]){0, 1, 2}},
                   {labelled ? "y" : NULL, UA_SHAPE(3), (int32_t[]){0, 1, 2}, UA_I32});
    assert_ok(ua_filename_set(&source.path, path, &error));
    assert_ok(ua_dataset_open(&source, &data, &error));
    const ua_train_options options = options_of(text_of("batch=%d %s", BATCH, keys));
    assert_ok(ua_batches_create((ua_batch_source){.set = data}, &options, ua_time_range_of(NULL),
                                (ua_range){0, BATCH}, (ua_train_place){0}, &batches, &error));
    const ua_batch all = {scratch(COUNT, sizeof(float)), scratch(COUNT, sizeof(float)),
                          scratch(COUNT, sizeof(int32_t)),
                          .shown = scratch(COUNT, sizeof(int32_t))};
    for (int at = 0; at < COUNT; at += BATCH) {
        const ua_batch *batch;
        assert_ok(ua_batches_next(batches, &batch, &error));
        for (int i = 0; i < BATCH; i++) {
            all.x1[at + i] = batch->x1[i], all.t[at + i] = batch->t[i];
            all.labels[at + i] = batch->labels[i], all.shown[at + i] = batch->shown[i];
        }
    }
    ua_batches_destroy(batches);
    ua_dataset_close(data);
    return all;
}

static void expect_share(int hits, int count, double share)
{
    assert_near((double)hits / count, share, 4 * sqrt(share * (1 - share) / count));
}

static void labels_are_dropped_at_their_rate(void **state)
{
    (void)state;
    const double rates[] = {0, 0.1, 0.5, 1};
    for (int k = 0; k < UA_COUNT(rates); k++) {
        const ua_batch all = drawn(text_of("label_dropout=%g", rates[k]), true);
        int dropped = 0, early = 0, again = 0;
        for (int i = 0; i < COUNT; i++) {
            assert_int_equal(all.labels[i], (int)all.x1[i]);
            assert_true(all.shown[i] == -1 || all.shown[i] == all.labels[i]);
            dropped += all.shown[i] < 0;
            early += all.shown[i] < 0 && all.t[i] < 0.5F;
            again += i >= BATCH && all.shown[i] < 0 && all.shown[i - BATCH] < 0;
        }
        expect_share(dropped, COUNT, rates[k]);
        expect_share(early, COUNT, rates[k] / 2);                /* whatever the time */
        expect_share(again, COUNT - BATCH, rates[k] * rates[k]); /* and anew in each step */
    }
}

static void data_without_labels_get_the_null_label(void **state)
{
    (void)state;
    const ua_batch all = drawn("label_dropout=0", false);
    for (int i = 0; i < COUNT; i++)
        assert_int_equal(all.shown[i], -1);
}

static void times_have_their_distributions(void **state)
{
    (void)state;
    const struct {
        const char *keys;
        double centre, spread; /* of logit(t), which is logistic for a spread of 0, else normal */
    } cases[] = {{"times=uniform", 0, 0},
                 {"times=uniform time_shift=-1", -1, 0},
                 {"times=edm", 1.2, 1.2},
                 {"times=logit_normal", 0, 1},
                 {"times=logit_normal time_shift=0.5", 0.5, 1},
                 {"times=uniform time_shift=10", 10, 0}};
    for (int k = 0; k < UA_COUNT(cases); k++) {
        const float *t = drawn(cases[k].keys, true).t;
        for (int z = -2; z <= 2; z++) {
            const double limit = 1 / (1 + exp(-cases[k].centre - z));
            int below = 0;
            for (int i = 0; i < COUNT; i++) {
                assert_true(t[i] > 0 && t[i] < 1);
                below += (double)t[i] < limit;
            }
            expect_share(below, COUNT,
                         cases[k].spread > 0 ? erfc(-z / cases[k].spread / M_SQRT2) / 2
                                             : 1 / (1 + exp(-z)));
        }
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(labels_are_dropped_at_their_rate),
        cmocka_unit_test(data_without_labels_get_the_null_label),
        cmocka_unit_test(times_have_their_distributions),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
