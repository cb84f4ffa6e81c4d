/* diffusers' UNet2DModel: a pipeline's folder, the UNet's own, or the weight file in either. */
#ifndef UA_NN_WEIGHTS_DIFFUSERS_H
#define UA_NN_WEIGHTS_DIFFUSERS_H

#include "nn/weights/import.h"

/* Whether it is a folder or a weight file that diffusers saved, of any model. */
bool ua_is_diffusers(const char *source);
ua_status ua_import_diffusers(const char *source, const char *target,
                              const ua_import_options *options, FILE *log, ua_error *error);

#endif
