#include "eval/metrics/exchange.h"

#include <math.h>

#include "core/text.h"
#include "io/npy.h"
#include "plot/colours.h"

#define FORMAT_NAME "uaflow_format"
#define FEATURES_NAME "uaflow_features"
#define RESIZING ", resizing: "

typedef struct {
    char text[256];
} description;

static description describe(const ua_space *space)
{
    description d = {""};
    if (strcmp(space->network, UA_UNNAMED) != 0)
        snprintf(d.text, sizeof d.text, "%s" RESIZING "%s", space->network, space->resizing);
    return d;
}

/* Empty for a file that does not name its features. */
static ua_status read_description(const ua_source *s, description *d, ua_error *error)
{
    *d = (description){""};
    if (!ua_arrays_has(s->file, FORMAT_NAME))
        return UA_OK;
    ua_array_info format, text;
    int32_t version = 0;
    UA_TRY(ua_arrays_describe(s->file, FORMAT_NAME, &format, error));
    if (ua_shape_equal(format.shape, UA_SHAPE(1)))
        UA_TRY(ua_arrays_read(s->file, FORMAT_NAME, 0, 1, UA_AS_I32, &version, error));
    if (version < 1 || version > UA_STATISTICS_FORMAT)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: its statistics have format %d; version %s reads up to format %d",
                       s->path, version, UA_VERSION, UA_STATISTICS_FORMAT);
    UA_TRY(ua_arrays_describe(s->file, FEATURES_NAME, &text, error));
    if (text.shape.rank != 1 || text.shape.dim[0] >= (int64_t)sizeof d->text)
        return ua_fail(error, UA_ERROR_INPUT, "%s: " FEATURES_NAME " is not a short text", s->path);
    UA_TRY(ua_arrays_read(s->file, FEATURES_NAME, 0, text.shape.dim[0], UA_AS_U8, d->text, error));
    for (char *at = d->text; *at; at++) /* it is printed */
        if (*at < ' ' || *at > '~')
            *at = '?';
    return UA_OK;
}

static ua_status read_size(const ua_source *s, int64_t *size, ua_error *error)
{
    ua_array_info mu, sigma;
    UA_TRY(ua_arrays_describe(s->file, "mu", &mu, error));
    UA_TRY(ua_arrays_describe(s->file, "sigma", &sigma, error));
    *size = mu.shape.dim[0];
    if (mu.shape.rank != 1 || *size < 1 || *size > UA_MAX_FEATURES ||
        !ua_shape_equal(sigma.shape, UA_SHAPE(*size, *size)))
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: expected mu [D] and sigma [D, D] for D up to %s, found %s and %s",
                       s->path, ua_count_text(UA_MAX_FEATURES).text, ua_shape_text(mu.shape).text,
                       ua_shape_text(sigma.shape).text);
    return UA_OK;
}

static void adopt(ua_space *space, int64_t size, const description *d)
{
    const char *resizing = strstr(d->text, RESIZING);
    if (space->size == 0)
        space->size = size;
    if (!resizing)
        return;
    snprintf(space->network, sizeof space->network, "%.*s", (int)(resizing - d->text), d->text);
    snprintf(space->resizing, sizeof space->resizing, "%.150s", resizing + strlen(RESIZING));
    space->is_inception = ua_starts_with(space->network, "Inception");
}

ua_status ua_statistics_read(const ua_source *s, ua_space *space, bool needed, ua_arena *arena,
                             ua_gaussian *statistics, ua_error *error)
{
    *statistics = (ua_gaussian){0};
    if (!s->file || !ua_arrays_has(s->file, "mu"))
        return needed ? ua_fail(error, UA_ERROR_INPUT, "%s has no statistics: no mu", s->path)
                      : UA_OK;
    int64_t size;
    description theirs;
    UA_TRY(read_description(s, &theirs, error));
    UA_TRY(read_size(s, &size, error));
    if (strcmp(space->network, UA_UNNAMED) == 0)
        adopt(space, size, &theirs);
    const description ours = describe(space);
    if (size != space->size || (*theirs.text && strcmp(theirs.text, ours.text) != 0))
        return needed ? ua_fail(error, UA_ERROR_INPUT,
                                "%s has statistics of %s features (%s), and these are %s (%s)",
                                s->path, ua_count_text(size).text,
                                *theirs.text ? theirs.text : "not named",
                                ua_count_text(space->size).text, ours.text)
                      : UA_OK;
    *statistics = ua_gaussian_new(arena, size);
    if (arena->failed)
        return ua_fail_memory(error, s->path);
    UA_TRY(ua_arrays_read(s->file, "mu", 0, size, UA_AS_F64, statistics->mean, error));
    return ua_arrays_read(s->file, "sigma", 0, size, UA_AS_F64, statistics->covariance, error);
}

static ua_status put_statistics(ua_npy *file, const ua_gaussian *g, description d, ua_error *error)
{
    const int32_t format = UA_STATISTICS_FORMAT;
    UA_TRY(ua_npy_put(file, "mu", UA_SHAPE(g->size), UA_AS_F64, g->mean, error));
    UA_TRY(ua_npy_put(file, "sigma", UA_SHAPE(g->size, g->size), UA_AS_F64, g->covariance, error));
    UA_TRY(ua_npy_put(file, FORMAT_NAME, UA_SHAPE(1), UA_AS_I32, &format, error));
    UA_TRY(ua_npy_put(file, FEATURES_NAME, UA_SHAPE((int64_t)strlen(d.text)), UA_AS_U8, d.text,
                      error));
    return ua_npy_commit(file, error);
}

ua_status ua_statistics_write(const ua_gaussian *statistics, const ua_space *space,
                              const char *path, ua_error *error)
{
    ua_npy *file = NULL;
    ua_status status = ua_npy_create(path, &file, error);
    if (status == UA_OK)
        status = put_statistics(file, statistics, describe(space), error);
    ua_npy_close(file);
    return status;
}

static ua_status put_batch(ua_npy *file, ua_source *images, const float *labels, ua_arena *arena,
                           ua_error *error)
{
    const int64_t *dim = images->shape.dim, pixels = dim[1] * dim[2];
    float *image = UA_NEW(arena, float, images->size);
    uint8_t *bytes = UA_NEW(arena, uint8_t, 3 * pixels);
    int32_t *classes = UA_NEW(arena, int32_t, images->count);
    if (arena->failed)
        return ua_fail_memory(error, "a batch of samples");
    UA_TRY(ua_npy_add(file, "arr_0", UA_SHAPE(images->count, dim[1], dim[2], 3), UA_AS_U8, error));
    for (int64_t row = 0; row < images->count; row++) {
        UA_TRY(ua_source_read(images, row, 1, image, error));
        for (int64_t c = 0; c < 3; c++)
            for (int64_t p = 0; p < pixels; p++)
                bytes[3 * p + c] = ua_byte_of(image[c % dim[0] * pixels + p]);
        UA_TRY(ua_npy_write(file, 1, bytes, error));
        classes[row] = labels && fabsf(labels[row]) < 2e9F ? (int32_t)labels[row] : -1;
    }
    if (labels)
        UA_TRY(ua_npy_put(file, "arr_1", UA_SHAPE(images->count), UA_AS_I32, classes, error));
    return ua_npy_commit(file, error);
}

ua_status ua_batch_write(ua_source *images, const float *labels, const char *path, ua_error *error)
{
    ua_arena arena = {0};
    ua_npy *file = NULL;
    ua_status status = ua_npy_create(path, &file, error);
    if (status == UA_OK)
        status = put_batch(file, images, labels, &arena, error);
    ua_npy_close(file);
    ua_arena_release(&arena);
    return status;
}
