/* Which nodes are needed, and in what order they run. */
#include <stdlib.h>

#include "autodiff/compile/passes.h"

typedef struct {
    bool *seen;      /* by node id */
    ua_node **stack; /* a long chain of nodes would overflow the real one */
    ua_node_order done;
} walk;

static ua_node *first_unseen_source(const walk *w, ua_node *node)
{
    for (int i = 0; i < UA_MAX_INPUTS; i++) {
        ua_tensor in = node->in[i] = ua_current(node->in[i]);
        if (in && in->node && !w->seen[in->node->id])
            return in->node;
    }
    return NULL;
}

/* Appends `root` after whatever it needs. */
static void visit(walk *w, ua_node *root)
{
    int depth = 0;
    for (ua_node *next = root && !w->seen[root->id] ? root : NULL; next || depth > 0;) {
        if (next) {
            w->seen[next->id] = true;
            w->stack[depth++] = next;
        } else {
            w->done.nodes[w->done.count++] = w->stack[--depth];
        }
        next = depth > 0 ? first_unseen_source(w, w->stack[depth - 1]) : NULL;
    }
}

static int by_order(const void *a, const void *b)
{
    const ua_node *first = *(ua_node *const *)a, *second = *(ua_node *const *)b;
    if (first->order != second->order)
        return first->order < second->order ? -1 : 1;
    return first->id - second->id;
}

static bool start(ua_graph *g, walk *w)
{
    w->seen = ua_graph_alloc(g, g->node_count, sizeof(bool));
    w->stack = ua_graph_alloc(g, g->node_count, sizeof(ua_node *));
    w->done = (ua_node_order){ua_graph_alloc(g, g->node_count, sizeof(ua_node *)), 0};
    return w->seen && w->stack && w->done.nodes && g->error.status == UA_OK;
}

ua_node_order ua_graph_order(ua_graph *g, const ua_tensor *roots, int root_count)
{
    walk needed, ordered;
    if (!start(g, &needed) || !start(g, &ordered))
        return (ua_node_order){0};
    for (int i = 0; i < root_count; i++)
        visit(&needed, roots[i] ? ua_current(roots[i])->node : NULL);
    for (int i = 0; root_count == 0 && i < g->node_count; i++)
        if (g->nodes[i]->op->is_output)
            visit(&needed, g->nodes[i]);

    qsort(needed.done.nodes, (size_t)needed.done.count, sizeof(ua_node *), by_order);
    for (int i = 0; i < needed.done.count; i++)
        visit(&ordered, needed.done.nodes[i]);
    return ordered.done;
}

ua_node_order ua_numbered_order(ua_graph *g)
{
    ua_node_order order = ua_graph_order(g, NULL, 0);
    for (int n = 0; n < order.count; n++)
        order.nodes[n]->order = n;
    return order;
}

ua_readers *ua_count_readers(ua_graph *g, ua_node_order order)
{
    ua_readers *all = ua_graph_alloc(g, g->tensor_count, sizeof *all);
    for (int n = 0; all && n < order.count; n++)
        for (int i = 0; i < UA_MAX_INPUTS; i++) {
            ua_tensor in = order.nodes[n]->in[i];
            if (in && all[in->id].count++ == 0)
                all[in->id].first = n;
        }
    return all;
}
