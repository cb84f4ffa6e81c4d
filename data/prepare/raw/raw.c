/* From a file or a stored row to an item: decoding, rounding, cropping, and channels first. */
#include "data/prepare/raw/raw.h"

#include <inttypes.h>
#include <math.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <zlib.h>

#include "core/progress.h"
#include "core/text.h"
#include "io/image.h"

#define AT(member) offsetof(ua_raw_options, member)

static const char *const split_names[] = {"train", "test", NULL};
static const char *const channel_names[] = {"auto", "first", "last", NULL};

const ua_option ua_raw_option_table[] = {
    {"size", UA_OPTION_INT, AT(size), NULL,
     "crop images to this square, as ADM does (default: as they are)", .least = 1, .most = 4096},
    {"grey", UA_OPTION_BOOL, AT(grey), "false", .help = "keep one channel, not RGB"},
    {"split", UA_OPTION_CHOICE, AT(split), "train", "of a data set that comes with both",
     .choices = split_names},
    {"array", UA_OPTION_FILENAME, AT(array), NULL,
     .help = "the array to take, in a file of several"},
    {"labels", UA_OPTION_FILENAME, AT(labels), NULL, .help = "an array in SOURCE, or another file"},
    {"no_labels", UA_OPTION_BOOL, AT(no_labels), "false", .help = "leave the labels out"},
    {"shape", UA_OPTION_INTS, AT(shape), NULL, "of a flat row, as in 3,32,32 (default: as stored)",
     .least = 1, .most = 1 << 28},
    {"channels", UA_OPTION_CHOICE, AT(channels), "auto", "where a stored image has them",
     .choices = channel_names},
    {"white", UA_OPTION_REAL, AT(white), NULL,
     "round pixels to bytes, with this as 255 (default: no rounding)", .least = -1e30,
     .most = 1e30},
    {"black", UA_OPTION_REAL, AT(black), "0", "and this as 0", .least = -1e30, .most = 1e30},
    {0},
};

void ua_raw_note_file(ua_raw *raw, const char *name, const char *path)
{
    struct stat file = {0};
    (void)stat(path, &file);
    const int64_t facts[] = {file.st_size, file.st_mtim.tv_sec};
    raw->digest = (uint32_t)crc32_z(raw->digest, (const Bytef *)name, strlen(name) + 1);
    raw->digest = (uint32_t)crc32_z(raw->digest, (const Bytef *)facts, sizeof facts);
}

static bool rounds(const ua_raw *raw)
{
    return raw->options.white != raw->options.black;
}

static ua_status plan_arrays(ua_raw *raw, ua_error *error)
{
    const ua_raw_options *o = &raw->options;
    const bool changes = o->size > 0 || o->grey;
    raw->type = raw->stores_bytes || rounds(raw) ? UA_AS_U8 : UA_AS_F32;
    raw->item = raw->stored;
    if (changes &&
        (raw->item.rank != 3 || raw->item.dim[0] > 4 || (o->grey && raw->item.dim[0] % 2 == 0)))
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: --%s needs grey or RGB images, and the items are %s; see --shape and "
                       "--channels",
                       raw->path, o->grey ? "grey" : "size", ua_shape_text(raw->item).text);
    if (changes && raw->type != UA_AS_U8)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: --%s works on bytes, and these are other numbers: give their range, "
                       "as in --white 1, --white 255 or --black -1 --white 1",
                       raw->path, o->grey ? "grey" : "size");
    if (o->grey)
        raw->item.dim[0] = 1;
    if (o->size > 0)
        raw->item.dim[1] = raw->item.dim[2] = o->size;
    return UA_OK;
}

/* Pixels that are stored as other numbers than bytes easily reach training at the wrong scale. */
static ua_status warn_of_range(ua_raw *raw, ua_error *error)
{
    if (raw->type != UA_AS_F32 || raw->item.rank != 3 || raw->item.dim[0] % 2 == 0)
        return UA_OK;
    const int64_t width = ua_shape_count(raw->item);
    const int64_t rows = ua_imin(raw->count, ua_ceil_div(1 << 18, width));
    float *values = UA_NEW(&raw->arena, float, rows *width), least = INFINITY, most = -INFINITY;
    if (!values)
        return ua_fail_memory(error, raw->path);
    UA_TRY(ua_raw_read_rows(raw, 0, rows, values, error));
    for (int64_t i = 0; i < rows * width; i++) {
        least = fminf(least, values[i]);
        most = fmaxf(most, values[i]);
    }
    if (least >= 0)
        ua_log(raw->log,
               "warning: the first values run from %g to %g and are kept, but models expect "
               "[-1, 1]; for pixels pass --white %s",
               (double)least, (double)most,
               most <= 1     ? "1"
               : most <= 255 ? "255"
                             : "65535");
    return UA_OK;
}

ua_status ua_raw_open(ua_raw *raw, const char *path, const ua_raw_options *options, FILE *log,
                      ua_error *error)
{
    *raw = (ua_raw){.path = path, .options = *options, .log = log};
    if (options->no_labels && *options->labels.text)
        return ua_fail(error, UA_ERROR_USAGE, "give --labels or --no-labels, not both");
    UA_TRY(ua_raw_open_arrays(raw, error));
    if (raw->count == 0)
        return ua_raw_list_images(raw, error);
    UA_TRY(plan_arrays(raw, error));
    return warn_of_range(raw, error);
}

void ua_raw_close(ua_raw *raw)
{
    for (int i = 0; i < UA_RAW_MAX_PARTS; i++) {
        ua_arrays_close(raw->parts[i].arrays);
        ua_input_close(&raw->parts[i].records);
    }
    free(raw->names);
    ua_arena_release(&raw->arena);
}

/* [rows, cols] -> [cols, rows] */
UA_SHARED void transpose(const uint8_t *from, int64_t rows, int64_t cols, int64_t size, uint8_t *to)
{
    for (int64_t col = 0; col < cols; col++)
        for (int64_t row = 0; row < rows; row++)
            memcpy(to + (col * rows + row) * size, from + (row * cols + col) * size, (size_t)size);
}

static ua_status finish_image(const ua_raw *raw, ua_bitmap image, uint8_t *item, ua_arena *arena,
                              ua_error *error)
{
    if (raw->options.grey && image.channels == 3)
        ua_image_make_grey(&image);
    if (raw->options.size > 0) {
        ua_bitmap square = {(int)raw->options.size, (int)raw->options.size, image.channels, NULL};
        square.pixels = UA_NEW(arena, uint8_t, ua_bitmap_bytes(&square));
        if (!square.pixels)
            return ua_fail_memory(error, "an image");
        UA_TRY(ua_bitmap_crop_adm(&image, &square, error));
        image = square;
    }
    transpose(image.pixels, (int64_t)image.width * image.height, image.channels, 1, item);
    return UA_OK;
}

static ua_status from_file(const ua_raw *raw, int64_t index, uint8_t *item, ua_arena *arena,
                           ua_error *error)
{
    ua_filename path;
    ua_bitmap image;
    UA_TRY(ua_filename_join(&path, raw->path, raw->names + raw->name_starts[index], error));
    ua_status status = ua_image_read(path.text, arena, &image, error);
    if (status == UA_ERROR_IO && ua_file_exists(path.text)) /* else its disk may have gone */
        return error->status = UA_ERROR_INPUT;
    return status == UA_OK ? finish_image(raw, image, item, arena, error) : status;
}

/* In place: the bytes take the row's start. */
static ua_status round_row(const ua_raw *raw, int64_t index, uint8_t *row, ua_error *error)
{
    const double black = raw->options.black, white = raw->options.white;
    const ua_number_type type = ua_element_type(raw->stores_bytes ? UA_AS_U8 : UA_AS_F32);
    for (int64_t i = 0, count = ua_shape_count(raw->stored); i < count; i++) {
        const double value = ua_load_number(type, row, i);
        const double level = rint((value - black) / (white - black) * 255);
        if (level < 0 || level > 255)
            return ua_fail(error, UA_ERROR_INPUT,
                           "%s: row %" PRId64 ": %g is not between --black %g and --white %g",
                           raw->path, index, value, black, white);
        row[i] = (uint8_t)level;
    }
    return UA_OK;
}

static ua_status from_row(const ua_raw *raw, int64_t index, uint8_t *row, uint8_t *item,
                          ua_arena *arena, ua_error *error)
{
    const ua_shape shape = raw->stored;
    const int64_t area = ua_shape_count(shape) / shape.dim[0];
    if (rounds(raw))
        UA_TRY(round_row(raw, index, row, error));
    if (!raw->channels_last && ua_shape_equal(shape, raw->item)) {
        memcpy(item, row, (size_t)ua_raw_item_bytes(raw));
        return UA_OK;
    }
    if (raw->type == UA_AS_F32) {
        transpose(row, area, shape.dim[0], sizeof(float), item);
        return UA_OK;
    }
    ua_bitmap image = {(int)shape.dim[2], (int)shape.dim[1], (int)shape.dim[0], row};
    if (!raw->channels_last) {
        image.pixels = UA_NEW(arena, uint8_t, ua_bitmap_bytes(&image));
        if (!image.pixels)
            return ua_fail_memory(error, "an image");
        transpose(row, shape.dim[0], area, 1, image.pixels);
    }
    return finish_image(raw, image, item, arena, error);
}

typedef struct {
    const ua_raw *raw;
    int64_t first, count, row_bytes;
    uint8_t *rows, *items;
    ua_error *problems;
    atomic_long *next;
} reading;

/* Images differ in cost, so each thread takes the next one rather than its share. */
static void read_items(const void *job, ua_range range, int member)
{
    (void)range;
    (void)member;
    const reading *r = job;
    for (int64_t i; (i = (*r->next)++) < r->count;) {
        ua_arena arena = {0};
        ua_error *problem = &r->problems[i];
        uint8_t *item = r->items + i * ua_raw_item_bytes(r->raw);
        problem->status = r->rows ? from_row(r->raw, r->first + i, r->rows + i * r->row_bytes, item,
                                             &arena, problem)
                                  : from_file(r->raw, r->first + i, item, &arena, problem);
        ua_arena_release(&arena);
    }
}

ua_status ua_raw_read(ua_raw *raw, ua_thread_pool *team, int64_t first, int64_t count, void *items,
                      ua_error *problems, ua_error *error)
{
    atomic_long next = 0;
    reading r = {raw, first, count, .items = items, .problems = problems, .next = &next};
    ua_status status = UA_OK;
    if (!raw->names) {
        r.row_bytes = ua_raw_row_bytes(raw);
        r.rows = malloc((size_t)(count * r.row_bytes));
        status = r.rows ? ua_raw_read_rows(raw, first, count, r.rows, error)
                        : ua_fail_memory(error, raw->path);
    }
    if (status == UA_OK)
        ua_thread_pool_run(team, count, read_items, &r);
    free(r.rows);
    for (int64_t i = 0; status == UA_OK && i < count; i++)
        if (problems[i].status != UA_OK && (!raw->names || problems[i].status != UA_ERROR_INPUT)) {
            *error = problems[i];
            status = error->status;
        }
    return status;
}
