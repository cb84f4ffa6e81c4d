#include "core/warnings.h"

#include <stdio.h>

#include "core/error.h"

void ua_warn(ua_warnings warnings, const char *format, ...)
{
    char message[2 * sizeof((ua_error *)NULL)->message];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    for (char *at = message; *at; at++) /* it may quote a file, which may hold anything */
        if ((unsigned char)*at < ' ' || *at == 0x7f)
            *at = *at == '\n' ? ' ' : '?';
    if (warnings.tell)
        warnings.tell(warnings.context, message);
}
