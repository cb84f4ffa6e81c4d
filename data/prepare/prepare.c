#include "data/prepare/prepare.h"

#include <inttypes.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "core/progress.h"
#include "core/text.h"
#include "data/prepare/output.h"
#include "data/prepare/raw/sources.h"
#include "io/format.h"

typedef struct {
    ua_raw *raw;
    const ua_prepare_job *job;
    ua_prepared out;
    ua_thread_pool *pool;
    ua_progress progress;
    ua_settings recipe, attributes;
    int64_t block; /* items at a time */
    uint8_t *items;
    ua_error *problems;
    float *images, *moments; /* [block, views, ...], for the encoder */
    int views;
    ua_arena arena;
} preparing;

static ua_status digest_recipe(preparing *p, uint32_t of_files, uint32_t *digest, ua_error *error)
{
    char facts[64];
    snprintf(facts, sizeof facts, "%s %d %" PRIu32, UA_VERSION, p->views, of_files);
    UA_TRY(ua_settings_set(&p->recipe, "facts", facts, "", error));
    *digest = ua_settings_digest(&p->recipe);
    return UA_OK;
}

/* Any change of a flag, a file's content or the program makes another job. */
static ua_status digest_job(preparing *p, ua_prepared_plan *plan, ua_error *error)
{
    const ua_latent_encoder *encoder = p->job->encoder;
    ua_identity inputs = p->raw->files.identity;
    if (encoder) {
        ua_raw_note_file(p->raw, encoder->precision, encoder->file);
        inputs = ua_identity_join(inputs, ua_identity_of(encoder->file));
        inputs.digest =
            ua_digest(inputs.digest, encoder->precision, (int64_t)strlen(encoder->precision));
        inputs.digest = ua_digest(inputs.digest, &encoder->scale, sizeof encoder->scale);
    }
    if (encoder && encoder->stats) {
        ua_raw_note_file(p->raw, "stats", encoder->stats);
        inputs = ua_identity_join(inputs, ua_identity_of(encoder->stats));
    }
    UA_TRY(ua_section_write((ua_section){"", ua_raw_option_table, &p->raw->options}, &p->recipe,
                            error));
    UA_TRY(digest_recipe(p, p->raw->digest, &plan->dated_digest, error));
    if (p->raw->decodes) {
        ua_pixel_options *pixels = &p->raw->options.pixels;
        UA_TRY(
            ua_section_write((ua_section){"", ua_pixel_option_table, pixels}, &p->recipe, error));
        plan->counts = (ua_section){"pixels", ua_pixel_count_table, &p->raw->pixels};
        if (!pixels->legacy)
            plan->dated_advice = "pass --legacy-pixels to finish it with that release's pixels";
    }
    ua_settings_remove(&p->recipe,
                       "labels"); /* they are written last, from the file as it is now */
    return digest_recipe(p, (uint32_t)inputs.digest, &plan->digest, error);
}

static ua_status allocate(preparing *p, ua_error *error)
{
    const ua_latent_encoder *encoder = p->job->encoder;
    const int64_t item_bytes = ua_raw_item_bytes(p->raw);
    p->block = encoder ? encoder->batch : ua_raw_block(p->raw, p->job->threads);
    p->items = UA_NEW(&p->arena, uint8_t, p->block * item_bytes);
    p->problems = UA_NEW(&p->arena, ua_error, p->block);
    if (encoder) {
        p->images = UA_NEW(&p->arena, float, p->block * p->views * ua_shape_count(p->raw->item));
        p->moments =
            UA_NEW(&p->arena, float, p->block * p->views * ua_shape_count(encoder->result));
    }
    p->pool = ua_thread_pool_create(p->job->threads);
    return p->arena.failed || !p->pool ? ua_fail_memory(error, "a block of items") : UA_OK;
}

/* An image in [-1, 1], and after it its mirror. */
static ua_status make_views(const preparing *p, const uint8_t *item, float *views, ua_error *error)
{
    const int64_t count = ua_shape_count(p->raw->item), width = ua_shape_cols(p->raw->item);
    const bool bytes = p->raw->type == UA_AS_U8;
    ua_load_floats(ua_element_type(p->raw->type), item, count, views);
    for (int64_t i = 0; i < count; i++) {
        if (bytes)
            views[i] = views[i] / 127.5F - 1;
        else if (fabsf(views[i]) > 1.01F)
            return ua_fail(error, UA_ERROR_INPUT,
                           "%s: a VAE takes pixels in [-1, 1], found %g; see --white", p->raw->path,
                           (double)views[i]);
    }
    for (int64_t line = 0; p->views == 2 && line < count; line += width)
        for (int64_t x = 0; x < width; x++)
            views[count + line + x] = views[line + width - 1 - x];
    return UA_OK;
}

static ua_status encode(preparing *p, int64_t count, ua_error *error)
{
    const ua_latent_encoder *encoder = p->job->encoder;
    for (int64_t i = 0; i < count; i++)
        UA_TRY(make_views(p, p->items + i * ua_raw_item_bytes(p->raw),
                          p->images + i * p->views * ua_shape_count(p->raw->item), error));
    return encoder->run(encoder->network, p->images, count * p->views, p->moments, error);
}

static ua_status add_block(preparing *p, ua_error *error)
{
    const int64_t first = p->out.done, count = ua_imin(p->block, p->raw->count - first);
    const int64_t item_bytes = ua_raw_item_bytes(p->raw);
    int64_t kept = 0;
    UA_TRY(ua_raw_read(p->raw, p->pool, first, count, p->items, p->problems, error));
    for (int64_t i = 0; i < count; i++) {
        if (p->problems[i].status == UA_OK) {
            memmove(p->items + kept++ * item_bytes, p->items + i * item_bytes, (size_t)item_bytes);
            continue;
        }
        ua_progress_break(&p->progress);
        ua_warn(p->raw->options.warnings, "skipped %s", p->problems[i].message);
        UA_TRY(ua_prepared_skip(&p->out, first + i, error));
    }
    if (p->moments && kept > 0)
        UA_TRY(encode(p, kept, error));
    return ua_prepared_append(&p->out, count, p->moments ? (void *)p->moments : p->items, kept,
                              error);
}

static ua_status add_blocks(preparing *p, ua_error *error)
{
    for (double saved = ua_now(); p->out.done < p->raw->count;) {
        UA_TRY(add_block(p, error));
        char broken[48] = "";
        if (p->out.skipped_count > 0)
            snprintf(broken, sizeof broken, "%s skipped", ua_count_text(p->out.skipped_count).text);
        ua_progress_update(&p->progress, (double)p->out.done, broken);
        const bool stops = p->job->stop && *p->job->stop && p->out.done < p->raw->count;
        if (stops || ua_now() - saved >= p->job->save_every) {
            UA_TRY(ua_prepared_save(&p->out, error));
            saved = ua_now();
        }
        if (stops)
            return ua_fail(error, UA_ERROR_STOPPED,
                           "stopped after %s of %s: run the same command again to go on",
                           ua_count_text(p->out.done).text, ua_count_text(p->raw->count).text);
    }
    return UA_OK;
}

static ua_status note(preparing *p, const char *key, const char *value, ua_error *error)
{
    return value ? ua_settings_set(&p->attributes, key, value, "", error) : UA_OK;
}

static ua_status note_skipped(preparing *p, ua_error *error)
{
    char *names = NULL;
    size_t length;
    FILE *list = open_memstream(&names, &length);
    for (int64_t i = 0; list && i < p->out.skipped_count; i++)
        fprintf(list, "%s%s", i > 0 ? "\n" : "",
                p->raw->layout.files[p->out.skipped[i]].entry->name);
    ua_status status = list && fclose(list) == 0 ? note(p, "skipped", names, error)
                                                 : ua_fail_memory(error, "the broken files' names");
    free(names);
    return status;
}

static ua_status finish(preparing *p, ua_error *error)
{
    const ua_raw *raw = p->raw;
    const ua_latent_encoder *encoder = p->job->encoder;
    if (p->out.skipped_count == raw->count)
        return ua_fail(error, UA_ERROR_INPUT, "%s: none of its images can be read", raw->path);
    UA_TRY(ua_format_stamp(&p->attributes, "dataset", UA_DATASET_FORMAT, error));
    UA_TRY(note(p, "source", raw->path, error));
    UA_TRY(ua_raw_note_attributes(raw, &p->attributes, error));
    if (raw->options.size > 0)
        UA_TRY(note(p, "crop", ua_real_text((double)raw->options.size).text, error));
    if (p->out.skipped_count > 0 && raw->decodes)
        UA_TRY(note_skipped(p, error));
    if (encoder) {
        UA_TRY(note(p, "latent.scale", ua_float_text((float)encoder->scale).text, error));
        UA_TRY(note(p, "latent.vae", encoder->file, error));
        UA_TRY(note(p, "latent.stats", encoder->stats, error));
    }
    if (encoder && encoder->notes)
        UA_TRY(ua_settings_merge(&p->attributes, encoder->notes, "", error));
    UA_TRY(ua_prepared_finish(&p->out, raw->labels, &p->attributes, error));
    ua_shape shape = p->out.plan.shape;
    shape.dim[0] -= p->out.skipped_count;
    ua_log(raw->log, "wrote %s: %s %s of %s%s", p->job->path, p->out.plan.array,
           ua_shape_text(shape).text, p->out.plan.type == UA_AS_U8 ? "bytes" : "f32",
           raw->labels ? ", and y" : "");
    ua_pixels_report(&raw->options.pixels, &raw->pixels, raw->log, raw->options.warnings);
    if (p->out.skipped_count > 0)
        ua_warn(raw->options.warnings,
                "%s of %s files could not be read; the attribute `skipped` names them",
                ua_count_text(p->out.skipped_count).text, ua_count_text(raw->count).text);
    return UA_OK;
}

static ua_status open_output(preparing *p, ua_error *error)
{
    const ua_raw *raw = p->raw;
    const ua_latent_encoder *encoder = p->job->encoder;
    const ua_shape row =
        encoder ? ua_shape_batched(p->views, encoder->result) : ua_raw_row_shape(raw);
    ua_prepared_plan plan = {.path = p->job->path,
                             .array = encoder ? "moments" : ua_raw_array_name(raw),
                             .shape = ua_shape_batched(raw->count, row),
                             .type = encoder ? UA_AS_F32 : raw->type,
                             .overwrite = p->job->overwrite};
    if (ua_shape_count(plan.shape) < 0)
        return ua_fail(error, UA_ERROR_INPUT, "%s: %s has more than 2^48 elements", raw->path,
                       ua_shape_text(plan.shape).text);
    UA_TRY(digest_job(p, &plan, error));
    UA_TRY(ua_prepared_open(&p->out, plan, error));
    if (p->out.done > 0)
        ua_log(raw->log, "going on after %s of %s", ua_count_text(p->out.done).text,
               ua_count_text(raw->count).text);
    p->progress = ua_progress_start(raw->log, "prepare", raw->item.rank == 3 ? "images" : "rows",
                                    p->out.done, raw->count);
    return UA_OK;
}

ua_status ua_prepare(ua_raw *raw, const ua_prepare_job *job, ua_error *error)
{
    preparing p = {raw, job, .views = job->encoder && job->encoder->flips ? 2 : 1};
    raw->stop = job->stop;
    ua_status status = open_output(&p, error);
    const bool opened = status == UA_OK;
    if (status == UA_OK)
        status = allocate(&p, error);
    if (status == UA_OK)
        status = add_blocks(&p, error);
    ua_progress_break(&p.progress);
    if (status == UA_OK)
        status = finish(&p, error);
    /* A source that proves bad, as by a checksum at its end, spoils the rows that it gave. */
    ua_prepared_close(&p.out, !opened || (status != UA_ERROR_INPUT && status != UA_ERROR_USAGE));
    ua_thread_pool_destroy(p.pool);
    ua_settings_release(&p.recipe);
    ua_settings_release(&p.attributes);
    ua_arena_release(&p.arena);
    return status;
}
