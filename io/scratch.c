#include "io/scratch.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

enum { MOST_IN_MEMORY = 16 << 20 };

static int open_on_disk(void)
{
    ua_filename name;
    ua_error too_long;
    errno = ENAMETOOLONG;
    if (ua_filename_join(&name, ua_scratch_folder(), "uaflow-XXXXXX", &too_long) != UA_OK)
        return -1;
    const int descriptor = mkostemp(name.text, O_CLOEXEC);
    if (descriptor >= 0)
        unlink(name.text);
    return descriptor;
}

bool ua_scratch_open(ua_input *file, int64_t most)
{
    *file = (ua_input){0};
    int descriptor = most >= 0 && most <= MOST_IN_MEMORY ? memfd_create("uaflow", MFD_CLOEXEC) : -1;
    if (descriptor < 0 && (descriptor = open_on_disk()) < 0)
        return false;
    snprintf(file->path.text, sizeof file->path.text, "/proc/self/fd/%d", descriptor);
    file->stream = fdopen(descriptor, "w+b");
    if (!file->stream)
        close(descriptor);
    return file->stream != NULL;
}

bool ua_scratch_append(ua_input *file, const void *bytes, int64_t size)
{
    for (int64_t done = 0, now; done < size; done += now, file->size += now) {
        now = pwrite(fileno(file->stream), (const char *)bytes + done, (size_t)(size - done),
                     file->size);
        if (now < 0 && errno != EINTR)
            return false;
        now = ua_imax(now, 0);
    }
    return true;
}
