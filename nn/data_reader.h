/* How a job reads a folder or an archive that it is given as data. */
#ifndef UA_NN_DATA_READER_H
#define UA_NN_DATA_READER_H

#include "autodiff/runtime/engine.h"
#include "data/collection.h"

/* Images are to match samples of the shape `like`, which may have no axes. */
static inline ua_collection_reader ua_data_reader(const ua_context *context, ua_shape like)
{
    const ua_device *device = context->compute.device;
    return (ua_collection_reader){.like = like,
                                  .pool = device ? device->thread_pool : NULL,
                                  .log = context->log,
                                  .warnings = ua_context_warnings(context),
                                  .stop = context->stop};
}

#endif
