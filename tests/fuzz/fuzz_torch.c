/* PyTorch's files, and the pickles in them. A legacy file has no checksums; a zip gets sound ones.
 */
#include <string.h>

#include "io/torch/file.h"
#include "tests/fuzz/harness.h"

enum { AS_IT_IS, ZIPPED, MODES };
enum { MOST_TENSORS = 32 };

/* The parts are the pickle, the byte order and the storages. */
static const char *archive_of(span input, bool deflated)
{
    static const char *const names[] = {"a/data.pkl", "a/byteorder", "a/data/0", "a/data/1",
                                        "a/data/2",   "a/data/3",    "a/data/4", "a/data/5",
                                        "a/data/6",   "a/data/7"};
    span entries[UA_COUNT(names)];
    int count = 0;
    do
        entries[count++] = take_part(&input);
    while (input.size > 0 && count < UA_COUNT(names));
    return zip_of("weights", names, entries, count, deflated);
}

void fuzz(int mode, span input)
{
    const char *path =
        mode % MODES == ZIPPED ? archive_of(input, mode > 240) : file_of("weights", input);
    ua_torch_file *file;
    if (!accepted(ua_torch_open(path, &file, &error)))
        return;
    for (int i = 0; i < ua_torch_count(file) && i < MOST_TENSORS; i++) {
        const ua_stored_tensor *tensor = ua_torch_tensor(file, i);
        const int64_t count = ua_shape_count(tensor->shape);
        const int found = ua_torch_find(file, tensor->name);
        require(found >= 0 && found <= i);
        if (count <= MOST_VALUES &&
            accepted(ua_torch_read(file, i, allocate(count, sizeof(float)), &error)))
            require(ua_torch_is_real(file, i));
    }
    const char *text = ua_torch_scalar(file, "args.name");
    require(!text || strlen(text) <= input.size + 32);
    ua_torch_close(file);
}
