/* The names and shapes of a network's parameters. A network declares them as it is first built. */
#ifndef UA_AUTODIFF_RUNTIME_PARAMS_H
#define UA_AUTODIFF_RUNTIME_PARAMS_H

#include "core/arena.h"
#include "core/shape.h"

typedef enum { UA_BACKBONE, UA_HEAD, UA_FIXED, UA_PARAM_GROUPS } ua_param_group;

typedef struct {
    enum {
        UA_INIT_CONSTANT,  /* `scale` everywhere */
        UA_INIT_NORMAL,    /* of standard deviation `scale` */
        UA_INIT_UNIFORM,   /* between -scale and scale */
        UA_INIT_POSITIONS, /* DiT's sinusoids, on a grid that is `scale` tokens wide */
        UA_INIT_RAMPS, /* each row turns the sinusoids of t into a line in t, of slope up to `scale`
                        */
    } kind;
    float scale;
} ua_init;

typedef struct {
    const char *name;
    ua_shape shape;
    ua_init init;
    ua_param_group group;
} ua_param;

typedef struct {
    ua_param *items;
    int count;
    bool closed; /* a name that is not there is now an error, not a declaration */
    ua_arena arena;
} ua_params;

int ua_params_find(const ua_params *params, const char *name); /* or -1 */
/* Copies the name. Returns the new index, or -1 without memory. */
int ua_params_add(ua_params *params, ua_param param);
int64_t ua_params_total(const ua_params *params);
int64_t ua_params_largest(const ua_params *params);

/* A parameter's first values: a function of the seed and its name alone. */
void ua_param_initialise(const ua_param *param, uint64_t seed, float *values);

#endif
