/* Checkpoints in other projects' layouts, as safetensors files that are written here. */
#ifndef UA_TESTS_NN_CHECKPOINTS_H
#define UA_TESTS_NN_CHECKPOINTS_H

#include "core/text.h"
#include "nn/weights/import.h"
#include "tests/support/command.h"
#include "tests/support/models.h"

enum { MOST_TENSORS = 1024 };
enum { RAW = 1000, EMA = 2000 }; /* each set's first seed */

/* Tensor i holds random_floats(seeds[i]). */
typedef struct {
    ua_stored_tensor tensors[MOST_TENSORS];
    uint64_t seeds[MOST_TENSORS];
    int count;
    const char *metadata, *path; /* both optional */
} checkpoint;

static inline void add_tensor(checkpoint *c, const char *name, ua_shape shape, uint64_t seed)
{
    require(c->count < MOST_TENSORS, "too many tensors");
    c->seeds[c->count] = seed;
    c->tensors[c->count++] = (ua_stored_tensor){name, shape};
}

/* Under a prefix that ends in "shadow_params.", they are a list. */
static inline checkpoint *add_network(checkpoint *c, const char *prefix, const char *keys,
                                      uint64_t seed)
{
    ua_model *model = model_of(keys);
    for (int i = 0; i < ua_model_stored_count(model); i++) {
        const ua_stored_tensor tensor = ua_model_stored_form(model, i, model->spec.sigma).tensor;
        add_tensor(c,
                   ua_ends_with(prefix, "shadow_params.") ? text_of("%s%d", prefix, i)
                                                          : text_of("%s%s", prefix, tensor.name),
                   tensor.shape, seed + (uint64_t)i);
    }
    ua_model_destroy(model);
    return c;
}

static inline checkpoint *checkpoint_of(const char *prefix, const char *keys, uint64_t seed)
{
    return add_network(scratch(1, sizeof(checkpoint)), prefix, keys, seed);
}

static inline ua_stored_tensor *tensor_in(checkpoint *c, const char *name)
{
    for (int i = 0; i < c->count; i++)
        if (strcmp(c->tensors[i].name, name) == 0)
            return &c->tensors[i];
    fail_at(__FILE__, __LINE__, "there is no tensor %s", name);
}

/* Only the first elements differ from 0, so that large networks stay cheap. */
static inline ua_status fill(void *context, int index, float *values, ua_error *error)
{
    const checkpoint *c = context;
    const int64_t count = ua_shape_count(c->tensors[index].shape), drawn = ua_imin(count, 256);
    (void)error;
    memset(values, 0, (size_t)count * sizeof *values);
    memcpy(values, random_floats(c->seeds[index], drawn, 1), (size_t)drawn * sizeof *values);
    return UA_OK;
}

#define SOURCE scratch_path("upstream.safetensors")
#define TARGET scratch_path("imported.safetensors")
#define LOG scratch_path("import.log")

static inline const char *written(checkpoint *c, const char *path)
{
    ua_error error;
    ua_settings metadata = settings_of("", c->metadata ? c->metadata : "");
    assert_ok(ua_safetensors_write(path, &metadata, c->tensors, c->count, fill, c, &error));
    ua_settings_release(&metadata);
    return path;
}

/* After a ";" in `flags` come the keys of --set. The log has the warnings too. */
static inline ua_status import_path(const char *source, const char *flags, ua_error *result)
{
    const char *keys = flags + strcspn(flags, ";");
    FILE *log = fopen(LOG, "w");
    require(log, "cannot write the log");
    ua_import_options options = {.set = settings_of("", keys + (*keys == ';')), .warnings = log};
    assign_options(ua_import_option_table, &options, text_of("%.*s", (int)(keys - flags), flags));
    remove(TARGET);
    const ua_status status = ua_import(source, TARGET, &options, log, result);
    fclose(log);
    ua_settings_release(&options.set);
    assert_int_equal(ua_file_exists(TARGET), status == UA_OK);
    require(status == UA_OK || ua_starts_with(result->message, source), "%s", result->message);
    return status;
}

static inline ua_status import(checkpoint *c, const char *flags, ua_error *result)
{
    return import_path(written(c, c->path ? c->path : SOURCE), flags, result);
}

static inline const char *said(void)
{
    return file_contents(LOG, NULL);
}

/* The import must give the architecture of `keys`. */
static inline void expect_model(checkpoint *c, const char *flags, const char *keys)
{
    ua_error error;
    ua_model *got, *expected = model_of(keys);
    ua_settings wanted = {0};
    assert_ok(import(c, flags, &error));
    assert_ok(ua_model_open(TARGET, &got, &error));
    assert_ok(ua_spec_write(&expected->spec, &wanted, &error));
    for (const ua_setting *key = wanted.items; key < wanted.items + wanted.count; key++) {
        const ua_setting *found = ua_settings_find(ua_safetensors_metadata(got->file), key->key);
        require(found && strcmp(found->value, key->value) == 0, "%s: %s is %s, not %s", keys,
                key->key, found ? found->value : "missing", key->value);
    }
    ua_settings all = {0}; /* a key at its default may be left out of both */
    assert_ok(ua_spec_write(&got->spec, &all, &error));
    assert_int_equal(all.count, wanted.count);
    ua_settings_release(&all);
    ua_settings_release(&wanted);
    ua_model_destroy(got);
    ua_model_destroy(expected);
}

/* Every tensor of the result must be that of the set with this seed. */
static inline void expect_weights(const char *keys, uint64_t seed, const char *words)
{
    checkpoint *c = checkpoint_of("", keys, seed);
    for (int i = 0; i < c->count; i++) {
        const stored_array got = read_tensor(TARGET, c->tensors[i].name);
        float *expected = scratch(ua_shape_count(c->tensors[i].shape), sizeof *expected);
        fill(c, i, expected, NULL);
        assert_close(got.values, expected, got.count, 0);
    }
    assert_contains(said(), words);
}

#endif
