/* The memory planner: each tensor in turn takes the lowest offset that is free for as long as it
 * lives. Results that stay in the shared region, as gradients do, have their places already; until
 * they are written, other tensors may use those. */
#include <limits.h>
#include <stdlib.h>

#include "autodiff/compile/passes.h"
#include "autodiff/ops/ops.h"

typedef struct {
    ua_tensor tensor;
    int born, dies; /* positions in the order, both included */
    int64_t bytes, offset;
} lifetime;

static int by_size(const void *a, const void *b)
{
    const lifetime *first = a, *second = b;
    if (first->bytes != second->bytes)
        return first->bytes > second->bytes ? -1 : 1;
    return first->tensor->id - second->tensor->id;
}

static int by_death(const void *a, const void *b)
{
    const lifetime *first = a, *second = b;
    return first->dies != second->dies ? second->dies - first->dies : by_size(a, b);
}

/* A result that is added to, or that leaves a gap before the next, keeps its bytes throughout. */
static lifetime result_life(ua_tensor tensor, ua_slot slot, int born, bool overwrites)
{
    const int64_t bytes = ua_count(tensor) * ua_dtype_bytes(tensor->type);
    return (lifetime){tensor, overwrites && bytes % UA_POOL_ALIGNMENT == 0 ? born : 0, INT_MAX,
                      ua_round_up(bytes, UA_POOL_ALIGNMENT), slot.offset};
}

static int find_results(ua_node_order order, char *const *region, lifetime *lives)
{
    int count = 0;
    for (int n = 0; n < order.count; n++) {
        const ua_node *node = order.nodes[n];
        if (ua_destination_of(node).region == region)
            lives[count++] = result_life(node->in[0], ua_destination_of(node), n,
                                         ua_copied_to(node).region != NULL);
        for (int i = 0; i < UA_MAX_OUTPUTS; i++)
            if (node->out[i] && node->out[i]->slot.region == region)
                lives[count++] = result_life(node->out[i], node->out[i]->slot, n, true);
    }
    return count;
}

/* Leaves out tensors that have a place, and optional outputs that nothing reads. */
static int find_lifetimes(ua_node_order order, int *last_read, lifetime *lives)
{
    for (int n = 0; n < order.count; n++)
        for (int i = 0; i < UA_MAX_INPUTS; i++)
            if (order.nodes[n]->in[i])
                last_read[order.nodes[n]->in[i]->id] = n;
    int count = 0;
    for (int n = 0; n < order.count; n++)
        for (int i = 0; i < UA_MAX_OUTPUTS; i++) {
            ua_tensor out = order.nodes[n]->out[i];
            if (!out || out->slot.region ||
                (last_read[out->id] <= n && order.nodes[n]->op->optional_outputs & UA_BIT(i)))
                continue;
            int64_t bytes = (1 + out->tangents) * ua_count(out) * ua_dtype_bytes(out->type);
            lives[count++] = (lifetime){out, n, (int)ua_imax(n, last_read[out->id]),
                                        ua_round_up(bytes, UA_POOL_ALIGNMENT), 0};
        }
    return count;
}

/* placed[0 .. count - 1] is sorted by offset. */
static int64_t lowest_free(const lifetime *life, lifetime *const *placed, int count)
{
    int64_t offset = 0;
    for (int i = 0; i < count && placed[i]->offset < offset + life->bytes; i++)
        if (placed[i]->born <= life->dies && life->born <= placed[i]->dies)
            offset = ua_imax(offset, placed[i]->offset + placed[i]->bytes);
    return offset;
}

/* Places the lives after the first `results`, in this order. Returns the bytes that all use. */
static int64_t place_all(lifetime *lives, int results, int count, lifetime **placed,
                         int (*order)(const void *, const void *))
{
    int64_t total = 0;
    qsort(lives + results, (size_t)(count - results), sizeof *lives, order);
    for (int i = 0; i < count; i++) {
        if (i >= results)
            lives[i].offset = lowest_free(&lives[i], placed, i);
        int at = i;
        for (; at > 0 && placed[at - 1]->offset > lives[i].offset; at--)
            placed[at] = placed[at - 1];
        placed[at] = &lives[i];
        total = ua_imax(total, lives[i].offset + lives[i].bytes);
    }
    return total;
}

int64_t ua_plan_memory(ua_graph *g, ua_node_order order, ua_pool *pool)
{
    const int most = g->tensor_count + order.count;
    int *last_read = ua_graph_alloc(g, g->tensor_count, sizeof *last_read);
    lifetime *lives = ua_graph_alloc(g, most, sizeof *lives);
    lifetime **placed = ua_graph_alloc(g, most, sizeof(lifetime *));
    if (!last_read || !lives || !placed)
        return 0;
    const int results = find_results(order, ua_pool_share(pool, 0).region, lives);
    const int count = results + find_lifetimes(order, last_read, lives + results);

    /* The largest first usually packs best. But a backward pass frees its tensors as a stack, from
     * the top, which is where its gradients begin. */
    const int64_t stacked = place_all(lives, results, count, placed, by_death);
    int64_t total = place_all(lives, results, count, placed, by_size);
    if (stacked < total)
        total = place_all(lives, results, count, placed, by_death);
    for (int i = results; i < count; i++)
        lives[i].tensor->slot = ua_slot_at(ua_pool_share(pool, total), lives[i].offset);
    return total;
}
