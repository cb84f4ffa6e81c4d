/* Bodies and shapes are added in upstream's order, which decides the solver's. Upstream sets
 * friction on bodies, where Chipmunk2D does not read it, so there is none. */
#include "eval/pusht/simulator.h"

ua_status ua_pusht_require(ua_error *error)
{
    if (ua_pusht_engine())
        return UA_OK;
    return ua_fail(error, UA_ERROR_INPUT,
                   "this build has no Push-T simulator: install Chipmunk2D "
                   "(libchipmunk-dev), and run make again");
}

#ifdef UA_WITH_PUSHT

#include <chipmunk/chipmunk.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum { TICKS_A_STEP = 10, SHAPES = UA_WALLS + 1 + UA_PUSHT_BOXES };
static const double tick = 0.01, stiffness = 100, drag = 20;
/* The bar's moment about the origin, twice: upstream counts it in place of the stem's. */
static const double block_moment = 3000;

struct ua_pusht {
    cpSpace *space;
    cpBody *agent, *block;
    cpShape *shapes[SHAPES];
};

const char *ua_pusht_engine(void)
{
    return cpVersionString;
}

static cpVect vector_of(ua_xy p)
{
    return cpv(p.x, p.y);
}

static ua_xy point_of(cpVect v)
{
    return (ua_xy){v.x, v.y};
}

static void furnish(ua_pusht *w)
{
    cpShape **shape = w->shapes;
    for (int i = 0; i < UA_WALLS; i++)
        *shape++ = cpSegmentShapeNew(cpSpaceGetStaticBody(w->space), vector_of(ua_walls[i][0]),
                                     vector_of(ua_walls[i][1]), UA_WALL_RADIUS);
    w->agent = cpSpaceAddBody(w->space, cpBodyNewKinematic());
    cpBodySetPosition(w->agent, cpv(256, 400));
    *shape++ = cpCircleShapeNew(w->agent, UA_PUSHT_AGENT_RADIUS, cpvzero);

    w->block = cpSpaceAddBody(w->space, cpBodyNew(1, block_moment));
    cpBodySetCenterOfGravity(w->block, cpv(0, UA_PUSHT_CENTRE_Y));
    cpBodySetPosition(w->block, cpv(256, 300));
    for (int i = 0; i < UA_PUSHT_BOXES; i++) {
        cpVect corners[UA_BOX_CORNERS];
        for (int k = 0; k < UA_BOX_CORNERS; k++)
            corners[k] = vector_of(ua_pusht_boxes[i][k]);
        *shape++ = cpPolyShapeNew(w->block, UA_BOX_CORNERS, corners, cpTransformIdentity, 0);
    }
    for (int i = 0; i < SHAPES; i++)
        cpSpaceAddShape(w->space, w->shapes[i]);
}

/* A debug build of Chipmunk2D, such as Debian's, greets on standard output with its first space. */
static void drop_greeting(void)
{
    fflush(stdout);
    const int kept = fcntl(STDOUT_FILENO, F_DUPFD_CLOEXEC, 0);
    const int nowhere = kept < 0 ? -1 : open("/dev/null", O_WRONLY | O_CLOEXEC);
    if (nowhere >= 0) {
        dup2(nowhere, STDOUT_FILENO);
        cpSpaceFree(cpSpaceNew());
        fflush(stdout);
        dup2(kept, STDOUT_FILENO);
        close(nowhere);
    }
    if (kept >= 0)
        close(kept);
}

ua_status ua_pusht_create(ua_pusht_start start, ua_pusht **world, ua_error *error)
{
    static pthread_once_t greeted = PTHREAD_ONCE_INIT;
    pthread_once(&greeted, drop_greeting);
    ua_pusht *w = *world = calloc(1, sizeof *w);
    if (!w)
        return ua_fail_memory(error, "the simulator");
    w->space = cpSpaceNew();
    cpSpaceSetDamping(w->space, 0); /* the block stops when it is not pushed */
    furnish(w);
    cpBodySetPosition(w->agent, cpv(start.values[0], start.values[1]));
    cpBodySetPosition(w->block, cpv(start.values[2], start.values[3]));
    cpBodySetAngle(w->block, start.values[4]);
    cpSpaceStep(w->space, tick);
    return UA_OK;
}

void ua_pusht_destroy(ua_pusht *w)
{
    if (!w)
        return;
    cpSpaceFree(w->space);
    for (int i = 0; i < SHAPES; i++)
        cpShapeFree(w->shapes[i]);
    cpBodyFree(w->agent);
    cpBodyFree(w->block);
    free(w);
}

static ua_pose pose_of(const cpBody *body)
{
    const cpVect origin = cpBodyGetPosition(body);
    return ua_pose_at(origin.x, origin.y, cpBodyGetAngle(body));
}

ua_pusht_outcome ua_pusht_outcome_now(const ua_pusht *w)
{
    const double coverage = ua_pusht_coverage(pose_of(w->block));
    return (ua_pusht_outcome){fmin(coverage / UA_PUSHT_ENOUGH, 1), coverage > UA_PUSHT_ENOUGH};
}

void ua_pusht_step(ua_pusht *w, const float *action)
{
    const cpVect target = cpv((double)action[0], (double)action[1]);
    for (int i = 0; i < TICKS_A_STEP; i++) {
        const cpVect gap = cpvsub(target, cpBodyGetPosition(w->agent));
        const cpVect velocity = cpBodyGetVelocity(w->agent);
        const cpVect acceleration = cpvsub(cpvmult(gap, stiffness), cpvmult(velocity, drag));
        cpBodySetVelocity(w->agent, cpvadd(velocity, cpvmult(acceleration, tick)));
        cpSpaceStep(w->space, tick);
    }
}

void ua_pusht_state(const ua_pusht *w, float *state)
{
    const cpVect agent = cpBodyGetPosition(w->agent), block = cpBodyGetPosition(w->block);
    const double angle = cpBodyGetAngle(w->block);
    const double values[UA_PUSHT_STATE] = {agent.x, agent.y, block.x, block.y,
                                           angle - 2 * M_PI * floor(angle / (2 * M_PI))};
    for (int i = 0; i < UA_PUSHT_STATE; i++)
        state[i] = (float)values[i];
}

/* Chipmunk2D's debug drawing marks a contact along its normal, to 2 beyond either surface. */
static void note_contact(cpVect a, cpVect b, cpSpaceDebugColor colour, void *context)
{
    (void)colour;
    ua_scene *scene = context;
    if (scene->contact_count == UA_MAX_CONTACTS)
        return;
    scene->contacts[scene->contact_count][0] = point_of(a);
    scene->contacts[scene->contact_count++][1] = point_of(b);
}

ua_scene ua_pusht_scene(const ua_pusht *w)
{
    ua_scene scene = {.agent = point_of(cpBodyGetPosition(w->agent)), .block = pose_of(w->block)};
    cpSpaceDebugDrawOptions options = {
        .drawSegment = note_contact, .flags = CP_SPACE_DEBUG_DRAW_COLLISION_POINTS, .data = &scene};
    cpSpaceDebugDraw(w->space, &options);
    return scene;
}

#else /* No world can be made, so the functions that take one are never reached. */

const char *ua_pusht_engine(void)
{
    return NULL;
}

ua_status ua_pusht_create(ua_pusht_start start, ua_pusht **world, ua_error *error)
{
    (void)start;
    *world = NULL;
    return ua_pusht_require(error);
}

void ua_pusht_destroy(ua_pusht *world)
{
    (void)world;
}

ua_pusht_outcome ua_pusht_outcome_now(const ua_pusht *world)
{
    (void)world;
    return (ua_pusht_outcome){0};
}

void ua_pusht_step(ua_pusht *world, const float *action)
{
    (void)world, (void)action;
}

void ua_pusht_state(const ua_pusht *world, float *state)
{
    (void)world, (void)state;
}

ua_scene ua_pusht_scene(const ua_pusht *world)
{
    (void)world;
    return (ua_scene){0};
}

#endif
