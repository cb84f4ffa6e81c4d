#include "sample/recorder.h"

static ua_device *device_of(const ua_script *s)
{
    return s->field.engine->device;
}

static int64_t batch_elements(const ua_script *s)
{
    return ua_shape_count(s->field.shape);
}

void ua_script_begin(ua_script *s, ua_reading reading)
{
    s->reading = reading;
    s->numbers_used = s->keys_used = 0;
}

ua_status ua_script_take_room(ua_script *s, ua_arena *arena, ua_error *error)
{
    if (s->error.status != UA_OK) {
        *error = s->error;
        return error->status;
    }
    s->device_numbers = ua_engine_buffer(s->field.engine, s->most_numbers);
    s->device_keys = ua_engine_buffer(s->field.engine, s->most_keys * UA_ELEMENTS_OF(ua_draw_key));
    s->numbers = UA_NEW(arena, float, s->most_numbers);
    s->keys = UA_NEW(arena, ua_draw_key, s->most_keys);
    return arena->failed ? ua_fail_memory(error, "a step's coefficients") : UA_OK;
}

ua_flops ua_script_flops(const ua_script *s)
{
    ua_flops flops = {0};
    for (int wants = 0; wants < UA_WANT_SETS; wants++)
        if (s->runs[wants] > 0)
            flops = ua_add_flops(flops, (double)s->runs[wants], s->field.programs[wants]->flops);
    return flops;
}

void ua_script_upload(const ua_script *s)
{
    if (s->numbers_used > 0)
        ua_engine_upload(s->field.engine, s->device_numbers, s->numbers, s->numbers_used);
    if (s->keys_used > 0)
        ua_engine_upload(s->field.engine, s->device_keys, s->keys,
                         s->keys_used * UA_ELEMENTS_OF(ua_draw_key));
}

static ua_slot number(ua_script *s, double value)
{
    if (s->reading == UA_GATHER)
        s->numbers[s->numbers_used] = (float)value;
    s->most_numbers = ua_imax(s->most_numbers, s->numbers_used + 1);
    return ua_element(s->device_numbers, s->numbers_used++);
}

static ua_slot key_of_lane(ua_script *s, int64_t lane)
{
    if (s->reading == UA_GATHER) {
        s->keys[s->keys_used] = s->key;
        s->keys[s->keys_used].stream = (uint32_t)lane;
    }
    s->most_keys = ua_imax(s->most_keys, s->keys_used + 1);
    return ua_element(s->device_keys, s->keys_used++ * UA_ELEMENTS_OF(ua_draw_key));
}

void ua_assign(ua_script *s, ua_slot to, ua_slot from, int64_t count)
{
    if (s->reading == UA_QUEUE && ua_slot_data(to) != ua_slot_data(from))
        ua_engine_copy(s->field.engine, to, from, count);
}

void ua_clear(ua_script *s, ua_slot buffer)
{
    if (s->reading == UA_QUEUE)
        device_of(s)->runtime->zero(device_of(s), ua_slot_data(buffer),
                                    batch_elements(s) * (int64_t)sizeof(float));
}

void ua_evaluate(ua_script *s, ua_slot x, double t, unsigned wants)
{
    ua_guided_field *field = &s->field;
    ua_assign(s, field->x, x, batch_elements(s));
    ua_assign(s, field->t, number(s, t), 1);
    if (s->reading == UA_QUEUE)
        ua_program_run(field->programs[wants]);
    if (s->reading == UA_PLAN && s->error.status == UA_OK &&
        ua_guided_field_compile(field, wants, &s->error) == UA_OK)
        s->runs[wants]++;
}

void ua_combine(ua_script *s, ua_slot out, int64_t lanes, const ua_term *terms)
{
    ua_slot weights[UA_MIX_TERMS];
    int count = 0;
    for (; count < UA_MIX_TERMS && terms[count].x.region; count++)
        weights[count] = number(s, terms[count].weight);
    if (s->reading != UA_QUEUE)
        return;
    ua_mix_args args = {lanes, batch_elements(s), count, .out = ua_slot_data(out)};
    for (int i = 0; i < count; i++) {
        args.term[i].x = ua_slot_data(terms[i].x);
        args.term[i].weight = ua_slot_data(weights[i]);
    }
    device_of(s)->kernels->mix(device_of(s), &args);
}

void ua_add_products(ua_script *s, ua_slot sum, double weight, int64_t lanes, ua_slot a, ua_slot b)
{
    const ua_slot factor = number(s, weight);
    if (s->reading == UA_QUEUE)
        device_of(s)->kernels->moment(
            device_of(s), &(ua_moment_args){lanes, batch_elements(s), ua_slot_data(factor),
                                            ua_slot_data(a), ua_slot_data(b), ua_slot_data(sum)});
}

void ua_add_draw(ua_script *s, ua_variance_estimate e, int64_t index, ua_slot d)
{
    const double weight = 1 / (double)(e.draws - 1);
    if (index == 0) {
        ua_clear(s, e.variance);
        ua_clear(s, e.sum);
    }
    ua_add_products(s, e.variance, weight, 1, d, d);
    ua_add_products(s, e.sum, 1, 1, d, (ua_slot){0});
    if (index == e.draws - 1)
        ua_add_products(s, e.variance, -weight / (double)e.draws, 1, e.sum, e.sum);
}

void ua_mark_largest(ua_script *s, ua_slot mask, ua_slot values, int64_t top, ua_slot sums)
{
    const int64_t batch = s->field.shape.dim[0];
    if (s->reading == UA_QUEUE)
        device_of(s)->kernels->score(device_of(s),
                                     &(ua_score_args){batch, batch_elements(s) / batch, top, 1,
                                                      ua_slot_data(values), ua_slot_data(sums),
                                                      ua_slot_data(mask)});
}

void ua_draw(ua_script *s, ua_slot out, ua_slot variance, ua_draws draws)
{
    const ua_slot key = key_of_lane(s, draws.first_lane);
    const int64_t batch = s->field.shape.dim[0];
    if (s->reading == UA_QUEUE)
        device_of(s)->kernels->random(
            device_of(s), &(ua_random_args){draws.lanes, batch, batch_elements(s) / batch,
                                            ua_slot_data(key), draws.purpose, draws.signs, NULL,
                                            ua_slot_data(variance), ua_slot_data(out)});
}

void ua_update_variance(ua_script *s, ua_variance_slots slots, double span, ua_slot sigma,
                        bool replace)
{
    const ua_slot h = number(s, span);
    const int64_t batch = s->field.shape.dim[0];
    if (s->reading == UA_QUEUE)
        device_of(s)->kernels->variance(
            device_of(s),
            &(ua_variance_args){batch, batch_elements(s) / batch, replace, ua_slot_data(h),
                                ua_slot_data(sigma), ua_slot_data(slots.change),
                                ua_slot_data(slots.variance), ua_slot_data(slots.clamped)});
}
