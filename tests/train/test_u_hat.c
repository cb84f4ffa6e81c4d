/* u_hat over several tiles, against its definition in double. */
#include "tests/train/options.h"
#include "tests/train/u_hat.h"
#include "train/trainer.h"

enum { SIZE = 3, MEMBERS = UA_U_HAT_TILE_MEMBERS + 75, ROWS = UA_U_HAT_TILE_ROWS + 9 };
enum { FIRST = MEMBERS - ROWS - 20 }; /* so that the rows' own members lie in both tiles */

/* An exponent of size 10 or so has a few f32 roundings, and w has its error as a relative one. */
static const double ROUNDING = 2e-5;

static ua_batch members;
static float *x0, *x_t;

static int draw_batch(void **state)
{
    (void)state;
    members =
        (ua_batch){random_floats(1, MEMBERS * SIZE, 0.5F), scratch(ROWS, sizeof(float)),
                   scratch(MEMBERS, sizeof(int32_t)), .shown = scratch(ROWS, sizeof(int32_t))};
    x0 = random_floats(2, ROWS * SIZE, 1);
    x_t = scratch(ROWS * SIZE, sizeof *x_t);
    for (int b = 0; b < MEMBERS; b++) /* the last tile has no member of label 2 */
        members.labels[b] = b % (b < UA_U_HAT_TILE_MEMBERS ? 3 : 2);
    for (int row = 0; row < ROWS; row++) {
        const float t = members.t[row] = (float)(row % 19) / 20;
        members.shown[row] = row % 5 == 0 ? -1 : members.labels[FIRST + row];
        for (int at = row * SIZE; at < (row + 1) * SIZE; at++)
            x_t[at] = t * members.x1[FIRST * SIZE + at] + (1 - t) * x0[at];
    }
    return 0;
}

/* The members come in pieces of `piece`. */
static void check_pieces(int piece, bool by_label)
{
    ua_error error;
    ua_params none = {0};
    ua_engine *engine;
    assert_ok(ua_engine_create(plain_context().compute, &none, false, &engine, &error));
    const ua_slot x1 = ua_engine_buffer(engine, MEMBERS * SIZE);
    const ua_slot labels = ua_engine_buffer(engine, MEMBERS);
    ua_u_hat_rows rows = {ROWS, SIZE, .x1 = ua_element(x1, FIRST * SIZE)};
    ua_slot *const buffers[] = {&rows.t,     &rows.x0,     &rows.x_t,
                                &rows.u_hat, &rows.labels, &rows.effective_size};
    for (int i = 0; i < UA_COUNT(buffers); i++)
        if (by_label || buffers[i] != &rows.labels)
            *buffers[i] = ua_engine_buffer(engine, ROWS * SIZE);
    const ua_u_hat estimate = ua_u_hat_plan(engine, rows, piece);
    assert_ok(ua_engine_start(engine, "", NULL, NULL, &error));
    ua_engine_upload(engine, x1, members.x1, MEMBERS * SIZE);
    ua_engine_upload(engine, labels, members.labels, MEMBERS);
    ua_engine_upload(engine, rows.t, members.t, ROWS);
    ua_engine_upload(engine, rows.x0, x0, ROWS * SIZE);
    ua_engine_upload(engine, rows.x_t, x_t, ROWS * SIZE);
    if (by_label)
        ua_engine_upload(engine, rows.labels, members.shown, ROWS);
    for (int step = 0; step < 2; step++) /* the first must leave nothing behind */
        for (int first = 0; first < MEMBERS; first += piece)
            ua_u_hat_add(&estimate,
                         (ua_u_hat_members){piece, ua_element(x1, first * SIZE),
                                            ua_element(labels, first), FIRST - first},
                         first == 0);
    float u_hat[ROWS][SIZE], sizes[ROWS];
    assert_ok(ua_engine_download(engine, u_hat, rows.u_hat, ROWS * SIZE, &error));
    assert_ok(ua_engine_download(engine, sizes, rows.effective_size, ROWS, &error));
    ua_engine_destroy(engine);

    for (int row = 0; row < ROWS; row++) {
        double point[SIZE], expected[SIZE];
        for (int i = 0; i < SIZE; i++)
            point[i] = (double)x_t[row * SIZE + i];
        const double size = define_u_hat(&members, MEMBERS, SIZE, point, (double)members.t[row],
                                         by_label ? members.shown[row] : -1, expected);
        assert_near(sizes[row], size, 1e-3 * size);
        for (int i = 0; i < SIZE; i++)
            assert_near(u_hat[row][i], expected[i], ROUNDING * (1 + fabs(expected[i])));
    }
}

static void tiles_give_the_softmax_over_all_members(void **state)
{
    (void)state;
    check_pieces(MEMBERS, false);
    check_pieces(MEMBERS, true);
}

static void members_may_come_in_pieces(void **state)
{
    (void)state;
    _Static_assert(MEMBERS % 11 == 0, "whole pieces");
    check_pieces(MEMBERS / 11, true);
}

static int64_t planned_bytes(int batch)
{
    ua_error error;
    ua_trainer *trainer;
    const ua_context context = plain_context();
    const ua_train_options options =
        options_of(text_of("loss=marginal micro_batch=1000 batch=%d", batch));
    ua_model *model = model_of(TINY_MLP "sigma=true");
    assert_ok(ua_trainer_create(&context, model, &options, &trainer, &error));
    const int64_t bytes = ua_pool_total(&trainer->engine->pool);
    ua_trainer_destroy(trainer);
    ua_model_destroy(model);
    return bytes;
}

/* A row of two values has about fifteen floats of targets. */
static void memory_grows_with_the_batch_and_not_its_square(void **state)
{
    (void)state;
    assert_in_range(planned_bytes(100000) - planned_bytes(10000), 1, 90000 * 20 * sizeof(float));
    assert_in_range(planned_bytes(100000), 1, 16 << 20);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(tiles_give_the_softmax_over_all_members),
        cmocka_unit_test(members_may_come_in_pieces),
        cmocka_unit_test(memory_grows_with_the_batch_and_not_its_square),
    };
    return cmocka_run_group_tests(tests, draw_batch, NULL);
}
