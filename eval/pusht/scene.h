/* Push-T's pictures, with the pixels that gym-pusht gives through pygame 2.6 and OpenCV. */
#ifndef UA_EVAL_PUSHT_SCENE_H
#define UA_EVAL_PUSHT_SCENE_H

#include "data/robot/pusht_geometry.h"
#include "plot/colours.h"

enum { UA_WALLS = 4, UA_WALL_RADIUS = 2, UA_MAX_CONTACTS = 20, UA_SCENE_COLOURS = 7 };
extern const ua_xy ua_walls[UA_WALLS][2];
extern const ua_colour ua_scene_colours[UA_SCENE_COLOURS]; /* all but the white ground */

typedef struct {
    ua_xy agent;
    ua_pose block;
    int contact_count;
    ua_xy contacts[UA_MAX_CONTACTS][2]; /* the ends of a short red mark */
} ua_scene;

typedef struct {
    ua_colour pixels[UA_PUSHT_ARENA][UA_PUSHT_ARENA];
} ua_scene_picture;

void ua_scene_draw(const ua_scene *scene, ua_scene_picture *picture);
/* The camera's image [side, side, 3]: bilinear, and without antialiasing. */
void ua_scene_shrink(const ua_scene_picture *picture, int side, uint8_t *image);

#endif
