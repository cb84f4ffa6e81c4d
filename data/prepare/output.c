#include "data/prepare/output.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "core/config/options.h"
#include "core/text.h"
#include "io/format.h"
#include "io/hdf5/wrap.h"

typedef struct {
    int64_t digest, offset, done, skipped;
} progress;

#define NUMBER(name)                                                                               \
    {                                                                                              \
#name, UA_OPTION_INT, offsetof(progress, name), .most = 1e15                               \
    }
static const ua_option progress_option_table[] = {
    NUMBER(digest), NUMBER(offset), NUMBER(done), NUMBER(skipped), {0}};

static ua_status refuse_write(const ua_prepared *out, ua_error *error)
{
    return ua_fail(error, UA_ERROR_IO, "%s: cannot write: %s", out->plan.path, strerror(errno));
}

static int64_t row_bytes(const ua_prepared *out)
{
    return ua_shape_count(ua_shape_item(out->plan.shape)) * ua_element_type(out->plan.type).bytes;
}

static int64_t end_of_rows(const ua_prepared *out)
{
    return out->offset + (out->done - out->skipped_count) * row_bytes(out);
}

ua_status ua_prepared_skip(ua_prepared *out, int64_t item, ua_error *error)
{
    int32_t *skipped =
        ua_arena_grow(&out->arena, out->skipped, out->skipped_count, sizeof(int32_t));
    if (!skipped)
        return ua_fail_memory(error, "the list of broken files");
    out->skipped = skipped;
    skipped[out->skipped_count++] = (int32_t)item;
    return UA_OK;
}

static ua_status read_progress(ua_prepared *out, ua_h5 *file, ua_settings *settings,
                               ua_error *error)
{
    progress p = {0};
    UA_TRY(ua_h5_read_attributes(file, "/", settings, error));
    if (ua_format_check(settings, "progress", UA_PROGRESS_FORMAT, error) != UA_OK)
        return ua_error_prefix(error, "%s", out->progress.text);
    UA_TRY(
        ua_sections_read(&(ua_section){"", progress_option_table, &p}, 1, settings, true, error));
    if (p.digest == out->plan.dated_digest && out->plan.dated_advice)
        return ua_fail(error, UA_ERROR_INPUT, "%s was begun by uaflow 0.1.0: %s", out->plan.path,
                       out->plan.dated_advice);
    if ((p.digest != out->plan.digest && p.digest != out->plan.dated_digest) ||
        p.done > out->plan.shape.dim[0] || p.skipped > p.done)
        return ua_fail(
            error, UA_ERROR_INPUT,
            "%s was begun with other files or flags: run that command again to finish it",
            out->plan.path);
    ua_shape shape = UA_SHAPE(0);
    if (p.skipped > 0)
        UA_TRY(ua_h5_shape(file, "skipped", &shape, error));
    for (int64_t i = 0; i < p.skipped; i++) {
        int32_t item = -1;
        if (shape.rank == 1)
            UA_TRY(ua_h5_read(file, "skipped", i, 1, UA_I32, &item, error));
        if (item <= (i > 0 ? out->skipped[i - 1] : -1) || item >= p.done)
            return ua_fail(error, UA_ERROR_INPUT, "%s is damaged", out->progress.text);
        UA_TRY(ua_prepared_skip(out, item, error));
    }
    out->offset = p.offset;
    out->done = p.done;
    if (lseek(fileno(out->draft.stream), 0, SEEK_END) < end_of_rows(out))
        return ua_fail(error, UA_ERROR_INPUT, "%s is cut short", out->draft.temporary.text);
    return out->plan.counts.table ? ua_sections_read(&out->plan.counts, 1, settings, true, error)
                                  : UA_OK;
}

static ua_status resume(ua_prepared *out, ua_error *error)
{
    ua_h5 *file;
    ua_settings settings = {0};
    UA_TRY(ua_h5_open(out->progress.text, &file, error));
    ua_status status = read_progress(out, file, &settings, error);
    ua_settings_release(&settings);
    ua_h5_close(file);
    return status;
}

/* Learns where rows go, and reserves their space on disk. */
static ua_status begin(ua_prepared *out, ua_error *error)
{
    const ua_prepared_plan *plan = &out->plan;
    ua_h5 *file;
    out->done = out->skipped_count = 0;
    out->skipped = NULL;
    out->saved = false;
    unlink(out->progress.text);
    if (ftruncate(fileno(out->draft.stream), 0) != 0)
        return refuse_write(out, error);
    ua_status status =
        ua_h5_wrap(&out->draft, plan->array, plan->shape, plan->type, &out->offset, &file, error);
    ua_h5_close(file);
    return status;
}

ua_status ua_prepared_open(ua_prepared *out, ua_prepared_plan plan, ua_error *error)
{
    *out = (ua_prepared){.plan = plan};
    const char *beside = ua_arena_printf(&out->arena, "%s.progress", plan.path);
    UA_TRY(beside ? ua_filename_set(&out->progress, beside, error)
                  : ua_fail_memory(error, "a path"));
    UA_TRY(ua_file_refuse_input(beside, error));
    ua_file_take_over(beside);
    UA_TRY(ua_draft_resume(&out->draft, plan.path, error));
    out->saved = ua_file_exists(beside) && lseek(fileno(out->draft.stream), 0, SEEK_END) > 0;
    if (out->saved && resume(out, error) == UA_OK)
        return UA_OK;
    if (!out->saved || plan.overwrite)
        return begin(out, error);
    const ua_error cause = *error;
    return ua_fail(error, cause.status, "%s; --overwrite starts afresh", cause.message);
}

ua_status ua_prepared_append(ua_prepared *out, int64_t items, const void *rows, int64_t count,
                             ua_error *error)
{
    out->done += items;
    const int64_t size = count * row_bytes(out), start = end_of_rows(out) - size;
    for (int64_t written = 0, now; written < size; written += ua_imax(now, 0)) {
        now = pwrite(fileno(out->draft.stream), (const char *)rows + written,
                     (size_t)(size - written), start + written);
        if (now < 0 && errno != EINTR)
            return refuse_write(out, error);
    }
    return UA_OK;
}

static ua_status write_progress(const ua_prepared *out, ua_h5 *file, ua_settings *settings,
                                ua_error *error)
{
    progress p = {out->plan.digest, out->offset, out->done, out->skipped_count};
    UA_TRY(ua_format_stamp(settings, "progress", UA_PROGRESS_FORMAT, error));
    UA_TRY(ua_section_write((ua_section){"", progress_option_table, &p}, settings, error));
    if (out->plan.counts.table)
        UA_TRY(ua_section_write(out->plan.counts, settings, error));
    UA_TRY(ua_h5_write_attributes(file, "/", settings, error));
    if (p.skipped > 0) {
        UA_TRY(ua_h5_add(file, "skipped", UA_SHAPE(p.skipped), UA_I32, error));
        UA_TRY(ua_h5_write(file, "skipped", 0, p.skipped, out->skipped, error));
    }
    return ua_h5_commit(file, error);
}

ua_status ua_prepared_save(ua_prepared *out, ua_error *error)
{
    ua_h5 *file;
    ua_settings settings = {0};
    if (fdatasync(fileno(out->draft.stream)) != 0) /* the rows, and only then their count */
        return refuse_write(out, error);
    UA_TRY(ua_h5_create(out->progress.text, &file, error));
    ua_status status = write_progress(out, file, &settings, error);
    out->saved |= status == UA_OK;
    ua_settings_release(&settings);
    ua_h5_close(file);
    return status;
}

/* Each run of items between two skipped ones. */
static ua_status write_labels(const ua_prepared *out, ua_h5 *file, const int32_t *labels,
                              ua_error *error)
{
    UA_TRY(ua_h5_add(file, "y", UA_SHAPE(out->done - out->skipped_count), UA_I32, error));
    for (int64_t i = 0, first = 0; i <= out->skipped_count; i++) {
        const int64_t end = i < out->skipped_count ? out->skipped[i] : out->done;
        if (end > first)
            UA_TRY(ua_h5_write(file, "y", first - i, end - first, labels + first, error));
        first = end + 1;
    }
    return UA_OK;
}

static ua_status wrap_rows(ua_prepared *out, const int32_t *labels, const ua_settings *attributes,
                           ua_h5 **file, ua_error *error)
{
    ua_shape shape = out->plan.shape;
    int64_t offset;
    shape.dim[0] -= out->skipped_count;
    if (ftruncate(fileno(out->draft.stream), end_of_rows(out)) != 0)
        return refuse_write(out, error);
    UA_TRY(ua_h5_wrap(&out->draft, out->plan.array, shape, out->plan.type, &offset, file, error));
    if (offset != out->offset)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s was begun with another version of HDF5: start again", out->plan.path);
    if (labels)
        UA_TRY(write_labels(out, *file, labels, error));
    UA_TRY(ua_h5_write_attributes(*file, "/", attributes, error));
    return ua_h5_commit(*file, error);
}

ua_status ua_prepared_finish(ua_prepared *out, const int32_t *labels, const ua_settings *attributes,
                             ua_error *error)
{
    ua_h5 *file = NULL;
    ua_status status = wrap_rows(out, labels, attributes, &file, error);
    ua_h5_close(file);
    UA_TRY(status);
    UA_TRY(ua_draft_commit(&out->draft, error));
    unlink(out->progress.text);
    return UA_OK;
}

void ua_prepared_close(ua_prepared *out, bool keep)
{
    if (out->draft.stream && keep && out->saved) {
        fclose(out->draft.stream);
    } else if (out->draft.stream) {
        unlink(out->progress.text);
        ua_draft_discard(&out->draft);
    }
    ua_arena_release(&out->arena);
}
