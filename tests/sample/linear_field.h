/* A field whose velocity is linear in x, as a graph and in closed form:
 *
 *     u = (gain[y] + drift t) (A x) + shift[y],    log sigma = B x + level[y] + rise t.
 *
 * A is far from diagonal, and J = diag(gain[y] + drift t) A differs between a step's stages and
 * between the branches of guidance. */
#ifndef UA_TESTS_SAMPLE_LINEAR_FIELD_H
#define UA_TESTS_SAMPLE_LINEAR_FIELD_H

#include <math.h>

#include "flow/field.h"
#include "tests/support/testing.h"

enum { D = 25, CLASSES = 3 };
enum { A, B, GAIN, SHIFT, LEVEL, DRIFT, RISE, PARAMS };

typedef struct {
    ua_params params;
    float *values[PARAMS];
} linear_field;

typedef struct {
    double at[D];
} vector;

typedef struct {
    double at[D][D];
} matrix;

static inline linear_field linear_field_create(void)
{
    const struct {
        const char *name;
        int64_t rows, cols;
        float spread;
    } table[PARAMS] = {{"A", D, D, 0.15F},
                       {"B", D, D, 0.03F},
                       {"gain", CLASSES + 1, D, 0.2F},
                       {"shift", CLASSES + 1, D, 0.5F},
                       {"level", CLASSES + 1, D, 0.1F},
                       {"drift", D, 1, 0.4F},
                       {"rise", D, 1, 0.5F}};
    linear_field f = {0};
    for (int i = 0; i < PARAMS; i++) {
        const ua_shape shape = UA_SHAPE(table[i].rows, table[i].cols);
        assert_int_equal(ua_params_add(&f.params, (ua_param){table[i].name, .shape = shape}), i);
        f.values[i] = random_floats((uint64_t)i, ua_shape_count(shape), table[i].spread);
    }
    /* Label 0 is less certain than the null label, 1 far more, and 2 a little more: so lambda* is
     * 0, lies below its limit, and meets it. */
    const float offsets[CLASSES + 1] = {0.3F, -0.8F, -0.15F, 0};
    for (int i = 0; i < (CLASSES + 1) * D; i++) {
        f.values[GAIN][i] += 1;
        f.values[LEVEL][i] += offsets[i / D];
    }
    for (int i = 0; i < D; i++)
        f.values[A][i * D + i] += i % 3 == 0 ? 0.7F : -0.6F;
    return f;
}

static inline ua_status linear_field_read(void *context, int param, float *values, ua_error *error)
{
    const linear_field *f = context;
    (void)error;
    memcpy(values, f->values[param],
           (size_t)ua_shape_count(f->params.items[param].shape) * sizeof *values);
    return UA_OK;
}

static inline ua_velocity linear_field_build(ua_graph *g, const void *context, ua_field_inputs at)
{
    const ua_param *params = ((const linear_field *)context)->params.items;
    ua_tensor p[PARAMS], t = ua_reshape(g, at.t, UA_SHAPE(1, 1));
    for (int i = 0; i < PARAMS; i++)
        p[i] = ua_parameter(g, params[i].name, params[i].shape, params[i].init);
    ua_tensor gain = ua_add(g, ua_embed(g, p[GAIN], at.y), ua_linear(g, t, p[DRIFT], NULL));
    ua_tensor u =
        ua_add(g, ua_gate(g, ua_linear(g, at.x, p[A], NULL), gain), ua_embed(g, p[SHIFT], at.y));
    ua_tensor level = ua_add(g, ua_embed(g, p[LEVEL], at.y), ua_linear(g, t, p[RISE], NULL));
    return (ua_velocity){u, .log_sigma = ua_add(g, ua_linear(g, at.x, p[B], NULL), level)};
}

typedef struct {
    vector u, sigma;
    matrix jacobian;
} field_value;

static inline field_value linear_field_at(const linear_field *f, const vector *x, double t,
                                          int label)
{
    const int row = (label < 0 ? CLASSES : label) * D;
    field_value v;
    for (int i = 0; i < D; i++) {
        const double gain = (double)f->values[GAIN][row + i] + (double)f->values[DRIFT][i] * t;
        double log_sigma = (double)f->values[LEVEL][row + i] + (double)f->values[RISE][i] * t;
        v.u.at[i] = (double)f->values[SHIFT][row + i];
        for (int j = 0; j < D; j++) {
            v.jacobian.at[i][j] = gain * (double)f->values[A][i * D + j];
            v.u.at[i] += v.jacobian.at[i][j] * x->at[j];
            log_sigma += (double)f->values[B][i * D + j] * x->at[j];
        }
        v.sigma.at[i] = exp(log_sigma);
    }
    return v;
}

#endif
