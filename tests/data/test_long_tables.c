/* Tables of several series, values far from 0, and codes for missing values. */
#include <math.h>

#include "data/sources.h"
#include "data/survey.h"
#include "tests/support/command.h"
#include "tests/support/models.h"

static ua_error error;
static ua_pairs opened;
static const char *warned;

static void keep_warning(void *context, const char *message)
{
    (void)context;
    warned = text_of("%s%s\n", warned, message);
}

static ua_warnings listen(void)
{
    warned = "";
    return (ua_warnings){keep_warning, NULL};
}

static ua_status try_text(const char *text, const char *keys)
{
    ua_source_options options = {0};
    assign_options(ua_series_option_table, &options.series,
                   text_of("history=2 horizon=1 %s", keys));
    ua_pairs_release(&opened);
    opened.warnings = listen();
    return ua_pairs_open(scratch_text("table.csv", text), &options, &opened, &error);
}

/* Every window, as "series: c c > x". */
static const char *windows(void)
{
    const char *text = "";
    require(ua_shape_equal(opened.target, UA_SHAPE(1, 1)), "%s", opened.summary);
    for (int64_t row = 0; row < opened.rows; row++) {
        float c[2], x;
        opened.read(&opened, row, NULL, (ua_pair){&x, c, NULL});
        text = text_of("%s%d: %g %g > %g; ", text, opened.series ? opened.series[row] : -1,
                       (double)c[0], (double)c[1], (double)x);
    }
    return text;
}

static void no_window_crosses_series(void **state)
{
    (void)state;
    static const char *const tables[][2] = {
        {"unique_id,ds,y\nB,2020-01-01,3\nA,2020-01-01,7\nB,2020-01-02,1\nA,2020-01-02,9\n"
         "B,2020-01-03,4\nA,2020-01-03,8\nB,2020-01-04,2\n",
         "B\nA"},
        {"item_id,timestamp,target\n10,0,3\n10,1,1\n10,2,4\n10,3,2\n2,0,7\n2,1,9\n2,2,8\n",
         "10\n2"},
        {",date,store,sales\n0,4/1/2020,1,2\n1,3/1/2020,1,4\n2,3/1/2020,2,8\n3,2/1/2020,1,1\n"
         "4,2/1/2020,2,9\n5,1/1/2020,1,3\n6,1/1/2020,2,7\n",
         "1\n2"},
        {"promo,Ort,t,y\nno,Ulm,0,3\nyes,Ulm,1,1\nno,Ulm,2,4\nno,Ulm,3,2\nyes,Total,0,7\n"
         "no,Total,1,9\nno,Total,2,8\n",
         "Ulm\nTotal"},
        {"id,ds,y\na,2020-01,3\na,2020-02,1\na,2020-03,4\na,2020-04,2\nb,2021-01,7\nb,2021-02,9\n"
         "b,2021-03,8\n",
         "a\nb"},
        {"sensor,y\na,3\na,1\na,4\na,2\nb,7\nb,9\nb,8\n", "a\nb"},
    };
    for (int i = 0; i < UA_COUNT(tables); i++) {
        assert_ok(try_text(tables[i][0], ""));
        assert_string_equal(windows(), "0: 3 1 > 4; 0: 1 4 > 2; 1: 7 9 > 8; ");
        assert_string_equal(opened.series_names, tables[i][1]);
        assert_string_equal(warned, "");
    }
    assert_ok(try_text("store,item,t,y\n1,1,0,3\n1,2,0,7\n2,1,0,5\n1,1,1,1\n1,2,1,9\n2,1,1,6\n"
                       "1,1,2,4\n1,2,2,8\n",
                       ""));
    assert_string_equal(windows(), "0: 3 1 > 4; 1: 7 9 > 8; ");
    assert_string_equal(opened.series_names, "1 / 1\n1 / 2");
    assert_contains(warned, "1 of 3 series are left out, such as \"2 / 1\"");
}

/* Four times of each kind, from the oldest on. */
static const char *const times[][5] = {
    {"ds", "2020-01-30", "2020-01-31", "2020-02-01", "2020-02-02"},
    {"date", "30.01.2020", "31.01.2020", "01.02.2020", "02.02.2020"},
    {"ds", "2020-01-01 08:00:00", "2020-01-01 09:00:00", "2020-01-01 09:00:00.5",
     "2020-01-01 10:00"},
    {"ds", "1/31/2020 12:00 AM", "1/31/2020 11:00 AM", "1/31/2020 12:00 PM", "1/31/2020 1:00 PM"},
    {"ds", "2020-10-25T02:15+02:00", "2020-10-25T02:45+0200", "2020-10-25T02:15+01:00",
     "2020-10-25T01:45Z"},
    {"day,hour", "2020-01-01,9:00", "2020-01-01,10:00", "2020-01-02,9:00", "2020-01-02,10:00"},
    {"month", "2019-11", "2019-12", "2020-01", "2020-02"},
    {"month", "Nov 2019", "Dec 2019", "Jan 2020", "Feb 2020"},
    {"period", "2019Q3", "2019Q4", "2020Q1", "2020Q2"},
    {"year", "1998", "1999", "2000", "2001"},
    {"t", "8", "9", "10", "11"},
};

static void rows_in_any_order_are_sorted(void **state)
{
    (void)state;
    static const int values[] = {3, 1, 4, 2, 7, 9, 8}; /* four of one series, three of another */
    static const char *const orders[] = {"0123456", "3625140", "2604315", "1503624"};
    for (int kind = 0; kind < UA_COUNT(times); kind++)
        for (int i = 0; i < UA_COUNT(orders); i++) {
            const char *table = text_of("country,%s,y\n", times[kind][0]);
            for (const char *at = orders[i]; *at; at++)
                table = text_of("%s%s,%s,%d\n", table, *at < '4' ? "NA" : "DE",
                                times[kind][1 + (*at - '0') % 4], values[*at - '0']);
            assert_ok(try_text(table, ""));
            require(strcmp(windows(), "0: 3 1 > 4; 0: 1 4 > 2; 1: 7 9 > 8; ") == 0 && !*warned,
                    "%s gives %s%s", table, windows(), warned);
        }
    assert_contains(opened.summary, "sorted by t");
}

static void doubtful_times_are_not_sorted(void **state)
{
    (void)state;
    static const char *const in_order[] = {
        "ds,y\n2020-10-25 02:20,3\n2020-10-25 02:50,1\n2020-10-25 02:10,4\n2020-10-25 02:40,2\n",
        "ds,y\n2020-01-01 22:00,3\n2020-01-01 23:00,1\n2020-01-01 00:00,4\n2020-01-02 01:00,2\n",
    };
    for (int i = 0; i < UA_COUNT(in_order); i++) {
        assert_ok(try_text(in_order[i], ""));
        assert_string_equal(windows(), "-1: 3 1 > 4; -1: 1 4 > 2; ");
    }
    assert_refused(try_text("ds,y\n2/2/2020,1\n1/1/2020,5\n4/3/2020,2\n3/3/2020,3\n3/4/2020,1\n"
                            "1/2/2020,4\n2/3/2020,4\n",
                            ""),
                   "is out of order");
    assert_refused(try_text("ds,y\n2020-01-01,1\n2002-01-02,5\n2020-01-03,2\n2020-01-04,3\n", ""),
                   "is out of order");
}

static void one_series_is_not_parted(void **state)
{
    (void)state;
    static const char *const tables[] = {
        "date,weather,y\n2020-01-01,sun,3\n2020-01-02,rain,1\n2020-01-03,sun,4\n2020-01-04,rain,"
        "2\n",
        "Tag,Uhr,y\n1.1.2020,0:00,3\n1.1.2020,12:00,1\n2.1.2020,0:00,4\n2.1.2020,12:00,2\n",
        "id,city,y\n1,Ulm,3\n2,Ulm,1\n3,Ulm,4\n4,Ulm,2\n",
    };
    for (int i = 0; i < UA_COUNT(tables); i++) {
        assert_ok(try_text(tables[i], ""));
        assert_string_equal(windows(), "-1: 3 1 > 4; -1: 1 4 > 2; ");
        assert_string_equal(warned, "");
    }
}

static void a_key_settles_the_doubtful_case(void **state)
{
    (void)state;
    const char *table = "t,k,y\n0,1,3\n0,2,7\n1,1,1\n1,2,9\n2,1,4\n2,2,8\n";
    assert_ok(try_text(table, ""));
    assert_contains(warned, "line 3 repeats an earlier time");
    assert_ok(try_text(table, "series_column=k"));
    assert_string_equal(windows(), "0: 3 1 > 4; 1: 7 9 > 8; ");
    assert_ok(try_text(table, "series_column=none"));
    assert_true(opened.rows == 4 && !*warned);
    assert_refused(try_text(table, "series_column=z"), "no column \"z\"");
    assert_refused(try_text("id,y\na,1\n,2\na,3\nb,1\nb,2\n,1\n", ""),
                   "line 3, id: the empty cell");
    assert_refused(try_text("id,ds,y\na,0,1\na,2,5\na,1,2\nb,0,1\nb,1,7\n", ""),
                   "line 4, ds: \"1\" is out of");
    assert_refused(try_text("id,y\na,1\na,5\nb,1\nb,7\n", ""), "its longest series has 2 rows");
}

/* The model sees the same numbers wherever the data lie. */
static void values_are_scaled_before_they_are_rounded(void **state)
{
    (void)state;
    static const double bases[] = {0, 1e8, -1e14};
    for (int i = 0; i < UA_COUNT(bases); i++) {
        const double b = bases[i];
        assert_ok(try_text(text_of("y\n%.1f\n%.1f\n%.1f\n%.1f\n", b + 1, b - 1, b + 1, b - 1), ""));
        ua_scalings scalings = {0};
        assert_ok(ua_pairs_measure(&opened, UA_SCALING_AUTO, &scalings, &error));
        assert_true(scalings.x.origin[0] == b && scalings.x.scale[0] == 1);
        float x, c[2];
        ua_pairs_draw(&opened, &scalings, 0, 0, 1, &x, c);
        assert_true(fabsf(x) == 1 && c[0] == x && c[1] == -x);
        ua_arena_release(&scalings.arena);
    }
}

static void series_of_unlike_levels_are_scaled_by_their_past(void **state)
{
    (void)state;
    assert_ok(try_text("id,y\na,1\na,3\na,4\nb,1000000100\nb,1000000300\nb,1000000400\n", ""));
    ua_scalings scalings = {0};
    assert_ok(ua_pairs_measure(&opened, UA_SCALING_AUTO, &scalings, &error));
    for (int row = 0; row < 2; row++) {
        float x, c[2];
        ua_pairs_read(&opened, &scalings, row, NULL, (ua_pair){&x, c, NULL});
        assert_true(c[0] == -1 && c[1] == 1 && x == 2);
    }
    ua_arena_release(&scalings.arena);
    assert_ok(try_text("id,y\na,1\na,3\na,4\nb,2\nb,5\nb,3\n", ""));
    assert_int_equal(opened.rule, UA_SCALING_AUTO);
}

/* 40 values from `low` to `high`, and `count` of `odd`. */
static bool seems_a_code(double low, double high, double odd, int count)
{
    ua_extremes extremes = {0};
    for (int i = 0; i < 40 + count; i++)
        ua_extremes_add(&extremes, i < count ? odd : low + (high - low) * (i - count) / 39);
    return ua_warn_of_code(&extremes, "file", "it", listen());
}

static void codes_stand_apart_from_the_values(void **state)
{
    (void)state;
    static const double codes[] = {-999, -9999, 9999, -99.9, 1e20, 9.96921e36, -32768};
    for (int i = 0; i < UA_COUNT(codes); i++)
        assert_true(seems_a_code(-5, 15, codes[i], 1));
    assert_true(seems_a_code(0, 5000, -999, 2));
    assert_true(seems_a_code(1000, 1030, 0, 4));
    assert_true(seems_a_code(0, 1, -777, 3));
    assert_false(seems_a_code(0, 1, -777, 1));       /* an outlier */
    assert_false(seems_a_code(0, 990, 999, 5));      /* a price */
    assert_false(seems_a_code(500, 2000, 0, 6));     /* closed on Sundays */
    assert_false(seems_a_code(0, 0, 1, 4));          /* a holiday */
    assert_false(seems_a_code(1e20, 2e20, 3e20, 1)); /* just large */
    assert_ok(try_text("a\n1.5\n-999\n2.5\n1\n", ""));
    assert_contains(warned, "the column a has -999 in 1 of 4 values");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(no_window_crosses_series),
        cmocka_unit_test(rows_in_any_order_are_sorted),
        cmocka_unit_test(doubtful_times_are_not_sorted),
        cmocka_unit_test(one_series_is_not_parted),
        cmocka_unit_test(a_key_settles_the_doubtful_case),
        cmocka_unit_test(values_are_scaled_before_they_are_rounded),
        cmocka_unit_test(series_of_unlike_levels_are_scaled_by_their_past),
        cmocka_unit_test(codes_stand_apart_from_the_values),
    };
    const int failures = cmocka_run_group_tests(tests, NULL, NULL);
    ua_pairs_release(&opened);
    return failures;
}
