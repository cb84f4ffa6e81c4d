/* Many normal draws of one stream at once, in f32: several times as fast as ua_draw_normal. */
#ifndef UA_CORE_NORMALS_H
#define UA_CORE_NORMALS_H

#include <math.h>

#include "core/philox.h"

/* Elements 4 .. 4 + count - 1 of UA_DRAW_DATA. Its first block is left to a sample's uniforms. */
static inline void ua_data_normals(ua_draw_key key, int64_t count, float *normals)
{
    ua_random_block block;
    for (int64_t i = 0; i < count; i += 2) {
        if (i % 4 == 0)
            block = ua_draw_block(key, UA_DRAW_DATA, (uint32_t)(1 + i / 4));
        const float radius = sqrtf(-2 * logf(ua_uniform_from(block.word[i % 4])));
        const float angle = 2 * (float)M_PI * ua_uniform_from(block.word[i % 4 + 1]);
        const float first = radius * cosf(angle), second = radius * sinf(angle);
        normals[i] = first;
        if (i + 1 < count)
            normals[i + 1] = second;
    }
}

#endif
