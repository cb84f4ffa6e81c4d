/* A caller's graph, as graph.c runs it and layers.c builds it. */
#ifndef UA_API_GRAPH_H
#define UA_API_GRAPH_H

#include "api/private.h"

struct uaflow_graph {
    ua_params params;
    ua_engine *engine;
    ua_graph *g;
    const ua_program *program; /* NULL until it is compiled */
    bool sealed;               /* compiling has been tried */
    bool has_run;
    bool *loaded; /* by parameter: whether the results need it */
};

struct uaflow_tensor {
    const uaflow_graph *owner;
    ua_tensor value;
    ua_slot input, result; /* where it is set, and got; either may have no place */
};

/* Whether more may be added. */
static inline bool api_is_open(const uaflow_graph *graph)
{
    return graph && !graph->sealed && graph->g->error.status == UA_OK;
}

/* Both pass NULL on. */
uaflow_tensor *api_wrap(uaflow_graph *graph, ua_tensor value);
ua_tensor api_unwrap(uaflow_graph *graph, const uaflow_tensor *tensor);
ua_shape api_own_shape(uaflow_graph *graph, uaflow_shape shape);

#endif
