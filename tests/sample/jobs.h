/* Sampling jobs in this process, with options as "KEY=VALUE ...". */
#ifndef UA_TESTS_SAMPLE_JOBS_H
#define UA_TESTS_SAMPLE_JOBS_H

#include "sample/job/job.h"
#include "tests/support/command.h"
#include "tests/support/models.h"

/* From series [2, 4] to series [2, 3]. */
#define TINY_FORECASTER                                                                            \
    "network=resmlp shape=2,3 condition=2,4 null_condition=true skip=true width=16 depth=1 "       \
    "encoder_depth=1 encoder_width=8 "

static inline ua_status try_job(const char *path, const char *folder, const char *keys, FILE *log,
                                ua_error *result)
{
    ua_error error;
    ua_model *model;
    ua_method method;
    ua_context context = plain_context();
    ua_sample_request request = ua_sample_request_default();
    ua_settings settings = settings_of("", text_of("steps=5 var_every=2 %s", keys));
    const ua_section sections[] = {{"", ua_method_option_table, &method},
                                   {"", ua_sample_request_option_table, &request}};
    assert_ok(ua_model_open(path, &model, &error));
    assert_ok(ua_method_of(model, &method, &error));
    assert_ok(ua_sections_read(sections, 2, &settings, false, &error));
    context.log = log;
    const ua_status status =
        ua_sample(&context, model, &method, &request, scratch_path(folder), result);
    ua_settings_release(&settings);
    ua_model_destroy(model);
    return status;
}

/* The path of its samples.h5. */
static inline const char *job_of(const char *model, const char *keys)
{
    static int jobs;
    ua_error error;
    const char *folder = text_of("job%d", jobs++);
    assert_ok(try_job(model, folder, keys, NULL, &error));
    return scratch_path(text_of("%s/samples.h5", folder));
}

static inline const char *beside(const char *samples, const char *name)
{
    return text_of("%.*s%s", (int)(strlen(samples) - strlen("samples.h5")), samples, name);
}

static inline void expect_shape(const char *path, const char *name, const char *shape)
{
    assert_string_equal(ua_shape_text(read_array(path, name).shape).text, shape);
}

#endif
