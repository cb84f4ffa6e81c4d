#include "flow/prediction.h"

#include "autodiff/ops/ops.h"

UA_DEFINE_REGISTRY(UA_PREDICTIONS, ua_prediction, ua_predictions, ua_prediction_names);

ua_velocity ua_predict_velocity(ua_graph *g, const ua_parameterisation *p,
                                ua_field_builder *network, const void *context, ua_field_inputs at)
{
    ua_field_inputs own = at;
    if (p->reverse_time)
        own.t = ua_affine(g, at.t, -1, 1);
    return ua_predictions[p->prediction]->to_velocity(g, p, at, network(g, context, own));
}
