/* Predictions: what a network's output means, and how t reaches it. A network is wrapped once into
 * a velocity field in our direction of time, and nothing else knows how it was trained. */
#ifndef UA_FLOW_PREDICTION_H
#define UA_FLOW_PREDICTION_H

#include "flow/path.h"
#include "flow/velocity.h"

typedef struct ua_parameterisation ua_parameterisation;

typedef struct {
    /* From the network's output at these inputs, which is in output.u, to the velocity. */
    ua_velocity (*to_velocity)(ua_graph *g, const ua_parameterisation *p, ua_field_inputs at,
                               ua_velocity output);
} ua_prediction;

#define UA_PREDICTIONS(X) X(UA_PREDICT_VELOCITY, "velocity", ua_velocity_prediction)
UA_DECLARE_REGISTRY(UA_PREDICTIONS, ua_prediction_kind, ua_prediction, ua_predictions,
                    ua_prediction_names);

/* How a network was trained. All zeros mean the linear path, a velocity and forward time. */
struct ua_parameterisation {
    ua_path_kind path;
    ua_prediction_kind prediction;
    bool reverse_time; /* the network's own time runs from data at 0 to noise at 1 */
};

/* Adds `network` to the graph, as a velocity field. */
ua_velocity ua_predict_velocity(ua_graph *g, const ua_parameterisation *p,
                                ua_field_builder *network, const void *context, ua_field_inputs at);

#endif
