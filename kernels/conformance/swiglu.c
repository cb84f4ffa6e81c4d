#include "kernels/conformance/epilogue.h"

static void check_swiglu(ua_case *c)
{
    const bool grad = c->group == &ua_swiglu_grad_group;
    const int64_t rows = ua_case_int(c, "rows", 1), cols = ua_case_int(c, "cols", 1);
    const int tangents = (int)ua_case_int(c, "tangents", 0);
    const int64_t count = (1 + tangents) * rows * cols;
    ua_buffer *x = ua_case_buffer(c, "x", 2 * count, UA_IN | UA_ARRAY);
    ua_buffer *y = ua_case_buffer(c, "y", count, (grad ? UA_IN : UA_OUT) | UA_ARRAY);
    ua_buffer *dx = ua_case_buffer(c, "dx", 2 * count, UA_OUT | UA_ARRAY | present_if(grad));
    ua_buffer *sums = ua_case_buffer(c, "sums", 2 * cols, side_output(c, "sums"));

    for (int64_t i = 0; i < count; i++) {
        const int64_t a_at = i + i / cols * cols, primal_at = a_at % (2 * rows * cols);
        const ua_bounded a = at(x, primal_at), b = at(x, primal_at + cols);
        const ua_bounded by_a = multiply(ua_reference_slope(UA_ACT_SILU, a), b);
        const ua_bounded by_b = ua_reference_activation(UA_ACT_SILU, a);
        if (grad) {
            expect(dx, a_at, multiply(at(y, i), by_a));
            expect(dx, a_at + cols, multiply(at(y, i), by_b));
        } else if (a_at == primal_at) {
            expect(y, i, multiply(by_b, b));
        } else {
            expect(y, i, add(multiply(at(x, a_at), by_a), multiply(at(x, a_at + cols), by_b)));
        }
    }
    expect_column_sums(sums, dx);
    ua_case_run(c, &(ua_swiglu_args){rows, cols, tangents, as_array(x), as_array(y), as_array(dx),
                                     sums->data});
}

static const char *const cases[] = {
    "rows=3 cols=1|7|16|33|136 f32|bf16 tangents=0|2",
    "rows=5 cols=24|29 x=f32|bf16 y=f32|bf16 tangents=1 x.std=3|30",
    "rows=2 cols=2730|3413 bf16 tangents=1",
    "rows=3 cols=20 x.nan=5|65|125 tangents=1",
    "rows=2 cols=16 f32|bf16 each_misaligned",
    "rows=1035 cols=67|72 tangents=1 thorough",
    NULL,
};

static const char *const grad_cases[] = {
    "rows=3 cols=1|7|16|33|136 f32|bf16 |sums",
    "rows=5 cols=24|29 x=bf16 y=f32|bf16 dx=f32|bf16 x.std=3|30",
    "rows=2 cols=2730|3413 bf16 sums",
    "rows=150 cols=24|37 sums",
    "rows=3 cols=20 y.nan=25 sums",
    "rows=2 cols=16 f32|bf16 sums each_misaligned",
    "rows=1035 cols=67|264 sums thorough",
    NULL,
};

UA_GROUP(swiglu, check_swiglu, cases);
UA_GROUP(swiglu_grad, check_swiglu, grad_cases);
