#include <math.h>
#include <unistd.h>

#include "core/dtype.h"
#include "core/progress.h"
#include "core/random.h"
#include "core/shape.h"
#include "core/text.h"
#include "core/thread_pool.h"
#include "tests/support/testing.h"

/* The known answers published with Random123. */
static void philox_gives_the_published_words(void **state)
{
    (void)state;
    const uint32_t of_zeros[] = {0x6627e8d5, 0xe169c58d, 0xbc57ac4c, 0x9b00dbd8};
    const uint32_t of_pi[] = {0xd16cfe09, 0x94fdcceb, 0x5001e420, 0x24126ea1};
    ua_random_block block = ua_philox(0, 0, 0, 0, 0);
    assert_memory_equal(block.word, of_zeros, sizeof of_zeros);
    block = ua_philox(0x299f31d0a4093822, 0x243f6a88, 0x85a308d3, 0x13198a2e, 0x03707344);
    assert_memory_equal(block.word, of_pi, sizeof of_pi);
}

static void normals_have_the_right_moments(void **state)
{
    (void)state;
    enum { N = 200000 };
    const float *draws = random_floats(1, N, 1);
    double moment[5] = {0};
    for (int i = 0; i < N; i++)
        for (int power = 1; power <= 4; power++)
            moment[power] += pow((double)draws[i], power) / N;
    /* Four standard errors each. */
    assert_near(moment[1], 0, 4 * sqrt(1.0 / N));
    assert_near(moment[2], 1, 4 * sqrt(2.0 / N));
    assert_near(moment[3], 0, 4 * sqrt(15.0 / N));
    assert_near(moment[4], 3, 4 * sqrt(96.0 / N));
    assert_true(ua_uniform_from(0) > 0 && ua_uniform_from(UINT32_MAX) < 1);
}

static void each_epoch_is_a_new_permutation(void **state)
{
    (void)state;
    const int64_t counts[] = {1, 2, 3, 16, 17, 1000, 4097};
    for (int c = 0; c < UA_COUNT(counts); c++) {
        int64_t count = counts[c], unmoved = 0;
        bool *seen = scratch(count, sizeof *seen);
        for (int64_t i = 0; i < count; i++) {
            int64_t to = ua_shuffled(7, 0, count, i);
            assert_in_range(to, 0, count - 1);
            assert_false(seen[to]);
            seen[to] = true;
            unmoved += to == ua_shuffled(7, 1, count, i);
        }
        assert_in_range(unmoved, 0, 7); /* Poisson with mean 1 */
    }
}

static void bf16_rounds_to_nearest_even(void **state)
{
    (void)state;
    assert_int_equal(ua_to_bf16(1 + 0x1p-8F), 0x3f80);
    assert_int_equal(ua_to_bf16(1 + 0x3p-8F), 0x3f82);
    assert_int_equal(ua_to_bf16(1 + 0x1.01p-8F), 0x3f81);
    assert_true(isnan(ua_from_bf16(ua_to_bf16(NAN))));
    assert_true(isinf(ua_from_bf16(ua_to_bf16(INFINITY))));
}

static void shapes_refuse_to_overflow(void **state)
{
    (void)state;
    assert_int_equal(ua_shape_count(UA_SHAPE(2, 3, 4)), 24);
    assert_int_equal(ua_shape_count(UA_SHAPE((int64_t)1 << 40, (int64_t)1 << 40)), -1);
    assert_int_equal(ua_shape_count(UA_SHAPE(2, -3)), -1);
    ua_shape_label label = ua_shape_text(ua_shape_batched(5, UA_SHAPE(2, 3)));
    assert_string_equal(label.text, "[5, 2, 3]");
}

static void numbers_read_as_people_type_them(void **state)
{
    (void)state;
    int64_t whole;
    double real;
    assert_true(ua_parse_int("10_000", &whole) && whole == 10000);
    assert_true(ua_parse_int("1e5", &whole) && whole == 100000);
    assert_true(ua_parse_int("9223372036854775807", &whole) && whole == INT64_MAX);
    assert_true(ua_parse_real("1e-4", &real) && real == 1e-4);
    const char *not_integers[] = {"", "1.5", "1_", "0x10", "3 ", "1,000", "9223372036854775808"};
    for (int i = 0; i < UA_COUNT(not_integers); i++)
        assert_false(ua_parse_int(not_integers[i], &whole));
    assert_false(ua_parse_real("nan", &real) || ua_parse_real("1e999", &real));
    ua_label count = ua_count_text(-130500112), tenth = ua_real_text(0.1);
    assert_string_equal(count.text, "-130,500,112");
    assert_string_equal(tenth.text, "0.1");
}

static const char *nearest_to(const char *typed)
{
    const char *names[] = {"train.steps", "train.lr", "seed"};
    ua_nearest nearest = {.typed = typed};
    for (int i = 0; i < UA_COUNT(names); i++)
        ua_nearest_offer(&nearest, names[i]);
    return nearest.best;
}

static void mistyped_names_find_the_nearest(void **state)
{
    (void)state;
    assert_string_equal(nearest_to("train.stpes"), "train.steps");
    assert_string_equal(nearest_to("lr"), "train.lr");
    assert_null(nearest_to("optimiser"));
}

static void count_visits(const void *job, ua_range range, int thread)
{
    (void)thread;
    for (int64_t i = range.begin; i < range.end; i++)
        (*(int *const *)job)[i]++;
}

static void parallel_work_visits_each_item_once(void **state)
{
    (void)state;
    ua_thread_pool *pool = ua_thread_pool_create(3);
    for (int round = 0; round < 3000; round++) {
        int visits[12] = {0}, *job = visits, count = round % 12;
        if (round % 1000 == 500)
            usleep(20000); /* long enough for the threads to fall asleep */
        if (round == 2976)
            ua_thread_pool_share_openmp(pool);
        ua_thread_pool_run(pool, count, count_visits, &job);
        for (int i = 0; i < 12; i++)
            assert_int_equal(visits[i], i < count);
    }
    ua_thread_pool_destroy(pool);
}

static void progress_in_a_log_is_plain_lines(void **state)
{
    (void)state;
    char text[256] = {0};
    FILE *log = fmemopen(text, sizeof text - 1, "w");
    ua_progress progress = ua_progress_start(log, "train", "steps", 0, 10);
    ua_progress_update(&progress, 10, "loss 0.5");
    ua_progress_break(&progress);
    fclose(log);
    assert_non_null(strstr(text, "train 10/10  loss 0.5"));
    assert_null(strpbrk(text, "\r\033"));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(philox_gives_the_published_words),
        cmocka_unit_test(normals_have_the_right_moments),
        cmocka_unit_test(each_epoch_is_a_new_permutation),
        cmocka_unit_test(bf16_rounds_to_nearest_even),
        cmocka_unit_test(shapes_refuse_to_overflow),
        cmocka_unit_test(numbers_read_as_people_type_them),
        cmocka_unit_test(mistyped_names_find_the_nearest),
        cmocka_unit_test(parallel_work_visits_each_item_once),
        cmocka_unit_test(progress_in_a_log_is_plain_lines),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
