#include "plot/colours.h"

#include <math.h>
#include <stdlib.h>

static uint8_t srgb_byte(double linear)
{
    linear = fmin(fmax(linear, 0), 1);
    double encoded = linear <= 0.0031308 ? 12.92 * linear : 1.055 * pow(linear, 1 / 2.4) - 0.055;
    return (uint8_t)lround(255 * encoded);
}

/* A spiral through Oklab (Ottosson, 2020). Lightness rises evenly, so equal steps look equal and
 * the order survives in grey; the hue turns by half a circle, and the chroma peaks midway. */
static ua_colour colour_at(double t)
{
    double lightness = 0.16 + 0.81 * t, chroma = 0.035 + 0.04 * t + 0.125 * sin(M_PI * t);
    double hue = (270 + 195 * t) * M_PI / 180, a = chroma * cos(hue), b = chroma * sin(hue);
    double l = pow(lightness + 0.3963377774 * a + 0.2158037573 * b, 3);
    double m = pow(lightness - 0.1055613458 * a - 0.0638541728 * b, 3);
    double s = pow(lightness - 0.0894841775 * a - 1.2914855480 * b, 3);
    return (ua_colour){srgb_byte(4.0767416621 * l - 3.3077115913 * m + 0.2309699292 * s),
                       srgb_byte(-1.2684380046 * l + 2.6097574011 * m - 0.3413193965 * s),
                       srgb_byte(-0.0041960863 * l - 0.7034186147 * m + 1.7076147010 * s)};
}

static int ascending(const void *first, const void *second)
{
    float a = *(const float *)first, b = *(const float *)second;
    return (a > b) - (a < b);
}

ua_scale ua_scale_fit(float *values, int64_t count, double darkest, double lightest)
{
    qsort(values, (size_t)count, sizeof *values, ascending);
    ua_scale scale = {.low = (double)values[count / 100],
                      .high = (double)values[count - 1 - count / 200]};
    if (scale.high == scale.low)
        scale.high = (double)values[count - 1];
    if (scale.high == scale.low)
        scale.high += fmax(1, fabs(scale.low));
    int last = UA_COUNT(scale.colours) - 1;
    for (int i = 0; i <= last; i++)
        scale.colours[i] = colour_at(darkest + (lightest - darkest) * i / last);
    return scale;
}

ua_colour ua_scale_colour(const ua_scale *scale, double value)
{
    double fraction = fmin(fmax((value - scale->low) / (scale->high - scale->low), 0), 1);
    return scale->colours[lround(fraction * (UA_COUNT(scale->colours) - 1))];
}
