/* Tells the user what an import has concluded. */
#ifndef UA_NN_WEIGHTS_CONCLUSIONS_H
#define UA_NN_WEIGHTS_CONCLUSIONS_H

#include "nn/weights/family.h"

/* `unusable` is a tensor of an EMA that could not be taken, or NULL. */
void ua_tell_weights(ua_importer *im, const ua_model *model, const char *unusable);
ua_status ua_tell_model(ua_importer *im, const ua_family *family, const ua_model *model,
                        ua_error *error);

#endif
