/* Names for the classes of data whose own file has none. */
#ifndef UA_DATA_NAMING_H
#define UA_DATA_NAMING_H

#include "core/class_names.h"

/* From a list, as in "[cat, dog]" or "cat,dog"; or else from a text file with a name a line. */
ua_status ua_class_names_given(const char *given, ua_arena *arena, ua_class_names *names,
                               ua_error *error);

/* The lines of a well-known data set that is published without names, or NULL. It is told by its
 * first labels, since Fashion-MNIST's files are named just as MNIST's are. */
enum { UA_TELLING_LABELS = 32 };
const char *ua_class_names_known(const int32_t labels[UA_TELLING_LABELS]);

#endif
