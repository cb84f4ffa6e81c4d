#include "autodiff/runtime/params.h"

#include <math.h>
#include <string.h>

#include "core/random.h"

int ua_params_find(const ua_params *params, const char *name)
{
    for (int i = 0; i < params->count; i++)
        if (strcmp(params->items[i].name, name) == 0)
            return i;
    return -1;
}

int ua_params_add(ua_params *params, ua_param param)
{
    ua_param *items = ua_arena_grow(&params->arena, params->items, params->count, sizeof *items);
    param.name = ua_arena_printf(&params->arena, "%s", param.name);
    if (!items || !param.name)
        return -1;
    params->items = items;
    items[params->count] = param;
    return params->count++;
}

int64_t ua_params_total(const ua_params *params)
{
    int64_t total = 0;
    for (int i = 0; i < params->count; i++)
        total += ua_shape_count(params->items[i].shape);
    return total;
}

int64_t ua_params_largest(const ua_params *params)
{
    int64_t largest = 0;
    for (int i = 0; i < params->count; i++)
        largest = ua_imax(largest, ua_shape_count(params->items[i].shape));
    return largest;
}

/* FNV-1a. */
static uint32_t hash_of(const char *name)
{
    uint32_t hash = 2166136261U;
    for (; *name; name++)
        hash = (hash ^ (uint8_t)*name) * 16777619U;
    return hash;
}

/* A token's quarters are sin and cos of its column, then of its row, at frequencies 10000^(-i/n).
 */
static float position_feature(int64_t token, int64_t grid_width, int64_t feature, int64_t width)
{
    int64_t frequencies = width / 4, quarter = feature / frequencies;
    int64_t place = quarter < 2 ? token % grid_width : token / grid_width;
    double angle = (double)place * pow(1e4, -(double)(feature % frequencies) / (double)frequencies);
    return (float)(quarter % 2 == 0 ? sin(angle) : cos(angle));
}

/* A row's weights on [cos(t f), sin(t f)], for f = 10000^(-i/n), that give about slope (t - root).
 * The sines carry the slope, and the cosines, which are all near 1, the constant. */
static float ramp_weight(ua_random_block row_bits, int64_t feature, int64_t width)
{
    const int64_t n = width / 2;
    const double ratio = pow(1e4, -1 / (double)ua_imax(n, 1));
    const double root = ua_uniform_from(row_bits.word[0]);
    const double slope =
        (row_bits.word[1] & 1 ? 1 : -1) * (0.3 + 0.7 * (double)ua_uniform_from(row_bits.word[2]));
    if (feature < n)
        return (float)(-slope * root / (double)n);
    return (float)(slope * pow(ratio, (double)(feature - n)) * (1 - ratio * ratio));
}

void ua_param_initialise(const ua_param *param, uint64_t seed, float *values)
{
    const ua_draw_key key = {.seed = seed, .sample = hash_of(param->name)};
    const int64_t count = ua_shape_count(param->shape), width = ua_shape_cols(param->shape);
    const float scale = param->init.scale;
    ua_random_block bits = {{0}};
    for (int64_t i = 0; i < count; i++)
        switch (param->init.kind) {
        case UA_INIT_CONSTANT:
            values[i] = scale;
            break;
        case UA_INIT_NORMAL:
            values[i] = scale * ua_draw_normal(key, UA_DRAW_INIT, i);
            break;
        case UA_INIT_UNIFORM:
            if (i % 4 == 0)
                bits = ua_draw_block(key, UA_DRAW_INIT, (uint32_t)(i / 4));
            values[i] = scale * (2 * ua_uniform_from(bits.word[i % 4]) - 1);
            break;
        case UA_INIT_POSITIONS:
            values[i] = position_feature(i / width, (int64_t)scale, i % width, width);
            break;
        case UA_INIT_RAMPS:
            bits = ua_draw_block(key, UA_DRAW_INIT, (uint32_t)(i / width));
            values[i] = scale * ramp_weight(bits, i % width, width);
        }
}
