/* Lets a sampling step be written once, as its equations, and then be read three ways:
 *
 *     UA_PLAN     before there is memory: compiles the programs that it calls, and counts them
 *     UA_GATHER   collects its coefficients and random keys, for one upload
 *     UA_QUEUE    queues its kernels, which read those from device memory
 *
 * So steps that differ only in their numbers replay one recording. */
#ifndef UA_SAMPLE_RECORDER_H
#define UA_SAMPLE_RECORDER_H

#include "sample/field.h"

typedef enum { UA_PLAN, UA_GATHER, UA_QUEUE } ua_reading;

typedef struct {
    ua_guided_field field;
    ua_reading reading;
    ua_draw_key key; /* the seed, the step and the batch's first sample */

    /* The step's numbers and keys: how many so far, the most of any step, and where they are. */
    int64_t numbers_used, keys_used, most_numbers, most_keys;
    float *numbers;
    ua_draw_key *keys;
    ua_slot device_numbers, device_keys;

    int64_t runs[UA_WANT_SETS]; /* of each of the field's programs, in all that was planned */
    ua_error error;             /* of the same */
} ua_script;

void ua_script_begin(ua_script *script, ua_reading reading);
/* After all steps were planned. */
ua_status ua_script_take_room(ua_script *script, ua_arena *arena, ua_error *error);
ua_flops ua_script_flops(const ua_script *script);
/* After a step was gathered. */
void ua_script_upload(const ua_script *script);

/* Buffers hold one batch of samples, or `lanes` of them. */
void ua_evaluate(ua_script *script, ua_slot x, double t, unsigned wants);
void ua_assign(ua_script *script, ua_slot to, ua_slot from, int64_t count);
void ua_clear(ua_script *script, ua_slot buffer);

typedef struct {
    double weight;
    ua_slot x; /* no place ends the list */
} ua_term;
/* out = the sum of up to UA_MIX_TERMS terms. */
void ua_combine(ua_script *script, ua_slot out, int64_t lanes, const ua_term *terms);
#define UA_TERMS(...) ((const ua_term[UA_MIX_TERMS]){__VA_ARGS__})

/* sum += weight times the sum over lanes of a b; b is optional. */
void ua_add_products(ua_script *script, ua_slot sum, double weight, int64_t lanes, ua_slot a,
                     ua_slot b);
/* Sets `variance` to the unbiased variance of several draws d, as (the sum of d^2 -
 * (the sum of d)^2 / draws) / (draws - 1). So d should lie near 0. Call it for each in turn. */
typedef struct {
    int64_t draws;
    ua_slot variance, sum;
} ua_variance_estimate;
void ua_add_draw(ua_script *script, ua_variance_estimate estimate, int64_t index, ua_slot d);
/* mask = 1 at each sample's `top` largest values, and else 0. `sums` [B] is overwritten. */
void ua_mark_largest(ua_script *script, ua_slot mask, ua_slot values, int64_t top, ua_slot sums);
/* out = sqrt(variance) times signs, or normal draws; the variance is optional. */
typedef struct {
    ua_purpose purpose;
    bool signs;
    int64_t first_lane, lanes;
} ua_draws;
void ua_draw(ua_script *script, ua_slot out, ua_slot variance, ua_draws draws);
/* See ua_variance_args. */
typedef struct {
    ua_slot variance, change, clamped;
} ua_variance_slots;
void ua_update_variance(ua_script *script, ua_variance_slots slots, double span, ua_slot sigma,
                        bool replace);

#endif
