/* Wrong shapes and missing derivatives are reported with the layer's name, before any arithmetic.
 */
#include "tests/autodiff/rig.h"

#define REAL(...) ua_feed(g, (ua_slot){0}, UA_F32, UA_SHAPE(__VA_ARGS__))
#define INTEGERS(...) ua_feed(g, (ua_slot){0}, UA_I32, UA_SHAPE(__VA_ARGS__))
#define PARAMETER(...) ua_parameter(g, "weight", UA_SHAPE(__VA_ARGS__), (ua_init){0})

static ua_params params;
static ua_graph *g;

static void start_graph(void)
{
    params = (ua_params){0};
    g = ua_graph_create(&params);
    require(g, "out of memory");
    ua_enter(g, "blocks.%d", 3);
    ua_enter(g, "layer");
}

static void end_graph(const void *result, const char *words, int line)
{
    ua_error error;
    ua_status status = ua_graph_status(g, &error);
    ua_graph_destroy(g);
    ua_arena_release(&params.arena);
    check_refused(status, &error, words, __FILE__, line);
    check_refused(status, &error, "blocks.3.layer: ", __FILE__, line);
    if (result)
        fail_at(__FILE__, line, "a builder that failed returned a tensor");
}

/* Evaluates `tensor` on a fresh graph. */
#define assert_graph_error(tensor, words) (start_graph(), end_graph(tensor, words, __LINE__))

static void products(void **state)
{
    (void)state;
    assert_graph_error(ua_linear(g, REAL(2, 5), PARAMETER(3, 4), NULL),
                       "linear of [2, 5] [3, 4]: expected as many features");
    assert_graph_error(ua_linear(g, REAL(2, 4), PARAMETER(3, 4), REAL(4)),
                       "a bias for each output");
    assert_graph_error(ua_linear(g, REAL(2, 4), NULL, NULL), "expected an input 1");
    assert_graph_error(ua_linear(g, INTEGERS(2, 4), PARAMETER(3, 4), NULL),
                       "real numbers as input 0");

    const ua_conv_options same = {1, 1, 1, 1, 1}, valid = {.stride = 1};
    assert_graph_error(ua_conv(g, REAL(1, 4, 4, 2), PARAMETER(5, 3, 3, 3), NULL, same),
                       "[out, in,");
    assert_graph_error(ua_conv(g, REAL(4, 4, 3), PARAMETER(5, 3, 3, 3), NULL, same),
                       "[B, H, W, in]");
    assert_graph_error(ua_conv(g, REAL(1, 4, 4, 3), REAL(5, 3, 3, 3), NULL, same), "a parameter");
    assert_graph_error(ua_conv(g, REAL(1, 2, 4, 3), PARAMETER(5, 3, 3, 3), NULL, valid),
                       "that fits");
    assert_graph_error(ua_conv(g, REAL(1, 4, 4, 3), PARAMETER(5, 3, 1, 1), NULL, same), "padding");
    assert_graph_error(
        ua_conv(g, REAL(1, 4, 4, 3), PARAMETER(5, 3, 1, 1), NULL, (ua_conv_options){0}), "stride");
    assert_graph_error(ua_conv(g, REAL(1, 4, 4, 3), PARAMETER(5, 3, 3, 3), REAL(3), same),
                       "a bias");

    assert_graph_error(ua_attention(g, REAL(2, 5, 30), 4), "that 4 heads divide");
    assert_graph_error(ua_attention(g, REAL(2, 5, 30), 0), "that 0 heads divide");
    assert_graph_error(ua_attention(g, REAL(5, 30), 2), "[B, tokens, 3 x width]");
}

static ua_tensor group_norm(int64_t groups, ua_tensor gamma, ua_tensor scale)
{
    return ua_group_norm(g, REAL(4, 5, 6), gamma, gamma, scale, scale,
                         (ua_group_norm_options){.groups = groups});
}

static void norms_and_pointwise_ops(void **state)
{
    (void)state;
    assert_graph_error(ua_layer_norm(g, REAL(4, 6), REAL(3, 6), REAL(3, 6), 1),
                       "G dividing the rows");
    assert_graph_error(ua_layer_norm(g, REAL(4, 6), REAL(2, 6), NULL, 1), "a scale and a shift");
    assert_graph_error(group_norm(4, REAL(6), NULL), "that 4 groups divide");
    assert_graph_error(group_norm(0, REAL(6), NULL), "that 0 groups divide");
    assert_graph_error(group_norm(2, REAL(5), NULL), "a gamma and a beta");
    assert_graph_error(group_norm(2, REAL(6), REAL(2, 6)), "[B, C] or [1, C]");
    assert_graph_error(ua_add(g, REAL(2, 3, 4), REAL(2, 4)), "[2, 3, 4] [2, 4]: expected equal");
    assert_graph_error(ua_add(g, REAL(3, 4), REAL(4, 3)), "equal trailing axes");
    assert_graph_error(ua_add(g, REAL(3, 4), REAL(1)), "equal trailing axes");
    assert_graph_error(ua_add(g, REAL(3, 4), NULL), "two operands");
    assert_graph_error(ua_gate(g, REAL(3, 4), REAL(2, 4)), "a gate [G, cols]");
    assert_graph_error(ua_gate(g, REAL(3, 4), NULL), "two operands");
    assert_graph_error(ua_dropout(g, REAL(3, 4), INTEGERS(2), 0, 0.5F), "a key");
    assert_graph_error(ua_dropout(g, REAL(3, 4), INTEGERS(6), 0, 1), "a rate from 0");
}

static ua_tensor first_piece(ua_tensor x, int axis, int count)
{
    ua_tensor pieces[UA_MAX_PIECES + 1];
    ua_split(g, x, axis, count, pieces);
    return pieces[0];
}

static void rearrangements(void **state)
{
    (void)state;
    const ua_shape six = UA_SHAPE(2, 3);
    assert_graph_error(ua_downsample(g, REAL(1, 3, 4, 2)), "an even height");
    assert_graph_error(ua_upsample(g, REAL(3, 4, 2)), "an image");
    assert_graph_error(ua_sinusoids(g, REAL(3), (ua_sinusoid_options){0}), "positive frequencies");
    assert_graph_error(ua_embed(g, PARAMETER(4, 5), REAL(3)), "integer labels");
    assert_graph_error(ua_permute(g, REAL(6), six, (int[]){1, 1}, six), "each axis once");
    assert_graph_error(ua_permute(g, REAL(7), six, (int[]){1, 0}, six),
                       "as many elements as [2, 3]");
    assert_graph_error(ua_reshape(g, REAL(7), six), "as many elements");
    assert_graph_error(ua_repeat_rows(g, REAL(4, 3), six), "dividing the rows of [2, 3]");
    assert_graph_error(ua_concat(g, (ua_tensor[]){REAL(2, 3), REAL(3, 3)}, 2, 1),
                       "only along axis 1");
    assert_graph_error(ua_concat(g, (ua_tensor[]){REAL(2, 3), NULL}, 2, 1), "piece 1 is missing");
    assert_graph_error(first_piece(REAL(2, 7), -1, 2), "that 2 pieces divide");
    assert_graph_error(first_piece(REAL(2, 9), 2, 3), "3 pieces along axis 2 of [2, 9]");
    assert_graph_error(first_piece(REAL(2, 9), 1, 9), "cannot have 9 pieces");
}

static void ops_of_the_method(void **state)
{
    (void)state;
    assert_graph_error(ua_sum(g, REAL(2, 3), NULL, 2, UA_SHAPE(4)), "[outer, count, inner]");
    assert_graph_error(ua_stop_gradient(g, INTEGERS(2)), "a real tensor");
    assert_graph_error(ua_guide(g, REAL(3, 2), NULL, (ua_guide_options){.branches = 2}).u,
                       "branches");
    assert_graph_error(ua_guide(g, REAL(4, 2), NULL, (ua_guide_options){2, .adaptive = true}).u,
                       "log sigma");
}

static ua_tensor undeclared(void)
{
    params.closed = true;
    return PARAMETER(2);
}

static void tensors_and_parameters(void **state)
{
    (void)state;
    assert_graph_error(REAL(2, 0), "[2, 0] is empty or too large");
    assert_graph_error(REAL(1 << 30, 1 << 30), "empty or too large");
    assert_graph_error((PARAMETER(2, 3), PARAMETER(3, 2)),
                       "weight is [2, 3], but is used as [3, 2]");
    assert_graph_error(undeclared(), "no parameter blocks.3.layer.weight");
}

/* The transforms are called from outside the layer, as a trainer or a sampler would. */
static ua_tensor gradient(ua_tensor y, ua_tensor x)
{
    g->scope = "";
    ua_tensor result;
    ua_vjp(g, (ua_vjp_request){1, &y, &y, 1, &x, UA_RECOMPUTE_NOTHING}, &result);
    return result;
}

static ua_tensor tangent(ua_tensor y, ua_tensor x)
{
    g->scope = "";
    return ua_jvp(g, y, x, ua_feed(g, (ua_slot){0}, UA_F32, ua_shape_batched(1, x->shape)));
}

static ua_tensor second_derivative(ua_tensor (*outer)(ua_tensor, ua_tensor), bool product)
{
    ua_tensor x = REAL(2, 3);
    ua_tensor y =
        product ? ua_linear(g, x, PARAMETER(3, 3), NULL) : ua_activation_of(g, x, UA_ACT_SILU);
    return outer(gradient(y, x), x);
}

static void missing_derivatives(void **state)
{
    (void)state;
    ua_tensor x;
    const ua_guide_options plain = {.branches = 1};
#define WITH_X(tensor) (x = REAL(2, 3), tensor)
    assert_graph_error(WITH_X(gradient(ua_guide(g, x, x, plain).sigma, x)),
                       "guide has no VJP for its");
    assert_graph_error(WITH_X(tangent(ua_guide(g, x, x, plain).sigma, x)),
                       "no JVP for its output 1");
    assert_graph_error(
        (x = PARAMETER(2, 3, 1),
         tangent(ua_conv(g, REAL(1, 4, 3), x, REAL(2), (ua_conv_options){.stride = 1}), x)),
        "conv has no JVP for its operand of shape [2, 3, 1]");
    assert_graph_error(second_derivative(gradient, true), "second derivatives are not supported");
    assert_graph_error(second_derivative(gradient, false), "second derivatives are not supported");
    assert_graph_error(second_derivative(tangent, false), "pointwise has no JVP");
}

static ua_tensor with_cotangent(ua_tensor w)
{
    ua_tensor x = REAL(2, 3), y = ua_affine(g, x, 2, 0), result;
    ua_vjp(g, (ua_vjp_request){1, &y, &w, 1, &x, UA_RECOMPUTE_NOTHING}, &result);
    return result;
}

/* A derivative of a JVP's result, by its input or by its direction. */
static ua_tensor through_a_jvp(ua_tensor (*outer)(ua_tensor, ua_tensor), bool by_direction)
{
    ua_tensor x = REAL(2, 3), v = REAL(1, 2, 3);
    return outer(ua_jvp(g, ua_activation_of(g, x, UA_ACT_SILU), x, v), by_direction ? v : x);
}

static void wrong_requests(void **state)
{
    (void)state;
    ua_tensor x;
    assert_graph_error(with_cotangent(REAL(3, 2)), "a cotangent of shape [2, 3], got [3, 2]");
    assert_graph_error(WITH_X(ua_jvp(g, x, x, REAL(2, 3))), "directions [S, ...]");
    assert_graph_error(WITH_X(ua_jvp(g, x, x, NULL)), "directions");
    assert_graph_error(
        WITH_X(ua_jvp_of(g, (ua_jvp_request){x, 2, (ua_tensor[]){x, x},
                                             (ua_tensor[]){REAL(1, 2, 3), REAL(2, 2, 3)}})),
        "of input 1's shape");
    for (int way = 0; way < 4; way++)
        assert_graph_error(through_a_jvp(way & 1 ? tangent : gradient, way & 2),
                           "second derivatives");
}

/* A network has no error checks, so every builder must take the NULLs that follow a error. */
static ua_tensor carry_on(void)
{
    ua_tensor x = ua_attention(g, REAL(2, 5, 30), 4);
    g->scope = "later";
    x = ua_conv(g, ua_linear(g, x, PARAMETER(2, 2), x), x, x, (ua_conv_options){0});
    x = ua_layer_norm(g, ua_attention(g, x, 1), x, x, 1);
    x = ua_group_norm(g, x, x, x, x, x, (ua_group_norm_options){0});
    x = ua_gate(g, ua_add(g, ua_affine(g, ua_activation_of(g, x, UA_ACT_SILU), 1, 0), x), x);
    x = ua_upsample(g, ua_downsample(g, ua_dropout(g, x, x, 0, 0.5F)));
    x = ua_embed(g, ua_sinusoids(g, x, (ua_sinusoid_options){0}), x);
    x = ua_repeat_rows(g, ua_reshape(g, x, UA_SHAPE(2)), UA_SHAPE(2, 2));
    x = first_piece(ua_concat(g, &x, 1, -1), -1, 2);
    x = ua_guide(g, ua_exp_of(g, ua_stop_gradient(g, ua_scale_rows(g, x, x))), x,
                 (ua_guide_options){0})
            .u;
    ua_output(g, x, (ua_slot){0});
    ua_output_added(g, x, (ua_slot){0});
    return ua_jvp(g, gradient(x, x), x, x);
}

static void the_first_error_is_kept(void **state)
{
    (void)state;
    assert_graph_error(carry_on(), "that 4 heads divide");
}

static void compiling_reports_the_error(void **state)
{
    (void)state;
    ua_error error;
    ua_device *device;
    ua_engine *engine;
    const ua_program *program;
    params = (ua_params){0};
    assert_ok(ua_device_create(&(ua_device_options){.kind = UA_DEVICE_CPU}, &device, &error));
    assert_ok(ua_engine_create((ua_compute){device, UA_BF16}, &params, true, &engine, &error));
    assert_ok(ua_engine_graph(engine, &g, &error));
    ua_enter(g, "stem");
    carry_on();
    assert_refused(ua_engine_compile(engine, g, &program, &error), "stem: attention of [2, 5, 30]");
    ua_engine_destroy(engine);
    ua_device_destroy(device);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(products),
        cmocka_unit_test(norms_and_pointwise_ops),
        cmocka_unit_test(rearrangements),
        cmocka_unit_test(ops_of_the_method),
        cmocka_unit_test(tensors_and_parameters),
        cmocka_unit_test(missing_derivatives),
        cmocka_unit_test(wrong_requests),
        cmocka_unit_test(the_first_error_is_kept),
        cmocka_unit_test(compiling_reports_the_error),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
