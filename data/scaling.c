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

void ua_scaling_shift(const ua_scaling *s, double sign, float *row)
{
    for (int64_t i = 0; i < s->channels * s->length; i++)
        row[i] = (float)((double)row[i] + sign * s->origin[i / s->length]);
}

static bool has_origin(const ua_scaling *s)
{
    for (int64_t c = 0; c < s->channels; c++)
        if (s->origin[c] != 0)
            return true;
    return false;
}

bool ua_scalings_have_levels(const ua_scalings *s)
{
    return s->by_series || has_origin(&s->x) || has_origin(&s->c);
}

ua_status ua_scalings_check_f32(const ua_scalings *s, ua_warnings warnings, ua_error *error)
{
    if (s->by_series)
        return ua_fail(error, UA_ERROR_INPUT,
                       "the model scales each series by its own past, which only a table gives: "
                       "use it on a CSV file, or train with data.normalise=standard");
    if (ua_scalings_have_levels(s))
        ua_warn(warnings, "the model's data lie far from 0, so f32 conditions and samples lose "
                          "digits of their spread: `uaflow sample` keeps them");
    return UA_OK;
}

static ua_scaling identity(ua_shape row, ua_arena *arena)
{
    if (row.rank == 0)
        return (ua_scaling){0};
    const ua_scaling s = {row.dim[0], ua_shape_count(ua_shape_item(row)),
                          UA_NEW(arena, float, row.dim[0]), UA_NEW(arena, float, row.dim[0]),
                          UA_NEW(arena, double, row.dim[0])};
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
    double *origins; /* in place of `values`; such a list may be absent */
} list;

enum { LISTS = 6 };
#define BY_SERIES_KEY "scaling.by_series"

static list list_of(const ua_scalings *s, int index)
{
    return (list[LISTS]){{"scaling.x.offset", s->x.offset, s->x.channels, false, NULL},
                         {"scaling.x.scale", s->x.scale, s->x.channels, true, NULL},
                         {"scaling.c.offset", s->c.offset, s->c.channels, false, NULL},
                         {"scaling.c.scale", s->c.scale, s->c.channels, true, NULL},
                         {"scaling.x.origin", NULL, s->x.channels, false, s->x.origin},
                         {"scaling.c.origin", NULL, s->c.channels, false, s->c.origin}}[index];
}

static ua_status write_list(list l, ua_settings *settings, ua_error *error)
{
    const size_t item_bytes = sizeof(ua_label) + 2;
    char *text = UA_NEW(&settings->arena, char, (l.count + 1) * (int64_t)item_bytes), *end = text;
    if (!text)
        return ua_fail_memory(error, l.key);
    for (int64_t i = 0; i < l.count; i++)
        end += snprintf(end, item_bytes, "%s%s", i ? ", " : "[",
                        (l.origins ? ua_real_text(l.origins[i]) : ua_float_text(l.values[i])).text);
    *end = ']';
    return ua_settings_set(settings, l.key, text, "settings", error);
}

ua_status ua_scalings_write(const ua_scalings *scalings, ua_settings *settings, ua_error *error)
{
    const bool has_origins = has_origin(&scalings->x) || has_origin(&scalings->c);
    for (int i = 0; i < LISTS; i++) {
        const list l = list_of(scalings, i);
        if (l.count > 0 && (l.origins ? has_origins : l.values != NULL))
            UA_TRY(write_list(l, settings, error));
    }
    return scalings->by_series ? ua_settings_set(settings, BY_SERIES_KEY, "true", "settings", error)
                               : UA_OK;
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
        if (!isfinite((float)value) || (l.positive && (float)value <= 0))
            return false;
        if (l.origins)
            l.origins[i] = value;
        else if (l.values)
            l.values[i] = (float)value;
        text += length;
    }
    return strcmp(text, "]") == 0;
}

ua_status ua_scalings_read(ua_scalings *scalings, const ua_settings *settings, ua_error *error)
{
    for (int i = 0; i < LISTS; i++) {
        const list l = list_of(scalings, i);
        const ua_setting *stored = ua_settings_find(settings, l.key);
        if (l.count > 0 && (stored ? !parse_list(l, stored->value) : l.values != NULL))
            return ua_fail(error, UA_ERROR_INPUT, "%s: expected a list of %" PRId64 " %snumbers",
                           l.key, l.count, l.positive ? "positive " : "");
    }
    scalings->by_series = ua_settings_find(settings, BY_SERIES_KEY) != NULL;
    return UA_OK;
}
