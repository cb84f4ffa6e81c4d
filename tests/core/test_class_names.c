/* Class names as users' text: how they are kept, found and matched. */
#include <string.h>

#include "core/class_names.h"
#include "data/naming.h"
#include "tests/support/command.h"

static ua_arena arena;
static const char *warned;

static void note_warning(void *context, const char *message)
{
    (void)context;
    warned = text_of("%s", message);
}

static ua_class_names names_of(const char *lines)
{
    ua_error error;
    ua_class_names names;
    assert_ok(ua_class_names_parse(lines, &arena, &names, &error));
    return names;
}

static ua_status find(const char *lines, const char *typed, int64_t *label, ua_error *error)
{
    warned = "";
    return ua_class_names_find(names_of(lines), typed, (ua_warnings){note_warning, NULL}, label,
                               error);
}

static int64_t label_of(const char *lines, const char *typed)
{
    ua_error error;
    int64_t label;
    assert_ok(find(lines, typed, &label, &error));
    return label;
}

static void names_are_kept_as_printable_utf8(void **state)
{
    (void)state;
    const ua_class_names names = names_of("caf\xE9\r\n\n猫, \"a\"/..\n\x1B[2J\xC2\x9B\t\n");
    assert_int_equal(names.count, 4);
    assert_string_equal(ua_class_name(names, 0), "caf\\xE9");
    assert_null(ua_class_name(names, 1));
    assert_string_equal(ua_class_name(names, 2), "猫, \"a\"/..");
    assert_string_equal(ua_class_name(names, 3), "\\x1B[2J\\xC2\\x9B\\x09");
    assert_null(ua_class_name(names, 4));
    assert_null(ua_class_name(names, -1));
    assert_string_equal(names_of(names.text).text, names.text);
    assert_int_equal(label_of(names.text, "caf\xE9"), 0);
    assert_int_equal(label_of("one\ntwo\\x0Alines", "two\nlines"), 1);
}

static void a_name_is_found_in_any_case_unless_that_leaves_a_doubt(void **state)
{
    (void)state;
    ua_error error;
    int64_t label;
    const char *lines = "Cat\ncat\nAnkle boot\ncrane\ncrane\nname:cat";
    assert_int_equal(label_of(lines, "Cat"), 0);
    assert_int_equal(label_of(lines, "cat"), 1);
    assert_int_equal(label_of(lines, "ankle BOOT"), 2);
    assert_int_equal(label_of(lines, "name:cat"), 5);
    assert_refused(find(lines, "CAT", &label, &error), "class 0 is named \"Cat\", and class 1");
    assert_refused(find(lines, "crane", &label, &error), "give the number");
    assert_refused(find(lines, "dog", &label, &error), "the model has \"Cat\", \"cat\", \"Ankle");
    assert_refused(find("", "dog", &label, &error), "classes have no names");
}

static void a_number_stays_a_number_and_a_namesake_is_told_of(void **state)
{
    (void)state;
    const char *lines = "1\n10\n2\n07";
    assert_int_equal(label_of(lines, "1"), 1);
    assert_contains(warned, "that of \"10\", though class 0 is named \"1\"");
    assert_int_equal(label_of(lines, "10"), 10);
    assert_contains(warned, "give 1 or name:10");
    assert_int_equal(label_of(lines, "7"), 7);
    assert_contains(warned, "name:07");
    const char *const unclashing[][2] = {{"2", "2"}, {"0", "0"}, {"-1", "-1"}, {"name:10", "1"}};
    for (int i = 0; i < UA_COUNT(unclashing); i++) {
        assert_string_equal(text_of("%d", (int)label_of(lines, unclashing[i][0])),
                            unclashing[i][1]);
        assert_string_equal(warned, "");
    }
}

static void many_classes_are_matched_and_only_the_near_ones_listed(void **state)
{
    (void)state;
    enum { CLASSES = 21000, LINE = 13 };
    ua_error error;
    char *rising = scratch(CLASSES + 1, LINE), *falling = scratch(CLASSES + 1, LINE);
    for (int64_t i = 0; i < CLASSES; i++) {
        snprintf(rising + i * LINE, LINE + 1, "synset %05d\n", (int)i);
        snprintf(falling + i * LINE, LINE + 1, "synset %05d\n", (int)(CLASSES - i));
    }
    ua_class_match match;
    assert_ok(ua_class_names_match(names_of(falling), names_of(rising), &arena, &match, &error));
    assert_int_equal(match.missing, 0);
    assert_int_equal(match.moved, 1);
    for (int i = 1; i < CLASSES; i++)
        assert_int_equal(match.labels[i], CLASSES - i);
    int64_t label;
    assert_refused(find(rising, "snyset 20999", &label, &error), "nearest are \"synset 20999\"");
    assert_refused(find(rising, "zebra", &label, &error), "and 20,988 more");

    const ua_class_names twins = names_of("crane\nduck\ncrane");
    assert_ok(ua_class_names_match(twins, twins, &arena, &match, &error));
    assert_true(match.moved < 0 && match.missing < 0);
}

static void names_are_given_as_a_list_or_a_file(void **state)
{
    (void)state;
    const char *const cases[][2] = {
        {"[T-shirt/top, Ankle boot]", "T-shirt/top\nAnkle boot"},
        {"cat ,dog", "cat\ndog"},
        {scratch_text("a,b.txt", "\xEF\xBB\xBFtench, Tinca tinca\r\nkite\r\n\r\n"),
         "tench, Tinca tinca\nkite"}};
    ua_error error;
    ua_class_names names;
    for (int i = 0; i < UA_COUNT(cases); i++) {
        assert_ok(ua_class_names_given(cases[i][0], &arena, &names, &error));
        assert_string_equal(names.text, cases[i][1]);
    }
    assert_refused(ua_class_names_given("absent.txt", &arena, &names, &error), "absent.txt");
    assert_refused(
        ua_class_names_given(scratch_file("wide.txt", "a\0\n\0", 4), &arena, &names, &error),
        "expected UTF-8");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(names_are_kept_as_printable_utf8),
        cmocka_unit_test(a_name_is_found_in_any_case_unless_that_leaves_a_doubt),
        cmocka_unit_test(a_number_stays_a_number_and_a_namesake_is_told_of),
        cmocka_unit_test(many_classes_are_matched_and_only_the_near_ones_listed),
        cmocka_unit_test(names_are_given_as_a_list_or_a_file),
    };
    const int failed = cmocka_run_group_tests(tests, NULL, NULL);
    ua_arena_release(&arena);
    return failed;
}
