#include "train/u_hat.h"

typedef struct {
    int64_t row, rows, members; /* the first row, and the tile's sides */
    ua_array x1;                /* its members */
} tile;

/* A plan sees only whether a buffer is there, so before the pool has addresses any will do. */
static ua_array array_at(const ua_u_hat *e, ua_slot slot, int64_t element)
{
    return (ua_array){*slot.region ? ua_slot_data(ua_element(slot, element)) : e->engine, UA_F32};
}

/* products [rows, members] = x_t x1^T */
static ua_matmul_args products_of(const ua_u_hat *e, tile at)
{
    return (ua_matmul_args){.m = at.rows,
                            .n = at.members,
                            .k = e->rows.size,
                            .a = array_at(e, e->rows.x_t, at.row * e->rows.size),
                            .b = at.x1,
                            .c = array_at(e, e->products, 0),
                            .b_transposed = true,
                            .strict = true};
}

/* u_hat = rest + C x1, for the C that the posterior kernel leaves in `products` */
static ua_matmul_args u_hat_of(const ua_u_hat *e, tile at)
{
    return (ua_matmul_args){
        .m = at.rows,
        .n = e->rows.size,
        .k = at.members,
        .a = array_at(e, e->products, 0),
        .b = at.x1,
        .c = array_at(e, e->rows.u_hat, at.row * e->rows.size),
        .strict = true,
        .epilogue = {.residual = array_at(e, e->rest, 0), .residual_rows = at.rows},
    };
}

ua_u_hat ua_u_hat_plan(ua_engine *engine, ua_u_hat_rows rows, int64_t members)
{
    /* Of a whole tile, and of the last. */
    const int64_t heights[] = {ua_imin(rows.count, UA_U_HAT_TILE_ROWS),
                               (rows.count - 1) % UA_U_HAT_TILE_ROWS + 1};
    const int64_t widths[] = {ua_imin(members, UA_U_HAT_TILE_MEMBERS),
                              (members - 1) % UA_U_HAT_TILE_MEMBERS + 1};
    ua_u_hat e = {engine, .rows = rows};
    e.log_total = ua_engine_buffer(engine, rows.count);
    e.norms = ua_engine_buffer(engine, widths[0]);
    e.products = ua_engine_buffer(engine, heights[0] * widths[0]);
    e.rest = ua_engine_buffer(engine, heights[0] * rows.size);
    for (int corner = 0; corner < 4; corner++) {
        const tile at = {0, heights[corner / 2], widths[corner % 2], array_at(&e, rows.x1, 0)};
        const ua_matmul_args gemms[] = {products_of(&e, at), u_hat_of(&e, at)};
        for (int i = 0; i < UA_COUNT(gemms); i++)
            engine->device->kernels->matmul_plan(engine->device, &gemms[i]);
    }
    return e;
}

/* NULL for a slot that has no place. */
static void *data_at(ua_slot slot, int64_t element)
{
    return slot.region ? ua_slot_data(ua_element(slot, element)) : NULL;
}

static void add_tile(const ua_u_hat *e, const ua_u_hat_members *members, int64_t first, tile at,
                     bool afresh)
{
    ua_device *device = e->engine->device;
    const ua_u_hat_rows *rows = &e->rows;
    const ua_matmul_args products = products_of(e, at), u_hat = u_hat_of(e, at);
    const ua_posterior_args posterior = {
        .batch = at.rows,
        .count = at.members,
        .size = rows->size,
        .own_first = members->own_first + at.row - first,
        .t = data_at(rows->t, at.row),
        .x0 = data_at(rows->x0, at.row * rows->size),
        .own = data_at(rows->x1, at.row * rows->size),
        .members = at.x1.data,
        .member_norms = ua_slot_data(e->norms),
        .labels = data_at(rows->labels, at.row),
        .member_labels = data_at(members->labels, first),
        .earlier = afresh ? NULL : u_hat.c.data,
        .products = products.c.data,
        .rest = ua_slot_data(e->rest),
        .log_total = data_at(e->log_total, at.row),
        .effective_size = data_at(rows->effective_size, at.row),
    };
    device->kernels->matmul(device, &products);
    device->kernels->posterior(device, &posterior);
    device->kernels->matmul(device, &u_hat);
}

/* A row meets the same tiles of members in the same order, whichever rank holds it. */
void ua_u_hat_add(const ua_u_hat *e, ua_u_hat_members members, bool afresh)
{
    ua_device *device = e->engine->device;
    const int64_t size = e->rows.size;
    for (int64_t first = 0; first < members.count; first += UA_U_HAT_TILE_MEMBERS) {
        tile at = {.members = ua_imin(members.count - first, UA_U_HAT_TILE_MEMBERS),
                   .x1 = array_at(e, members.x1, first * size)};
        device->kernels->reduce(
            device, &(ua_reduce_args){at.members, size, 1, at.x1, at.x1, ua_slot_data(e->norms)});
        for (; at.row < e->rows.count; at.row += at.rows) {
            at.rows = ua_imin(e->rows.count - at.row, UA_U_HAT_TILE_ROWS);
            add_tile(e, &members, first, at, afresh && first == 0);
        }
    }
}
