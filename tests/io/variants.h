/* The image files that tests/oracle/image_variants.py wrote, and what each should give. */
#ifndef UA_TESTS_IO_VARIANTS_H
#define UA_TESTS_IO_VARIANTS_H

#include <zip.h>

#include "tests/io/mutations.h"

static inline zip_t *open_variants(void)
{
    zip_t *zip = zip_open("tests/io/files/variants.zip", ZIP_RDONLY, NULL);
    require(zip, "variants.zip is missing");
    return zip;
}

/* With a zero byte after it. */
static inline contents variant(zip_t *zip, const char *name)
{
    zip_stat_t facts;
    require(zip_stat(zip, name, 0, &facts) == 0, "no variant is called %s", name);
    const contents whole = {scratch((int64_t)facts.size + 1, 1), facts.size};
    zip_file_t *file = zip_fopen(zip, name, 0);
    assert_int_equal(zip_fread(file, whole.bytes, whole.size), whole.size);
    zip_fclose(file);
    return whole;
}

#endif
