/* What test programs share. They run from the project's root. */
#ifndef UA_TESTS_SUPPORT_TESTING_H
#define UA_TESTS_SUPPORT_TESTING_H

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "core/arena.h"
#include "core/error.h"

/* Ends the test as failed. Unlike cmocka's fail_msg, analysers know that it does not return. */
_Noreturn void fail_at(const char *file, int line, const char *format, ...) UA_PRINTF(3, 4);
#define require(condition, ...) ((condition) ? (void)0 : fail_at(__FILE__, __LINE__, __VA_ARGS__))

/* Ends the test as skipped. CI fails unless tests/expected-skips.sh expects this reason here. It
 * takes the place of cmocka's skip(), which gives none. */
_Noreturn void skip_because(const char *reason);
#undef skip

/* Both expect a ua_error called `error` in scope. */
#define assert_ok(call) require((call) == UA_OK, "%s failed: %s", #call, error.message)
#define assert_refused(call, words) check_refused(call, &error, words, __FILE__, __LINE__)
void check_refused(ua_status status, const ua_error *error, const char *words, const char *file,
                   int line);

/* Fails on a NaN too. */
#define assert_near(got, expected, tolerance)                                                      \
    check_near((double)(got), (double)(expected), tolerance, #got, __FILE__, __LINE__)
void check_near(double got, double expected, double tolerance, const char *what, const char *file,
                int line);

/* |got - expected| / |expected|, in the L2 norm. */
double relative_error(const float *got, const float *expected, int64_t count);
#define assert_close(got, expected, count, tolerance)                                              \
    check_near(relative_error(got, expected, count), 0, tolerance, "the relative error of " #got,  \
               __FILE__, __LINE__)

/* Memory and files that last until the program ends. */
void *scratch(int64_t count, size_t item_bytes);
float *random_floats(uint64_t seed, int64_t count, float spread); /* normal */
const char *text_of(const char *format, ...) UA_PRINTF(1, 2);
const char *scratch_path(const char *name);
const char *scratch_file(const char *name, const void *bytes, size_t size);
const char *scratch_text(const char *name, const char *text);

#endif
