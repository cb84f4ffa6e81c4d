/* Upstream rounds every point to a pixel, and draws without antialiasing. The camera then reads
 * four pixels in 28, so each rule for which pixels a shape covers shows in its image. */
#include "eval/pusht/scene.h"

#include <limits.h>
#include <stdlib.h>
#include <string.h>

const ua_xy ua_walls[UA_WALLS][2] = {
    {{5, 506}, {5, 5}}, {{5, 5}, {506, 5}}, {{506, 5}, {506, 506}}, {{5, 506}, {506, 506}}};

typedef enum { GOAL, WALL, AGENT_RIM, AGENT_CORE, BLOCK_EDGE, BLOCK_FACE, CONTACT } part;

const ua_colour ua_scene_colours[UA_SCENE_COLOURS] = {
    [GOAL] = {144, 238, 144},      [WALL] = {211, 211, 211},       [AGENT_RIM] = {65, 105, 225},
    [AGENT_CORE] = {78, 126, 255}, [BLOCK_EDGE] = {119, 136, 153}, [BLOCK_FACE] = {143, 163, 184},
    [CONTACT] = {231, 76, 60}};

enum { EDGE_RADIUS = 2, RIM_WIDTH = 4 };

typedef struct {
    int x, y;
} pixel;

typedef struct {
    ua_scene_picture *picture;
    part paint;
} brush;

/* Halves go to the even side, as Python's do. Far points are drawn in, and stay out of sight. */
static pixel pixel_at(ua_xy p)
{
    const double far = 4 * UA_PUSHT_ARENA;
    return (pixel){(int)lrint(fmax(fmin(p.x, far), -far)), (int)lrint(fmax(fmin(p.y, far), -far))};
}

static void blend(brush b, int x, int y, float fraction)
{
    if (x < 0 || y < 0 || x >= UA_PUSHT_ARENA || y >= UA_PUSHT_ARENA)
        return;
    const ua_colour paint = ua_scene_colours[b.paint];
    ua_colour *c = &b.picture->pixels[y][x];
    c->red = (uint8_t)(fraction * paint.red + (1 - fraction) * c->red);
    c->green = (uint8_t)(fraction * paint.green + (1 - fraction) * c->green);
    c->blue = (uint8_t)(fraction * paint.blue + (1 - fraction) * c->blue);
}

/* Both corners are inside. */
static void fill_box(brush b, int left, int top, int right, int bottom)
{
    for (int64_t y = ua_imax(top, 0); y <= ua_imin(bottom, UA_PUSHT_ARENA - 1); y++)
        for (int64_t x = ua_imax(left, 0); x <= ua_imin(right, UA_PUSHT_ARENA - 1); x++)
            b.picture->pixels[y][x] = ua_scene_colours[b.paint];
}

/* The midpoint rule, about the top left corner of the centre's pixel. */
static void fill_disc(brush b, pixel centre, int radius)
{
    for (int i = 1; i <= radius; i++)
        for (int j = 1; j <= radius; j++)
            if (i * i + j * j - (i > j ? i : j) < radius * radius)
                fill_box(b, centre.x - i, centre.y - j, centre.x + i - 1, centre.y + j - 1);
}

/* A convex shape. Each row runs between its crossings of the outline, both rounded towards 0. */
static void fill_quad(brush b, const pixel *corners)
{
    int top = INT_MAX, bottom = INT_MIN;
    for (int i = 0; i < UA_BOX_CORNERS; i++) {
        top = corners[i].y < top ? corners[i].y : top;
        bottom = corners[i].y > bottom ? corners[i].y : bottom;
    }
    for (int y = top; y <= bottom; y++) {
        int left = INT_MAX, right = INT_MIN;
        for (int i = 0; i < UA_BOX_CORNERS; i++) {
            const pixel p = corners[i], q = corners[(i + 1) % UA_BOX_CORNERS];
            if ((y - p.y) * (y - q.y) > 0)
                continue;
            const int x =
                p.y == q.y ? p.x : (int)(p.x + (double)(y - p.y) * (q.x - p.x) / (q.y - p.y));
            left = x < left ? x : left;
            right = x > right ? x : right;
        }
        fill_box(b, left, y, right, y);
    }
}

/* Clips by one axis: `kept` says how far along a line it enters and leaves the picture. */
static void clip_axis(int from, int to, double *kept)
{
    if (from == to) {
        kept[1] = from < 0 || from > UA_PUSHT_ARENA ? -1 : kept[1];
        return;
    }
    const double low = (double)-from / (to - from),
                 high = (double)(UA_PUSHT_ARENA - from) / (to - from);
    kept[0] = fmax(kept[0], fmin(low, high));
    kept[1] = fmin(kept[1], fmax(low, high));
}

/* Bresenham's line, widened across its longer axis. One that starts out of sight keeps its slope,
 * but starts anew from the pixel where it enters. */
static void draw_band(brush b, pixel from, pixel to, int width)
{
    double kept[] = {0, 1};
    clip_axis(from.x, to.x, kept);
    clip_axis(from.y, to.y, kept);
    const int dx = abs(to.x - from.x), dy = abs(to.y - from.y), length = dx > dy ? dx : dy;
    if (kept[0] > kept[1] || length == 0)
        return;
    const pixel entry = {from.x + (int)lround(kept[0] * (to.x - from.x)),
                         from.y + (int)lround(kept[0] * (to.y - from.y))};
    const int before = (width - 1) / 2, after = width / 2;
    for (int i = 0; i <= abs(dx > dy ? to.x - entry.x : to.y - entry.y); i++) {
        const int x = entry.x + (to.x > from.x ? 1 : -1) * ((i * dx + (length - 1) / 2) / length);
        const int y = entry.y + (to.y > from.y ? 1 : -1) * ((i * dy + (length - 1) / 2) / length);
        if (dx > dy)
            fill_box(b, x, y - before, x, y + after);
        else
            fill_box(b, x - before, y, x + after, y);
    }
}

/* A band, a quad and two caps. Upstream takes the quad's offset without signs, so it is not always
 * across the line. */
static void draw_stroke(brush b, pixel from, pixel to, int radius)
{
    const int dx = abs(to.x - from.x), dy = abs(to.y - from.y);
    if (dx == 0 && dy == 0)
        return;
    const double scale = radius / sqrt(dx * dx + dy * dy);
    const pixel offset = pixel_at((ua_xy){dy * scale, dx * scale});
    draw_band(b, from, to, 2 * radius);
    fill_quad(b, (pixel[]){{from.x - offset.x, from.y - offset.y},
                           {from.x + offset.x, from.y + offset.y},
                           {to.x + offset.x, to.y + offset.y},
                           {to.x - offset.x, to.y - offset.y}});
    fill_disc(b, from, radius);
    fill_disc(b, to, radius);
}

/* Wu's antialiased line: at each step along it, two pixels share the ink. */
static void draw_hairline(brush b, pixel from, pixel to)
{
    const bool steep = abs(to.x - from.x) < abs(to.y - from.y);
    const pixel p = steep ? (pixel){from.y, from.x} : from, q = steep ? (pixel){to.y, to.x} : to;
    const pixel first = p.x <= q.x ? p : q, last = p.x <= q.x ? q : p;
    const float slope = (float)(last.y - first.y) / (float)ua_imax(last.x - first.x, 1);
    float across = (float)first.y + 1;
    for (int along = first.x; along <= last.x; along++) {
        across = along == last.x ? (float)last.y + 1 : across;
        const int row = (int)across;
        const float fraction = 1 - across + (float)row;
        blend(b, steep ? row - 1 : along, steep ? along : row - 1, fraction);
        if (fraction < 1)
            blend(b, steep ? row : along, steep ? along : row, 1 - fraction);
        across += slope;
    }
}

static void place_box(ua_pose pose, int box, pixel *corners)
{
    for (int k = 0; k < UA_BOX_CORNERS; k++)
        corners[k] = pixel_at(ua_pose_to_world(pose, ua_pusht_boxes[box][k]));
}

static void draw_box(ua_scene_picture *picture, ua_pose pose, int box)
{
    pixel corners[UA_BOX_CORNERS];
    place_box(pose, box, corners);
    fill_quad((brush){picture, BLOCK_FACE}, corners);
    for (int k = 0; k < UA_BOX_CORNERS; k++)
        draw_stroke((brush){picture, BLOCK_EDGE}, corners[k], corners[(k + 1) % UA_BOX_CORNERS],
                    EDGE_RADIUS);
}

void ua_scene_draw(const ua_scene *scene, ua_scene_picture *picture)
{
    memset(picture, 255, sizeof *picture);
    for (int box = 0; box < UA_PUSHT_BOXES; box++) {
        pixel corners[UA_BOX_CORNERS];
        place_box(ua_pusht_goal(), box, corners);
        fill_quad((brush){picture, GOAL}, corners);
    }
    /* In the order of Chipmunk2D's table of shapes. */
    draw_box(picture, scene->block, 0);
    draw_box(picture, scene->block, 1);
    fill_disc((brush){picture, AGENT_RIM}, pixel_at(scene->agent), UA_PUSHT_AGENT_RADIUS);
    fill_disc((brush){picture, AGENT_CORE}, pixel_at(scene->agent),
              UA_PUSHT_AGENT_RADIUS - RIM_WIDTH);
    for (int i = 0; i < UA_WALLS; i++)
        draw_stroke((brush){picture, WALL}, pixel_at(ua_walls[i][0]), pixel_at(ua_walls[i][1]),
                    UA_WALL_RADIUS);
    for (int i = 0; i < scene->contact_count; i++)
        draw_hairline((brush){picture, CONTACT}, pixel_at(scene->contacts[i][0]),
                      pixel_at(scene->contacts[i][1]));
}

/* The two pixels that one of the image's lies between, and the second's weight out of 2^11. */
typedef struct {
    int first, second, weight;
} taps;

static taps taps_of(int index, int side)
{
    const double place = fmax((index + 0.5) * UA_PUSHT_ARENA / side - 0.5, 0);
    const int first = (int)place;
    return (taps){first, (int)ua_imin(first + 1, UA_PUSHT_ARENA - 1),
                  (int)lrint((place - first) * 2048)};
}

/* OpenCV's fixed point drops four bits between its two passes. */
static int across_row(const ua_colour *row, taps x, int channel)
{
    const uint8_t *left = (const uint8_t *)&row[x.first], *right = (const uint8_t *)&row[x.second];
    return (left[channel] * (2048 - x.weight) + right[channel] * x.weight) >> 4;
}

void ua_scene_shrink(const ua_scene_picture *picture, int side, uint8_t *image)
{
    for (int col = 0; col < side; col++) {
        const taps x = taps_of(col, side);
        for (int row = 0; row < side; row++) {
            const taps y = taps_of(row, side);
            for (int c = 0; c < 3; c++) {
                const int above = across_row(picture->pixels[y.first], x, c) * (2048 - y.weight);
                const int below = across_row(picture->pixels[y.second], x, c) * y.weight;
                image[(row * side + col) * 3 + c] =
                    (uint8_t)(((above >> 16) + (below >> 16) + 2) >> 2);
            }
        }
    }
}
