/* JVPs among other derivatives in one graph, and stop-gradients, against closed forms. */
#include <math.h>

#include "tests/autodiff/rig.h"

enum { SIZE = 19 };
enum { X, C, V, W }; /* the feeds */

typedef struct {
    ua_tensor x, c, v, w;
} inputs;

static inputs feed_all(rig *r)
{
    ua_tensor in[4];
    for (int i = 0; i < UA_COUNT(in); i++)
        in[i] = feed(r, (uint64_t)i, UA_SHAPE(SIZE));
    return (inputs){in[X], in[C], in[V], in[W]};
}

static ua_tensor one_direction(ua_graph *g, ua_tensor v)
{
    return ua_reshape(g, v, UA_SHAPE(1, SIZE));
}

static ua_tensor jvp(ua_graph *g, ua_tensor of, ua_tensor wrt, ua_tensor v)
{
    return ua_reshape(g, ua_jvp(g, of, wrt, one_direction(g, v)), UA_SHAPE(SIZE));
}

static ua_tensor vjp(ua_graph *g, ua_tensor of, ua_tensor wrt, ua_tensor w)
{
    ua_tensor gradient;
    ua_vjp(g, (ua_vjp_request){1, &of, &w, 1, &wrt, UA_RECOMPUTE_NOTHING}, &gradient);
    return gradient;
}

/* `closed_form` fills one element of each result, from that element of the feeds. */
static void check(rig_builder *build,
                  void (*closed_form)(double x, double c, double v, double w, double *y))
{
    const rig *r = run_once((rig_options){0}, build, NULL);
    for (int i = 0; i < SIZE; i++) {
        double y[MAX_PORTS];
        closed_form((double)r->feed[X].values[i], (double)r->feed[C].values[i],
                    (double)r->feed[V].values[i], (double)r->feed[W].values[i], y);
        for (int k = 0; k < r->results; k++)
            assert_near(r->result[k].values[i], y[k], 1e-5 * (1 + fabs(y[k])));
    }
}

/* y = x^2 + 3 c. Each sum has an addend with tangents in one JVP and none in the other. */
static void build_several(rig *r, const void *context)
{
    (void)context;
    ua_graph *g = r->g;
    const inputs in = feed_all(r);
    ua_tensor square = ua_multiply(g, in.x, in.x), y = ua_add(g, square, ua_affine(g, in.c, 3, 0));
    want(r, jvp(g, y, in.x, in.v));
    want(r, jvp(g, y, in.c, in.w));
    want(r, vjp(g, y, in.x, in.w));
    want(r, jvp(g, y, in.x, in.w));
    want(r, y);
}

static void several(double x, double c, double v, double w, double *y)
{
    memcpy(y, (double[]){2 * x * v, 3 * w, 2 * x * w, 2 * x * w, x * x + 3 * c}, 5 * sizeof *y);
}

static void a_graph_takes_several_jvps(void **state)
{
    (void)state;
    check(build_several, several);
}

/* y = h x for h = c x, with directions for x, for h, and for x once more. */
static void build_dependent(rig *r, const void *context)
{
    (void)context;
    ua_graph *g = r->g;
    const inputs in = feed_all(r);
    ua_tensor h = ua_multiply(g, in.c, in.x), v = one_direction(g, in.v),
              w = one_direction(g, in.w);
    want(r, ua_jvp_of(g, (ua_jvp_request){ua_multiply(g, h, in.x), 3, (ua_tensor[]){h, in.x, in.x},
                                          (ua_tensor[]){w, v, w}}));
}

static void dependent(double x, double c, double v, double w, double *y)
{
    y[0] = 2 * c * x * (v + w) + x * w;
}

static void directions_of_dependent_inputs_add_up(void **state)
{
    (void)state;
    check(build_dependent, dependent);
}

/* As MeanFlow trains: u = c x^2 is regressed on a constant target that holds its own JVP, which is
 * taken along u itself. */
static void build_regression(rig *r, const void *context)
{
    (void)context;
    ua_graph *g = r->g;
    const inputs in = feed_all(r);
    ua_tensor u = ua_multiply(g, in.c, ua_multiply(g, in.x, in.x));
    ua_tensor error = ua_subtract(g, u, ua_stop_gradient(g, jvp(g, u, in.x, u)));
    want(r, vjp(g, ua_multiply(g, error, error), in.c, in.w));
}

static void regression(double x, double c, double v, double w, double *y)
{
    (void)v;
    const double u = c * x * x;
    y[0] = w * 2 * (u - 2 * c * x * u) * x * x;
}

static void a_vjp_passes_by_a_stopped_jvp_along_the_result(void **state)
{
    (void)state;
    check(build_regression, regression);
}

/* y = stopgrad(h) + 2 h for h = x^2: the stopped addend must not show h's tangents. */
static void build_stopped(rig *r, const void *context)
{
    (void)context;
    ua_graph *g = r->g;
    const inputs in = feed_all(r);
    ua_tensor h = ua_multiply(g, in.x, in.x), stopped = ua_stop_gradient(g, h);
    ua_tensor y = ua_add(g, stopped, ua_affine(g, h, 2, 0));
    want(r, y);
    want(r, vjp(g, y, in.x, in.w));
    want(r, jvp(g, y, in.x, in.v));
}

static void stopped(double x, double c, double v, double w, double *y)
{
    (void)c;
    memcpy(y, (double[]){3 * x * x, 4 * x * w, 4 * x * v}, 3 * sizeof *y);
}

static void a_stop_gradient_is_a_constant_to_both_modes(void **state)
{
    (void)state;
    check(build_stopped, stopped);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_graph_takes_several_jvps),
        cmocka_unit_test(directions_of_dependent_inputs_add_up),
        cmocka_unit_test(a_vjp_passes_by_a_stopped_jvp_along_the_result),
        cmocka_unit_test(a_stop_gradient_is_a_constant_to_both_modes),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
