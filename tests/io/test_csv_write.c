#include "io/csv/write.h"
#include "tests/support/command.h"

static void text_stays_text(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"plain", "plain"},   {"-1.5", "-1.5"},       {"=1+1", "\"'=1+1\""},
        {"+A1", "\"'+A1\""},  {"-2+3", "\"'-2+3\""},  {" \t\r\n@SUM(A1)", "\"' \t\r\n@SUM(A1)\""},
        {"a;=1", "\"a;=1\""}, {"a\n=1", "\"a\n=1\""}, {"a\",=1", "\"a\"\",=1\""},
    };
    for (int i = 0; i < UA_COUNT(cases); i++) {
        ua_error error;
        ua_csv_writer csv;
        const char *const header[] = {cases[i][0], "next", NULL};
        assert_ok(ua_csv_create(&csv, scratch_path(""), "text.csv", header, &error));
        assert_ok(ua_csv_commit(&csv, &error));
        assert_string_equal(file_contents(scratch_path("text.csv"), NULL),
                            text_of("%s,next\n", cases[i][1]));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(text_stays_text)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
