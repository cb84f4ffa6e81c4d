/* The kernels that move elements, or add them up: resample, embed, gather, join and reduce. */
#include "kernels/conformance/case.h"

/* A copy has no tolerance: a cast rounds to nearest, ties to even. */
static void expect_copy(ua_buffer *to, int64_t index, ua_bounded from)
{
    expect(to, index, exact(ua_round_to(to->type, from.value)));
}

/* Words: shape=batch,height,width,channels of the small image. */
static void check_resample(ua_case *c)
{
    int64_t shape[4] = {1, 1, 1, 1};
    ua_case_list(c, "shape", shape, 4);
    int64_t width = shape[2], channels = shape[3], count = shape[0] * shape[1] * width * channels;
    bool up = ua_case_has(c, "up");
    float scale = (float)ua_case_real(c, "scale", 1);
    ua_buffer *small = ua_case_buffer(c, "small", count, (up ? UA_IN : UA_OUT) | UA_ARRAY);
    ua_buffer *large = ua_case_buffer(c, "large", 4 * count, (up ? UA_OUT : UA_IN) | UA_ARRAY);

    for (int64_t i = 0; i < count; i++) {
        int64_t row = i / channels / width, col = i / channels % width;
        ua_bounded_sum block = {0};
        for (int corner = 0; corner < 4; corner++) {
            int64_t pixel = (2 * row + corner / 2) * 2 * width + 2 * col + corner % 2;
            accumulate(&block, at(large, pixel * channels + i % channels));
            expect(large, pixel * channels + i % channels, scaled((double)scale, at(small, i)));
        }
        expect(small, i, scaled((double)scale, total(block)));
    }
    ua_case_run(c, &(ua_resample_args){shape[0], shape[1], width, channels, up, scale,
                                       as_array(small), as_array(large)});
}

static const char *const resample_cases[] = {
    "shape=1,1,1,1|2,3,5,3|2,2,3,16|1,5,4,33 |up f32|bf16 scale=0.25",
    "shape=2,3,2,8|2,3,2,9 |up small=f32|bf16 large=f32|bf16 scale=-1.7",
    "shape=1,2,2,8 |up f32|bf16 each_misaligned",
    "shape=3,17,15,67 |up thorough",
    NULL,
};

static void check_embed(ua_case *c)
{
    bool grad = c->group == &ua_embed_grad_group;
    int64_t rows = ua_case_int(c, "rows", 1), cols = ua_case_int(c, "cols", 1);
    int64_t entries = ua_case_int(c, "entries", 1);
    ua_buffer *index = ua_case_buffer(c, "index", rows, UA_IN | UA_INTEGERS);
    ua_buffer *table = ua_case_buffer(c, "table", entries * cols, grad ? UA_OUT : UA_IN);
    ua_buffer *y = ua_case_buffer(c, "y", rows * cols, grad ? UA_IN : UA_OUT);

    ua_bounded_sum *sums = UA_CASE_NEW(c, ua_bounded_sum, table->count);
    for (int64_t row = 0; row < rows; row++) {
        int64_t named = (int64_t)(ua_case_uniform(c) * (double)(entries + 2)) - 2;
        int64_t entry = named < 0 ? entries - 1 : named;
        ua_buffer_set(index, row, (double)named);
        for (int64_t col = 0; col < cols; col++) {
            expect(y, row * cols + col, at(table, entry * cols + col));
            accumulate(&sums[entry * cols + col], at(y, row * cols + col));
        }
    }
    for (int64_t i = 0; i < table->count; i++)
        expect(table, i, total(sums[i]));
    ua_case_run(c, &(ua_embed_args){rows, entries, cols, index->data, table->data, y->data});
}

static const char *const embed_cases[] = {
    "rows=1|37 entries=1|11 cols=1|16|33",
    "rows=5 entries=40 cols=132",
    "rows=300 entries=3 cols=5",
    "rows=9 entries=3 cols=8 each_misaligned",
    "rows=523 entries=1001|11 cols=263 thorough",
    NULL,
};

static void check_gather(ua_case *c)
{
    ua_gather_args args = {0};
    args.rank = ua_case_list(c, "dim", args.dim, UA_GATHER_RANK);
    ua_case_list(c, "stride", args.stride, UA_GATHER_RANK);
    int64_t count = 1, reach = 1;
    for (int axis = 0; axis < args.rank; axis++) {
        count *= args.dim[axis];
        reach += (args.dim[axis] - 1) * args.stride[axis];
    }
    ua_buffer *x = ua_case_buffer(c, "x", reach, UA_IN | UA_ARRAY);
    ua_buffer *y = ua_case_buffer(c, "y", count, UA_OUT | UA_ARRAY);
    if (ua_case_has(c, "ties")) /* halfway between two bf16 numbers */
        for (int64_t i = 0; i < reach; i++)
            ua_buffer_set(x, i, 1 + (double)(2 * i + 1) / 256);

    for (int64_t i = 0; i < count; i++) {
        int64_t from = 0, rest = i;
        for (int axis = args.rank - 1; axis >= 0; axis--) {
            from += rest % args.dim[axis] * args.stride[axis];
            rest /= args.dim[axis];
        }
        expect_copy(y, i, at(x, from));
    }
    args.x = as_array(x);
    args.y = as_array(y);
    ua_case_run(c, &args);
}

static const char *const gather_cases[] = {
    "dim=1|31|64|2051 stride=1 x=f32|bf16 y=f32|bf16",
    "dim=37 stride=0|3 f32|bf16",
    "dim=70 stride=1 y=bf16 ties",
    "dim=20 stride=1 x=f32|bf16 y=f32|bf16 x.nan=3 x.infinity=18",
    "dim=33,67 stride=1,33 x=f32|bf16 y=f32|bf16",
    "dim=5,16|5,17 stride=0,1|1,0|24,1|19,1 f32|bf16",
    "dim=2,9,3 stride=27,1,9 f32|bf16",
    "dim=3,1,4,1,8 stride=8,5,24,0,1 f32|bf16",
    "dim=2,3,4,2,2,2 stride=96,16,2,48,8,1 y=f32|bf16", /* images to patches */
    "dim=2,3,2,3,2,3,2 stride=1,2,6,12,36,72,216",
    "dim=4,16 stride=16,1 x=f32|bf16 y=f32|bf16 each_misaligned",
    "dim=3,263,131 stride=34453,1,263|34453,131,1 y=f32|bf16 thorough",
    "dim=200003 stride=1 y=bf16 thorough",
    NULL,
};

static void check_join(ua_case *c)
{
    static const char *const names[UA_MAX_PIECES] = {"p0", "p1", "p2", "p3",
                                                     "p4", "p5", "p6", "p7"};
    ua_join_args args = {.rows = ua_case_int(c, "rows", 1), .split = ua_case_has(c, "split")};
    args.count = ua_case_list(c, "widths", args.width, UA_MAX_PIECES);
    int64_t missing = ua_case_int(c, "missing", -1), cols = 0;
    for (int p = 0; p < args.count; p++)
        cols += args.width[p];
    ua_buffer *whole =
        ua_case_buffer(c, "whole", args.rows * cols, (args.split ? UA_IN : UA_OUT) | UA_ARRAY);
    args.whole = as_array(whole);

    int64_t start = 0;
    for (int p = 0; p < args.count; p++) {
        int64_t width = args.width[p];
        ua_buffer *piece =
            ua_case_buffer(c, names[p], args.rows * width,
                           (args.split ? UA_OUT : UA_IN) | UA_ARRAY | present_if(p != missing));
        args.piece[p] = as_array(piece);
        for (int64_t i = 0; i < args.rows * width; i++) {
            int64_t in_whole = i / width * cols + start + i % width;
            expect_copy(whole, in_whole, at(piece, i));
            expect_copy(piece, i, at(whole, in_whole));
        }
        start += width;
    }
    ua_case_run(c, &args);
}

static const char *const join_cases[] = {
    "rows=1|7 widths=1|16,32|3,17,1|8,5,8|1,2,3,4,5,6,7,8 |split f32|bf16",
    "rows=5 widths=8,16,8|7,33,2 |split missing=0|1|2",
    "rows=5 widths=8,16,8|7,33,2 |split whole=f32|bf16 p1=bf16",
    "rows=3 widths=520,264 |split",
    "rows=3 widths=8,16 |split f32|bf16 each_misaligned",
    "rows=1031 widths=67,3,33 |split p0=bf16 thorough",
    NULL,
};

/* Words: shape=outer,count,inner. */
static void check_reduce(ua_case *c)
{
    int64_t shape[3] = {1, 1, 1};
    ua_case_list(c, "shape", shape, 3);
    int64_t outer = shape[0], count = shape[1], inner = shape[2];
    ua_buffer *x = ua_case_buffer(c, "x", outer * count * inner, UA_IN | UA_ARRAY);
    ua_buffer *times = ua_case_buffer(c, "times", x->count, UA_IN | UA_ARRAY | UA_OPTIONAL);
    ua_buffer *y = ua_case_buffer(c, "y", outer * inner, UA_OUT);

    for (int64_t i = 0; i < y->count; i++) {
        ua_bounded_sum sum = {0};
        for (int64_t j = 0; j < count; j++) {
            int64_t from = (i / inner * count + j) * inner + i % inner;
            accumulate(&sum, times->data ? multiply(at(x, from), at(times, from)) : at(x, from));
        }
        expect(y, i, total(sum));
    }
    ua_case_run(c, &(ua_reduce_args){outer, count, inner, as_array(x), as_array(times), y->data});
}

static const char *const reduce_cases[] = {
    "shape=1,1,1|3,1,9|3,67,1|2,5,16|2,33,35|1,300,3|1,9,264 f32|bf16 |times",
    "shape=2,7,24|2,7,25 x=f32|bf16 times=f32|bf16",
    "shape=2,1031,1 |times",
    "shape=2,5,17 x.nan=100",
    "shape=2,3,16 f32|bf16 times each_misaligned",
    "shape=1,2053,67|21,49,131|1,100003,1|70001,2,1 times=bf16 thorough",
    NULL,
};

UA_GROUP(resample, check_resample, resample_cases);
UA_GROUP(embed, check_embed, embed_cases);
UA_GROUP(embed_grad, check_embed, embed_cases);
UA_GROUP(gather, check_gather, gather_cases);
UA_GROUP(join, check_join, join_cases);
UA_GROUP(reduce, check_reduce, reduce_cases);
