/* Whether a new file holds all that a stored one does. It may hold more: formats grow. */
#ifndef UA_TESTS_FORMATS_SAME_H
#define UA_TESTS_FORMATS_SAME_H

#include <jansson.h>
#include <math.h>
#include <zip.h>

#include "core/text.h"
#include "io/arrays/arrays.h"
#include "tests/support/command.h"
#include "tests/support/models.h"

#define AGAIN "again/" /* the folder of the new files, which some of them name */

/* Relative. Another instruction set rounds each f32 sum otherwise, by about 1e-7 for each of a few
 * dozen layers and steps. A misread weight, key or random stream changes the first digits. */
#define TOLERANCE 1e-4
/* For metrics that are 0 but for rounding. */
#define FLOOR 1e-7

/* Versions, inputs' dates, speeds, counts of work, and advice. */
static inline bool may_differ(const char *key)
{
    return ua_ends_with(key, "version") || strstr(key, "_per_s") || strstr(key, "warning");
}

static inline void same_number(double got, double stored, const char *where)
{
    check_near(got, stored, TOLERANCE * fabs(stored) + FLOOR, where, __FILE__, __LINE__);
}

static inline void same_text(const char *got, const char *stored, const char *where)
{
    double a, b;
    got += ua_starts_with(got, AGAIN) ? strlen(AGAIN) : 0;
    if (ua_parse_real(got, &a) && ua_parse_real(stored, &b))
        same_number(a, b, where);
    else
        require(strcmp(got, stored) == 0, "%s is \"%s\", and was \"%s\"", where, got, stored);
}

static inline void same_settings(const ua_settings *got, const ua_settings *stored,
                                 const char *path)
{
    require(stored->count > 0, "%s has no settings", path);
    for (const ua_setting *was = stored->items; was < stored->items + stored->count; was++) {
        const ua_setting *now = ua_settings_find(got, was->key);
        if (!may_differ(was->key))
            same_text(now ? now->value : "absent", was->value, text_of("%s: %s", path, was->key));
    }
}

static inline void same_json(json_t *got, json_t *stored, const char *where)
{
    require(got && stored, "%s is absent", where);
    if (json_is_object(stored)) {
        for (void *at = json_object_iter(stored); at; at = json_object_iter_next(stored, at)) {
            const char *key = json_object_iter_key(at);
            if (!may_differ(key))
                same_json(json_object_get(got, key), json_object_iter_value(at),
                          text_of("%s: %s", where, key));
        }
    } else if (json_is_array(stored)) {
        require(json_array_size(got) == json_array_size(stored), "%s has another length", where);
        for (size_t i = 0; i < json_array_size(stored); i++)
            same_json(json_array_get(got, i), json_array_get(stored, i), where);
    } else if (json_is_number(stored) && json_is_number(got)) {
        same_number(json_number_value(got), json_number_value(stored), where);
    } else {
        require(json_equal(got, stored), "%s has changed", where);
    }
}

static inline void same_json_text(char *got, char *stored, const char *path)
{
    json_t *now = json_loads(got, 0, NULL), *was = json_loads(stored, 0, NULL);
    same_json(now, was, path);
    json_decref(now);
    json_decref(was);
}

static inline void same_cells(char *got, char *stored, const char *path)
{
    for (const char *was; (was = strsep(&stored, ","));)
        same_text(got ? strsep(&got, ",") : "absent", was, path);
}

static inline void same_lines(const char *got, const char *stored,
                              void (*same_line)(char *, char *, const char *))
{
    char *now = file_contents(got, NULL), *was = file_contents(stored, NULL);
    while (now && was && *was)
        same_line(strsep(&now, "\n"), strsep(&was, "\n"), stored);
    require(now && !*now, "%s has another number of lines", stored);
}

static inline void same_yaml(const char *got, const char *stored)
{
    ua_error error;
    ua_settings now = {0}, was = {0};
    assert_ok(ua_settings_read_yaml(&now, got, &error));
    assert_ok(ua_settings_read_yaml(&was, stored, &error));
    same_settings(&now, &was, stored);
    ua_settings_release(&now);
    ua_settings_release(&was);
}

static inline void same_values(stored_array got, stored_array stored, const char *where)
{
    require(ua_shape_equal(got.shape, stored.shape), "%s has another shape", where);
    if (memcmp(got.values, stored.values, (size_t)got.count * sizeof(float)) != 0)
        check_near(relative_error(got.values, stored.values, got.count), 0, TOLERANCE, where,
                   __FILE__, __LINE__);
}

static inline stored_array whole_array(const char *path, const char *name)
{
    ua_error error;
    ua_arrays *file;
    ua_array_info info;
    assert_ok(ua_arrays_open(path, &file, &error));
    assert_ok(ua_arrays_describe(file, name, &info, &error));
    const int64_t count = ua_shape_count(info.shape);
    float *values = scratch(count, sizeof *values);
    assert_ok(ua_arrays_read(file, name, 0, info.shape.dim[0], UA_AS_F32, values, &error));
    ua_arrays_close(file);
    return (stored_array){info.shape, count, values};
}

static inline void same_array(const char *got, const char *stored, const char *name)
{
    same_values(whole_array(got, name), whole_array(stored, name), text_of("%s: %s", stored, name));
}

static inline void same_npz(const char *got, const char *stored)
{
    zip_t *zip = zip_open(stored, ZIP_RDONLY, NULL);
    require(zip && zip_get_num_entries(zip, 0) > 0, "%s has no arrays", stored);
    for (zip_int64_t i = 0; i < zip_get_num_entries(zip, 0); i++) {
        const char *name = zip_get_name(zip, (zip_uint64_t)i, 0);
        same_array(got, stored, text_of("%.*s", (int)strcspn(name, "."), name));
    }
    zip_discard(zip);
}

static inline void same_hdf5(const char *got, const char *stored)
{
    ua_error error;
    ua_h5 *files[2];
    ua_settings attributes[2] = {{0}};
    for (int i = 0; i < 2; i++) {
        assert_ok(ua_h5_open(i ? stored : got, &files[i], &error));
        assert_ok(ua_h5_read_attributes(files[i], "/", &attributes[i], &error));
    }
    same_settings(&attributes[0], &attributes[1], stored);
    for (int i = 0; ua_h5_member(files[1], i); i++)
        same_array(got, stored, ua_h5_member(files[1], i));
    for (int i = 0; i < 2; i++) {
        ua_h5_close(files[i]);
        ua_settings_release(&attributes[i]);
    }
}

/* The tensors are compared end to end: one that training leaves near 0 has no relative error. */
static inline void same_tensors(const char *got, const char *stored)
{
    ua_error error;
    ua_safetensors *now, *was;
    assert_ok(ua_safetensors_open(got, &now, &error));
    assert_ok(ua_safetensors_open(stored, &was, &error));
    same_settings(ua_safetensors_metadata(now), ua_safetensors_metadata(was), stored);
    same_values(read_tensors(got, ""), read_tensors(stored, ""), stored);
    for (int i = 0; i < ua_safetensors_count(was); i++)
        assert_int_equal(ua_safetensors_find(now, ua_safetensors_tensor(was, i)->name), i);
    ua_safetensors_close(now);
    ua_safetensors_close(was);
}

/* Files, or folders of them. */
static inline void same_as_stored(const char *got, const char *stored)
{
    if (ua_is_folder(stored)) {
        char *names = (char *)folder_listing(stored);
        require(*names, "%s is empty", stored);
        for (const char *name; (name = strsep(&names, " "));)
            same_as_stored(text_of("%s/%s", got, name), text_of("%s/%s", stored, name));
    } else if (ua_ends_with(stored, ".json")) {
        same_json_text(file_contents(got, NULL), file_contents(stored, NULL), stored);
    } else if (ua_ends_with(stored, ".jsonl") || ua_ends_with(stored, ".csv")) {
        same_lines(got, stored, ua_ends_with(stored, ".csv") ? same_cells : same_json_text);
    } else {
        (ua_ends_with(stored, ".h5")     ? same_hdf5
         : ua_ends_with(stored, ".npz")  ? same_npz
         : ua_ends_with(stored, ".yaml") ? same_yaml
                                         : same_tensors)(got, stored);
    }
}

#endif
