/* From a file or a stored row to an item: decoding, rounding, cropping, and channels first. */
#include <inttypes.h>
#include <math.h>
#include <stdatomic.h>
#include <stdlib.h>

#include "data/prepare/raw/bits.h"
#include "data/prepare/raw/sources.h"
#include "io/image.h"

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

static ua_status from_file(const ua_raw *raw, int64_t index, uint8_t *item, ua_image_notes *notes,
                           ua_arena *arena, ua_error *error)
{
    const ua_image_options options = ua_pixel_decoding(&raw->options.pixels, &raw->pixels);
    ua_bitmap image;
    char *bytes;
    int64_t size;
    UA_TRY(ua_tree_read(&raw->layout.tree, raw->layout.files[index].entry, arena, &bytes, &size,
                        error));
    if (ua_image_decode(bytes, size, &options, arena, &image, notes, error) != UA_OK)
        return ua_error_prefix(error, "%s", ua_layout_locate(&raw->layout, index).text);
    UA_TRY(ua_raw_check_size(raw, index, image.width, image.height, error));
    return finish_image(raw, image, item, arena, error);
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
    if (ua_raw_rounds(raw))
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
    ua_image_notes *notes;
    atomic_long *next;
} reading;

/* Images differ in cost, so each thread takes the next one rather than its share. */
static void read_items(const void *job, ua_range range, int worker)
{
    (void)range;
    (void)worker;
    const reading *r = job;
    for (int64_t i; (i = (*r->next)++) < r->count;) {
        ua_arena arena = {0};
        ua_error *problem = &r->problems[i];
        uint8_t *item = r->items + i * ua_raw_item_bytes(r->raw);
        problem->status =
            r->rows
                ? from_row(r->raw, r->first + i, r->rows + i * r->row_bytes, item, &arena, problem)
                : from_file(r->raw, r->first + i, item, &r->notes[i], &arena, problem);
        ua_arena_release(&arena);
    }
}

/* The set's scale is sought only once a 16-bit image shows up. Its block is then read again. */
static ua_status read_images(ua_raw *raw, ua_thread_pool *pool, const reading *r, ua_error *error)
{
    ua_thread_pool_run(pool, r->count, read_items, r);
    bool deep = false;
    for (int64_t i = 0; i < r->count; i++)
        deep |= r->notes[i].deep;
    if (deep && raw->pixels.bits == 0) {
        UA_TRY(ua_raw_find_bits(raw, pool, error));
        *r->next = 0;
        ua_thread_pool_run(pool, r->count, read_items, r);
    }
    for (int64_t i = 0; i < r->count; i++)
        if (r->problems[i].status == UA_OK)
            ua_pixel_counts_add(&raw->pixels, &r->notes[i]);
    return UA_OK;
}

ua_status ua_raw_read(ua_raw *raw, ua_thread_pool *pool, int64_t first, int64_t count, void *items,
                      ua_error *problems, ua_error *error)
{
    atomic_long next = 0;
    reading r = {raw, first, count, .items = items, .problems = problems, .next = &next};
    ua_status status;
    if (raw->decodes) {
        r.notes = calloc((size_t)count, sizeof *r.notes);
        status = r.notes ? read_images(raw, pool, &r, error) : ua_fail_memory(error, raw->path);
    } else {
        r.row_bytes = ua_raw_row_bytes(raw);
        r.rows = malloc((size_t)(count * r.row_bytes));
        status = r.rows ? ua_raw_read_rows(raw, first, count, r.rows, error)
                        : ua_fail_memory(error, raw->path);
        if (status == UA_OK)
            ua_thread_pool_run(pool, count, read_items, &r);
    }
    free(r.notes);
    free(r.rows);
    for (int64_t i = 0; status == UA_OK && i < count; i++)
        if (problems[i].status != UA_OK &&
            (!raw->decodes || problems[i].status != UA_ERROR_INPUT)) {
            *error = problems[i];
            status = error->status;
        }
    return status;
}
