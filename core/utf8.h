/* Telling UTF-8 from other bytes. */
#ifndef UA_CORE_UTF8_H
#define UA_CORE_UTF8_H

#include "core/base.h"

/* The length of the character at `text`, or 0 if it is malformed or one of Unicode's
 * noncharacters. */
static inline int ua_utf8_bytes(const char *text)
{
    static const uint32_t least[] = {0, 0, 0x80, 0x800, 0x10000};
    const unsigned char *at = (const unsigned char *)text;
    if (at[0] < 0x80)
        return 1;
    if (at[0] < 0xc0 || at[0] > 0xf4)
        return 0;
    int bytes = at[0] < 0xe0 ? 2 : at[0] < 0xf0 ? 3 : 4;
    uint32_t code = at[0] & (0x7fU >> bytes);
    for (int i = 1; i < bytes; i++) {
        if ((at[i] & 0xc0) != 0x80)
            return 0;
        code = code << 6 | (at[i] & 0x3fU);
    }
    bool surrogate = code >= 0xd800 && code <= 0xdfff;
    bool noncharacter = (code >= 0xfdd0 && code <= 0xfdef) || (code & 0xfffe) == 0xfffe;
    return code < least[bytes] || code > 0x10ffff || surrogate || noncharacter ? 0 : bytes;
}

#endif
