/* Drawing a figure on a white page. Units are pixels, from the top left. A failure sticks to the
 * canvas, and ua_canvas_finish reports it. */
#ifndef UA_PLOT_CANVAS_H
#define UA_PLOT_CANVAS_H

#include <cairo.h>

#include "core/error.h"
#include "core/text.h"
#include "plot/colours.h"

enum { UA_MARGIN = 24, UA_HEADING_HEIGHT = 84, UA_MIN_PAGE_WIDTH = 880 };

typedef enum { UA_TEXT_TITLE, UA_TEXT_HEADING, UA_TEXT_NOTE, UA_TEXT_SMALL } ua_text_style;
typedef enum { UA_ALIGN_LEFT, UA_ALIGN_CENTRE, UA_ALIGN_RIGHT } ua_alignment;

/* A page with a title and a note in its first UA_HEADING_HEIGHT rows. */
cairo_t *ua_canvas_start(int width, int height, const char *title, const char *note);
/* The same with `zoom` pixels for each unit, to stay sharp on a dense screen. */
cairo_t *ua_canvas_start_zoomed(int width, int height, int zoom, const char *title,
                                const char *note);
/* Writes FOLDER/NAME as a PNG file, and destroys the canvas. */
ua_status ua_canvas_finish(cairo_t *canvas, const char *folder, const char *name, ua_error *error);

void ua_canvas_colour(cairo_t *canvas, ua_colour colour);
/* `y` is the baseline. NULL draws nothing, and a byte that is not UTF-8 shows as "?". */
void ua_canvas_text(cairo_t *canvas, double x, double y, ua_text_style style,
                    ua_alignment alignment, const char *text);
/* Text wider than `width` is set smaller, and past that is cut short. */
void ua_canvas_text_within(cairo_t *canvas, double x, double y, double width, ua_text_style style,
                           ua_alignment alignment, const char *text);
double ua_canvas_text_width(ua_text_style style, const char *text);
/* Whether the font has every character; it draws a box for one that it lacks. */
bool ua_canvas_can_draw(const char *text);
/* Pixels [height, width], each as a square of `zoom`. */
void ua_canvas_pixels(cairo_t *canvas, int x, int y, const ua_colour *pixels, int width, int height,
                      int zoom);
/* A colour bar at the heading's right. If `powers`, the scale's values are base-10 logarithms. */
void ua_canvas_legend(cairo_t *canvas, const ua_scale *scale, bool powers, const char *label);

/* Round values from `low` to `high`: (first + i) * step for i below count, which is at most 6. */
typedef struct {
    double first, step;
    int count;
} ua_ticks;
ua_ticks ua_ticks_between(double low, double high);
/* A number to `digits` significant digits. */
ua_label ua_rounded_text(double value, int digits);

#endif
