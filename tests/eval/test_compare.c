/* `eval --compare` reads only the samples that it compares, and gets what it would from all. */
#include <jansson.h>
#include <math.h>

#include "core/random.h"
#include "tests/support/command.h"
#include "tests/support/models.h"

enum { COUNT = 3000, COMPARED = 40, SIZE = 2, REFERENCES = 200 };

static float *x, *scores;
static int32_t *labels;

static int draw_samples(void **state)
{
    (void)state;
    x = random_floats(1, COUNT * SIZE, 2);
    scores = random_floats(2, COUNT, 1);
    labels = scratch(COUNT, sizeof *labels);
    for (int i = 0; i < COUNT; i++) {
        scores[i] += fabsf(x[i * SIZE]);
        labels[i] = i % 3;
    }
    scratch_h5("real.h5", {"x", UA_SHAPE(REFERENCES, SIZE), random_floats(3, COUNT, 1), UA_F32},
               {"y", UA_SHAPE(REFERENCES), labels, UA_I32});
    return 0;
}

/* The metrics of the samples with these numbers, or of all if there are none. */
static json_t *metrics_of(const char *name, const int *chosen, const char *reference,
                          const char *flags)
{
    const int count = chosen ? COMPARED : COUNT;
    float *own_x = scratch(count * SIZE, sizeof(float)), *own_scores = scratch(count, 4);
    int32_t *own_labels = scratch(count, sizeof(int32_t));
    for (int i = 0; i < count; i++) {
        const int from = chosen ? chosen[i] : i;
        memcpy(own_x + i * SIZE, x + from * SIZE, SIZE * sizeof *x);
        own_scores[i] = scores[from];
        own_labels[i] = labels[from];
    }
    const char *samples = scratch_h5(
        text_of("%s.h5", name), {"x", UA_SHAPE(count, SIZE), own_x, UA_F32},
        {"score", UA_SHAPE(count), own_scores, UA_F32}, {"y", UA_SHAPE(count), own_labels, UA_I32});
    assert_done(uaflow("eval %s --reference %s --out %s --cache none " ON_CPU " %s", samples,
                       reference ? reference : scratch_path("real.h5"), scratch_path(name), flags));
    return json_load_file(scratch_path(text_of("%s/metrics.json", name)), 0, NULL);
}

static double number_in(const json_t *object, const char *key)
{
    require(json_is_number(json_object_get(object, key)), "%s is not a number", key);
    return json_number_value(json_object_get(object, key));
}

static const json_t *row_of(const json_t *metrics, size_t row)
{
    return json_array_get(json_object_get(metrics, "filtering"), row);
}

/* The first of the shuffle that are among the `kept` lowest scores. */
static void choose(int kept, int *chosen)
{
    for (int i = 0, taken = 0; taken < COMPARED; i++) {
        int rank = 0;
        chosen[taken] = (int)ua_shuffled(0, 1, COUNT, i);
        for (int other = 0; other < COUNT; other++)
            rank += scores[other] < scores[chosen[taken]];
        taken += rank < kept;
    }
}

static void check_against_files_of_the_compared(const char *name, const char *reference,
                                                const char *last_key)
{
    const char *const keys[] = {"frechet", "precision", "recall", last_key};
    json_t *all = metrics_of(name, NULL, reference, "--filter 0,0.9 --compare 40");
    for (size_t row = 0; row < 2; row++) {
        int chosen[COMPARED];
        choose(row == 0 ? COUNT : COUNT / 10, chosen);
        json_t *few = metrics_of(text_of("%s-%zu", name, row), chosen, reference, "--filter 0");
        for (int i = 0; i < UA_COUNT(keys); i++) /* sums in double, in another order */
            assert_near(number_in(row_of(all, row), keys[i]), number_in(row_of(few, 0), keys[i]),
                        1e-9);
        if (row == 0)
            assert_near(number_in(all, "spearman"), number_in(few, "spearman"), 1e-9);
        assert_null(json_object_get(few, "spearman_samples"));
        json_decref(few);
    }
    assert_near(number_in(all, "spearman_samples"), COMPARED, 0);
    json_decref(all);
}

static void the_metrics_are_those_of_the_compared_samples_alone(void **state)
{
    (void)state;
    check_against_files_of_the_compared("file", NULL, "same_class");
    check_against_files_of_the_compared("board", "checkerboard --reference-num 200", "coverage");
}

/* A value that is not finite is refused when it is read. */
static void the_others_are_not_even_read(void **state)
{
    (void)state;
    const char *flags = "--filter 0,0.5 --compare 40 --resamples 4";
    json_t *embedded = metrics_of("embedded", NULL, NULL, text_of("%s --save-statistics", flags));
    for (int i = COUNT / 2; i < COUNT; i++)
        x[ua_shuffled(0, 1, COUNT, i) * SIZE] = NAN;
    json_t *spoilt = metrics_of("spoilt", NULL, NULL, flags);
    assert_true(
        json_equal(json_object_get(embedded, "filtering"), json_object_get(spoilt, "filtering")));
    json_decref(embedded);
    json_decref(spoilt);
    assert_exit(uaflow("eval %s --reference %s --out %s " ON_CPU, scratch_path("spoilt.h5"),
                       scratch_path("real.h5"), scratch_path("refused")),
                1, "finite");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_metrics_are_those_of_the_compared_samples_alone),
        cmocka_unit_test(the_others_are_not_even_read),
    };
    return cmocka_run_group_tests(tests, draw_samples, NULL);
}
