#include "plot/canvas.h"

#include <fontconfig/fontconfig.h>
#include <math.h>
#include <png.h>
#include <pthread.h>
#include <string.h>

#include "core/config/shipped.h"
#include "core/file.h"
#include "core/fork.h"
#include "core/utf8.h"

enum { BAR_WIDTH = 256, BAR_HEIGHT = 12, BAR_TOP = 38, MAX_TEXT = 400 };

static const struct {
    double size;
    cairo_font_weight_t weight;
    ua_colour colour;
} styles[] = {
    [UA_TEXT_TITLE] = {20, CAIRO_FONT_WEIGHT_BOLD, {28, 30, 38}},
    [UA_TEXT_HEADING] = {14, CAIRO_FONT_WEIGHT_BOLD, {28, 30, 38}},
    [UA_TEXT_NOTE] = {13, CAIRO_FONT_WEIGHT_NORMAL, {88, 93, 106}},
    [UA_TEXT_SMALL] = {12, CAIRO_FONT_WEIGHT_NORMAL, {88, 93, 106}},
};

#ifdef __SANITIZE_ADDRESS__
/* Fontconfig holds its settings by offsets, which the leak checker cannot follow. */
__attribute__((visibility("default"))) const char *__lsan_default_suppressions(void);
const char *__lsan_default_suppressions(void)
{
    return "leak:libfontconfig.so";
}

__attribute__((visibility("default"))) const char *__lsan_default_options(void);
const char *__lsan_default_options(void)
{
    return "print_suppressions=0";
}
#endif

cairo_t *ua_canvas_start(int width, int height, const char *title, const char *note)
{
    return ua_canvas_start_zoomed(width, height, 1, title, note);
}

cairo_t *ua_canvas_start_zoomed(int width, int height, int zoom, const char *title,
                                const char *note)
{
    cairo_surface_t *surface =
        cairo_image_surface_create(CAIRO_FORMAT_RGB24, zoom * width, zoom * height);
    cairo_t *canvas = cairo_create(surface);
    cairo_surface_destroy(surface);
    cairo_scale(canvas, zoom, zoom);
    cairo_font_options_t *options = cairo_font_options_create();
    cairo_font_options_set_antialias(options, CAIRO_ANTIALIAS_GRAY); /* the screen is not known */
    cairo_font_options_set_hint_style(options, CAIRO_HINT_STYLE_SLIGHT);
    if (zoom > 1) /* so that text is as wide as it was measured */
        cairo_font_options_set_hint_metrics(options, CAIRO_HINT_METRICS_OFF);
    cairo_set_font_options(canvas, options);
    cairo_font_options_destroy(options);
    cairo_set_source_rgb(canvas, 1, 1, 1);
    cairo_paint(canvas);
    int text_width = width - 2 * UA_MARGIN;
    ua_canvas_text_within(canvas, UA_MARGIN, 40, text_width, UA_TEXT_TITLE, UA_ALIGN_LEFT, title);
    ua_canvas_text_within(canvas, UA_MARGIN, 63, text_width, UA_TEXT_NOTE, UA_ALIGN_LEFT, note);
    return canvas;
}

/* Packs the page's pixels as RGB where they lie. Cairo's own writer tries every filter on every
 * row, which takes several times as long. */
static bool write_png(cairo_surface_t *surface, png_image *image, FILE *stream)
{
    cairo_surface_flush(surface);
    uint8_t *bytes = cairo_image_surface_get_data(surface);
    const int64_t count = (int64_t)image->width * image->height; /* rows of words have no padding */
    for (int64_t i = 0; i < count; i++) {
        uint32_t word;
        memcpy(&word, bytes + 4 * i, sizeof word);
        memcpy(bytes + 3 * i,
               (uint8_t[]){(uint8_t)(word >> 16), (uint8_t)(word >> 8), (uint8_t)word}, 3);
    }
    return png_image_write_to_stdio(image, stream, 0, bytes, 0, NULL);
}

static ua_status save(cairo_t *canvas, const char *folder, const char *name, ua_error *error)
{
    ua_filename path;
    ua_draft draft;
    UA_TRY(ua_filename_join(&path, folder, name, error));
    if (cairo_status(canvas) != CAIRO_STATUS_SUCCESS)
        return ua_fail(error, UA_ERROR_IO, "%s: cannot draw: %s", path.text,
                       cairo_status_to_string(cairo_status(canvas)));
    UA_TRY(ua_draft_open(&draft, path.text, error));
    cairo_surface_t *surface = cairo_get_target(canvas);
    png_image image = {.version = PNG_IMAGE_VERSION,
                       .width = (png_uint_32)cairo_image_surface_get_width(surface),
                       .height = (png_uint_32)cairo_image_surface_get_height(surface),
                       .format = PNG_FORMAT_RGB,
                       .flags = PNG_IMAGE_FLAG_FAST};
    /* The draft reports a failed write, with the system's reason. */
    if (write_png(surface, &image, draft.stream) || ferror(draft.stream))
        return ua_draft_commit(&draft, error);
    ua_draft_discard(&draft);
    return ua_fail(error, UA_ERROR_IO, "%s: cannot draw: %s", path.text, image.message);
}

ua_status ua_canvas_finish(cairo_t *canvas, const char *folder, const char *name, ua_error *error)
{
    ua_status status = save(canvas, folder, name, error);
    UA_FORKS_WAIT; /* it lets go of a font */
    cairo_destroy(canvas);
    return status;
}

void ua_canvas_colour(cairo_t *canvas, ua_colour colour)
{
    cairo_set_source_rgb(canvas, colour.red / 255.0, colour.green / 255.0, colour.blue / 255.0);
}

/* Cairo fails the whole canvas on text that is not UTF-8, as a column's name may be. */
static void copy_as_utf8(const char *text, char *copy)
{
    size_t used = 0;
    while (*text && used + 8 < MAX_TEXT) { /* a character, and then space for an ellipsis */
        int bytes = ua_utf8_bytes(text);
        memcpy(copy + used, bytes > 0 ? text : "?", bytes > 0 ? (size_t)bytes : 1);
        used += bytes > 0 ? (size_t)bytes : 1;
        text += bytes > 0 ? bytes : 1;
    }
    copy[used] = '\0';
}

static double advance_of(cairo_t *canvas, const char *text)
{
    cairo_text_extents_t extents;
    cairo_text_extents(canvas, text, &extents);
    return extents.x_advance;
}

/* A bundle brings its fonts, since its machine may have neither any nor a configuration of them. */
static void use_bundled_fonts(void)
{
    ua_filename regular, bold;
    if (!ua_find_shipped("bundled-fonts/regular.ttf", &regular) ||
        !ua_find_shipped("bundled-fonts/bold.ttf", &bold))
        return;
    FcConfig *config = FcConfigCreate();
    if (!config)
        return;
    if (FcConfigSetRescanInterval(config, 0) &&
        FcConfigAppFontAddFile(config, (const FcChar8 *)regular.text) &&
        FcConfigAppFontAddFile(config, (const FcChar8 *)bold.text))
        FcConfigSetCurrent(config);
    FcConfigDestroy(config);
}

/* The fonts are the whole process's, behind locks: so forks wait for each caller. */
static void set_font(cairo_t *canvas, ua_text_style style)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, use_bundled_fonts);
    cairo_select_font_face(canvas, "sans-serif", CAIRO_FONT_SLANT_NORMAL, styles[style].weight);
    cairo_set_font_size(canvas, styles[style].size);
}

double ua_canvas_text_width(ua_text_style style, const char *text)
{
    UA_FORKS_WAIT;
    char shown[MAX_TEXT];
    copy_as_utf8(text, shown);
    cairo_t *canvas = ua_canvas_start_zoomed(1, 1, 2, NULL, NULL);
    set_font(canvas, style);
    double width = advance_of(canvas, shown);
    cairo_destroy(canvas);
    return width;
}

bool ua_canvas_can_draw(const char *text)
{
    UA_FORKS_WAIT;
    char shown[MAX_TEXT];
    copy_as_utf8(text, shown);
    cairo_t *canvas = ua_canvas_start(1, 1, NULL, NULL);
    set_font(canvas, UA_TEXT_SMALL);
    cairo_glyph_t *glyphs = NULL;
    int count = 0;
    bool all =
        cairo_scaled_font_text_to_glyphs(cairo_get_scaled_font(canvas), 0, 0, shown, -1, &glyphs,
                                         &count, NULL, NULL, NULL) == CAIRO_STATUS_SUCCESS;
    for (int i = 0; all && i < count; i++)
        all = glyphs[i].index != 0;
    cairo_glyph_free(glyphs);
    cairo_destroy(canvas);
    return all;
}

void ua_canvas_text_within(cairo_t *canvas, double x, double y, double width, ua_text_style style,
                           ua_alignment alignment, const char *text)
{
    UA_FORKS_WAIT;
    char shown[MAX_TEXT];
    if (!text)
        return;
    copy_as_utf8(text, shown);
    set_font(canvas, style);
    double wanted = advance_of(canvas, shown);
    if (wanted > width)
        cairo_set_font_size(canvas, styles[style].size * fmax(0.72, 0.98 * width / wanted));
    for (size_t end = strlen(shown); end > 0 && advance_of(canvas, shown) > width;) {
        while ((shown[--end] & 0xc0) == 0x80) /* back to a character's first byte */
            continue;
        memcpy(shown + end, "…", sizeof "…");
    }
    ua_canvas_colour(canvas, styles[style].colour);
    cairo_move_to(canvas, round(x - advance_of(canvas, shown) * alignment / 2), round(y));
    cairo_show_text(canvas, shown);
    cairo_new_path(canvas);
}

void ua_canvas_text(cairo_t *canvas, double x, double y, ua_text_style style,
                    ua_alignment alignment, const char *text)
{
    ua_canvas_text_within(canvas, x, y, (double)INFINITY, style, alignment, text);
}

void ua_canvas_pixels(cairo_t *canvas, int x, int y, const ua_colour *pixels, int width, int height,
                      int zoom)
{
    cairo_surface_t *tile = cairo_image_surface_create(CAIRO_FORMAT_RGB24, width, height);
    uint32_t *words = (uint32_t *)cairo_image_surface_get_data(tile);
    int stride = cairo_image_surface_get_stride(tile) / (int)sizeof *words;
    for (int row = 0; words && row < height; row++)
        for (int col = 0; col < width; col++, pixels++)
            words[row * stride + col] =
                (uint32_t)(pixels->red << 16 | pixels->green << 8 | pixels->blue);
    cairo_surface_mark_dirty(tile);
    cairo_save(canvas);
    cairo_translate(canvas, x, y);
    cairo_scale(canvas, zoom, zoom);
    cairo_set_source_surface(canvas, tile, 0, 0);
    cairo_pattern_set_filter(cairo_get_source(canvas), CAIRO_FILTER_NEAREST);
    cairo_rectangle(canvas, 0, 0, width, height);
    cairo_fill(canvas);
    cairo_restore(canvas);
    cairo_surface_destroy(tile);
}

void ua_canvas_legend(cairo_t *canvas, const ua_scale *scale, bool powers, const char *label)
{
    _Static_assert(BAR_WIDTH == UA_COUNT(scale->colours), "a column for each colour");
    int left = cairo_image_surface_get_width(cairo_get_target(canvas)) - UA_MARGIN - BAR_WIDTH;
    for (int row = 0; row < BAR_HEIGHT; row++)
        ua_canvas_pixels(canvas, left, BAR_TOP + row, scale->colours, BAR_WIDTH, 1, 1);
    ua_canvas_text(canvas, left, BAR_TOP - 7, UA_TEXT_SMALL, UA_ALIGN_LEFT, label);
    ua_ticks ticks = ua_ticks_between(scale->low, scale->high);
    int every = ticks.count > 4 ? 2 : 1; /* a long number needs the space */
    for (int i = 0; i < ticks.count; i++) {
        double value = (ticks.first + i) * ticks.step;
        double x =
            left + floor((BAR_WIDTH - 1) * (value - scale->low) / (scale->high - scale->low));
        ua_canvas_colour(canvas, styles[UA_TEXT_SMALL].colour);
        cairo_rectangle(canvas, x, BAR_TOP + BAR_HEIGHT, 1, 4);
        cairo_fill(canvas);
        if (i % every == 0)
            ua_canvas_text(canvas, x, BAR_TOP + BAR_HEIGHT + 17, UA_TEXT_SMALL, UA_ALIGN_CENTRE,
                           ua_rounded_text(powers ? pow(10, value) : value, powers ? 2 : 6).text);
    }
}

ua_ticks ua_ticks_between(double low, double high)
{
    double least = (high - low) / 5.5, power = pow(10, floor(log10(least)));
    double step = power * (least <= power       ? 1
                           : least <= 2 * power ? 2
                           : least <= 5 * power ? 5
                                                : 10);
    double first = ceil(low / step);
    return (ua_ticks){first, step, (int)(floor(high / step) - first) + 1};
}

ua_label ua_rounded_text(double value, int digits)
{
    if (value == 0)
        return ua_real_text(0);
    char decimal[64]; /* read back from text, it is the very double that prints short */
    int exponent = (int)floor(log10(fabs(value))) - digits + 1;
    snprintf(decimal, sizeof decimal, "%lde%d", lround(value / pow(10, exponent)), exponent);
    ua_parse_real(decimal, &value);
    return ua_real_text(value);
}
