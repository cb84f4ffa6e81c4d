/* Feeds a reader damaged copies of a sound file. UAFLOW_MUTATIONS sets how many. */
#ifndef UA_TESTS_IO_MUTATIONS_H
#define UA_TESTS_IO_MUTATIONS_H

#include <stdlib.h>
#include <string.h>

#include "core/file.h"
#include "core/philox.h"
#include "core/text.h"
#include "tests/support/testing.h"

typedef struct {
    uint8_t *bytes;
    size_t size;
} contents;

static inline contents contents_of(const char *path)
{
    ua_error error;
    ua_input input;
    assert_ok(ua_input_open(&input, path, &error));
    contents whole = {scratch(input.size + 1, 1), (size_t)input.size};
    assert_ok(ua_input_read(&input, 0, input.size, whole.bytes, &error));
    ua_input_close(&input);
    return whole;
}

/* Where some bytes first occur. */
static inline uint8_t *place_of(contents in, const void *bytes, size_t size)
{
    uint8_t *place = memmem(in.bytes, in.size, bytes, size);
    require(place, "the bytes are not in the file");
    return place;
}

/* Flips a bit, sets a byte, sets four to 0xFF, copies a run from elsewhere, or cuts the end. */
static inline void mutate(contents *c, ua_random_block random)
{
    size_t at = random.word[0] % c->size, from = random.word[1] % c->size;
    size_t left = c->size - (at > from ? at : from), run = 1 + random.word[2] % 16;
    uint32_t kind = random.word[3] % 16;
    if (kind < 6)
        c->bytes[at] ^= (uint8_t)(1 << random.word[2] % 8);
    else if (kind < 11)
        c->bytes[at] = (uint8_t)random.word[2];
    else if (kind < 12)
        memset(c->bytes + at, 0xFF, left < 4 ? left : 4);
    else if (kind < 15)
        memmove(c->bytes + at, c->bytes + from, left < run ? left : run);
    else
        c->size = at + 1;
}

/* Each copy must be read or refused by name; the sanitisers watch for the rest. */
static inline void check_mutations(const char *path, ua_status (*read)(const char *, ua_error *))
{
    ua_error error;
    assert_ok(read(path, &error));
    const char *asked = getenv("UAFLOW_MUTATIONS");
    int64_t rounds = 500, refused = 0;
    require(!asked || ua_parse_int(asked, &rounds), "UAFLOW_MUTATIONS is not a number");
    contents sound = contents_of(path), copy = contents_of(path);
    for (uint32_t round = 0; round < rounds; round++) {
        memcpy(copy.bytes, sound.bytes, sound.size);
        copy.size = sound.size;
        for (uint32_t i = 0; i <= round % 3; i++)
            mutate(&copy, ua_draw_block((ua_draw_key){.step = round}, UA_DRAW_TEST, i));
        const char *mutant = scratch_file("mutant", copy.bytes, copy.size);
        ua_status status = read(mutant, &error);
        require(status == UA_OK || (status == UA_ERROR_INPUT && strstr(error.message, mutant)),
                "mutation %u of %s: %s", round, path, error.message);
        refused += status != UA_OK;
        remove(mutant);
    }
    assert_true(refused > 0 && refused < rounds); /* both ways out were taken */
}

#endif
