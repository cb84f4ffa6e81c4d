/* What the user must hear of, though the work goes on. Unlike the log, --quiet does not hide it.
 * The program prints "warning: " and the message on rank 0; the C API keeps it with the device. */
#ifndef UA_CORE_WARNINGS_H
#define UA_CORE_WARNINGS_H

#include "core/base.h"

/* Who is told. Nobody, if `tell` is NULL. */
typedef struct {
    void (*tell)(void *context, const char *message);
    void *context;
} ua_warnings;

/* One line, which names the cause and the remedy. */
void ua_warn(ua_warnings warnings, const char *format, ...) UA_PRINTF(2, 3);

#endif
