/* Tiny models, and the HDF5 files that go into and come out of them. */
#ifndef UA_TESTS_SUPPORT_MODELS_H
#define UA_TESTS_SUPPORT_MODELS_H

#include "autodiff/runtime/engine.h"
#include "io/hdf5/hdf5.h"
#include "nn/model.h"
#include "tests/support/testing.h"

/* One rank and one thread, in f32 with our own products. The device lasts. */
ua_context plain_context(void);

/* From "KEY=VALUE KEY=VALUE ...", with this prefix before each key. The caller releases them. */
ua_settings settings_of(const char *prefix, const char *assignments);
/* Sets members of a struct of options from such a text. */
void assign_options(const ua_option *fields, void *options, const char *assignments);

/* Keys of the `model` section. Later ones win, so more may be appended. */
#define TINY_DIT "network=dit shape=2,4,4 classes=3 width=16 depth=1 heads=2 patch=2 "
#define TINY_ADM "network=adm shape=3,4,4 classes=3 width=32 depth=1 multipliers=1,1 heads=2 "
#define TINY_MLP "network=mlp shape=2 classes=3 width=16 depth=2 frequencies=2 "
ua_model *model_of(const char *keys);

/* A new model's values plus noise, so that no layer is zero. Its context is the model. */
ua_param_reader read_disturbed;
/* The path of a model with those values. */
const char *scratch_model(const char *name, const char *keys);

typedef struct {
    const char *name;
    ua_shape shape;
    const void *values;
    ua_dtype type; /* zeroed, f32 */
} named_array;
const char *write_arrays(const char *name, const named_array *arrays);
#define scratch_h5(name, ...) write_arrays(name, (named_array[]){__VA_ARGS__, {0}})
/* x, t, y and v for five points of this shape, with labels below 3. */
const char *scratch_points(const char *name, ua_shape sample);

/* Holds J v + dt du/dt against central differences of u, for a model with these keys. `program` is
 * a uaflow, and `flags` say where it computes. The step balances rounding and truncation. */
void check_time_derivative(const char *program, const char *flags, const char *keys, float step);

/* An array of any type, as f32. */
typedef struct {
    ua_shape shape;
    int64_t count;
    float *values;
} stored_array;
stored_array read_array(const char *path, const char *name);
bool has_array(const char *path, const char *name);
const char *read_attribute(const char *path, const char *group, const char *key);

/* The arrays must have one shape, and a relative L2 error within the tolerance. */
#define assert_arrays_close(path, name, other_path, other_name, tolerance)                         \
    check_arrays(path, name, other_path, other_name, tolerance, __FILE__, __LINE__)
void check_arrays(const char *path, const char *name, const char *other_path,
                  const char *other_name, double tolerance, const char *file, int line);

/* A tensor of a safetensors file. */
stored_array read_tensor(const char *path, const char *name);
/* Those whose names start with `prefix`, end to end. */
stored_array read_tensors(const char *path, const char *prefix);
/* One key of a run's metrics.jsonl, whose steps must be 1, 2, ... */
stored_array read_metric(const char *run, const char *key);

#endif
