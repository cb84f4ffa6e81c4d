#include "data/scaling.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "core/text.h"

void ua_scaling_apply(const ua_scaling *s, float *row)
{
    for (int64_t c = 0; c < s->channels; c++, row += s->length)
        for (int64_t i = 0; i < s->length; i++)
            row[i] = (row[i] - s->offset[c]) / s->scale[c];
}

void ua_scaling_undo(const ua_scaling *s, float *row)
{
    for (int64_t c = 0; c < s->channels; c++, row += s->length)
        for (int64_t i = 0; i < s->length; i++)
            row[i] = row[i] * s->scale[c] + s->offset[c];
}

void ua_scaling_undo_variance(const ua_scaling *s, float *row)
{
    for (int64_t c = 0; c < s->channels; c++, row += s->length)
        for (int64_t i = 0; i < s->length; i++)
            row[i] = row[i] * s->scale[c] * s->scale[c];
}

static ua_scaling identity(ua_shape row, ua_arena *arena)
{
    if (row.rank == 0)
        return (ua_scaling){0};
    const ua_scaling s = {row.dim[0], ua_shape_count(ua_shape_item(row)),
                          UA_NEW(arena, float, row.dim[0]), UA_NEW(arena, float, row.dim[0])};
    for (int64_t c = 0; s.scale && c < s.channels; c++)
        s.scale[c] = 1;
    return s;
}

ua_status ua_scalings_start(ua_scalings *scalings, ua_shape x, ua_shape c, ua_error *error)
{
    scalings->x = identity(x, &scalings->arena);
    scalings->c = identity(c, &scalings->arena);
    return scalings->arena.failed ? ua_fail_memory(error, "the data's scaling") : UA_OK;
}

typedef struct {
    const char *key;
    float *values;
    int64_t count;
    bool positive;
} list;

enum { LISTS = 4 };

static list list_of(const ua_scalings *s, int index)
{
    return (list[LISTS]){{"scaling.x.offset", s->x.offset, s->x.channels, false},
                         {"scaling.x.scale", s->x.scale, s->x.channels, true},
                         {"scaling.c.offset", s->c.offset, s->c.channels, false},
                         {"scaling.c.scale", s->c.scale, s->c.channels, true}}[index];
}

static ua_status write_list(list l, ua_settings *settings, ua_error *error)
{
    const size_t item_bytes = sizeof(ua_label) + 2;
    char *text = UA_NEW(&settings->arena, char, (l.count + 1) * (int64_t)item_bytes), *end = text;
    if (!text)
        return ua_fail_memory(error, l.key);
    for (int64_t i = 0; i < l.count; i++)
        end += snprintf(end, item_bytes, "%s%s", i ? ", " : "[", ua_float_text(l.values[i]).text);
    *end = ']';
    return ua_settings_set(settings, l.key, text, "settings", error);
}

ua_status ua_scalings_write(const ua_scalings *scalings, ua_settings *settings, ua_error *error)
{
    for (int i = 0; i < LISTS; i++)
        if (list_of(scalings, i).count > 0)
            UA_TRY(write_list(list_of(scalings, i), settings, error));
    return UA_OK;
}

static bool parse_list(list l, const char *text)
{
    for (int64_t i = 0; i < l.count; i++) {
        if (*text++ != (i ? ',' : '['))
            return false;
        text += strspn(text, " ");
        const size_t length = strcspn(text, ",]");
        ua_label number;
        double value;
        snprintf(number.text, sizeof number.text, "%.*s", (int)length, text);
        if (length >= sizeof number.text || !ua_parse_real(number.text, &value))
            return false;
        l.values[i] = (float)value;
        if (!isfinite(l.values[i]) || (l.positive && l.values[i] <= 0))
            return false;
        text += length;
    }
    return strcmp(text, "]") == 0;
}

ua_status ua_scalings_read(ua_scalings *scalings, const ua_settings *settings, ua_error *error)
{
    for (int i = 0; i < LISTS; i++) {
        const list l = list_of(scalings, i);
        const ua_setting *stored = ua_settings_find(settings, l.key);
        if (l.count > 0 && !(stored && parse_list(l, stored->value)))
            return ua_fail(error, UA_ERROR_INPUT, "%s: expected a list of %" PRId64 " %snumbers",
                           l.key, l.count, l.positive ? "positive " : "");
    }
    return UA_OK;
}
