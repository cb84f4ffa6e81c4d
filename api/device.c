#include <stdlib.h>

#include "api/private.h"
#include "benchmarks/bench/vetting.h"
#include "core/text.h"
#include "kernels/device_names.h"

/* The first name is the default. */
static ua_status choose(const char *const *names, const char *name, int *choice, ua_error *error)
{
    char known[64];
    if ((*choice = name ? ua_find_name(names, name) : 0) >= 0)
        return UA_OK;
    ua_join_names(names, known, sizeof known);
    return ua_fail(error, UA_ERROR_USAGE, "options: expected %s, got \"%.40s\"", known, name);
}

/* The oldest lines give way, since a device may serve many calls. */
static void keep_warning(void *context, const char *message)
{
    uaflow_device *d = context;
    size_t used = strlen(d->warnings);
    while (used > 0 && used + strlen(message) + 2 > sizeof d->warnings) {
        const size_t oldest = strcspn(d->warnings, "\n") + 1;
        used -= oldest;
        memmove(d->warnings, d->warnings + oldest, used + 1);
    }
    if (!strstr(d->warnings, message))
        snprintf(d->warnings + used, sizeof d->warnings - used, "%s\n", message);
}

static ua_status open_device(const uaflow_device_options *given, uaflow_device *d, ua_error *error)
{
    uaflow_device_options options;
    int kind, precision;
    UA_TRY(api_adopt(given, &options, sizeof options, error));
    UA_TRY(choose(ua_device_names, options.kind, &kind, error));
    UA_TRY(choose(ua_precision_names, options.precision, &precision, error));
    UA_TRY(api_check_range(options.threads, UA_MAX_THREADS, "options.threads", error));
    UA_TRY(api_check_range(options.gpu, UA_MAX_GPU_INDEX, "options.gpu", error));
    d->compute.precision = (ua_dtype)precision;
    d->precision_is_given = options.precision != NULL;
    ua_device_options chosen = {.kind = (ua_device_kind)kind,
                                .threads = (int)options.threads,
                                .index = (int)options.gpu,
                                .warnings = {keep_warning, d}};
    UA_TRY(ua_device_choose(&chosen, &UA_ONE_RANK, UA_GPU_MUST_AGREE, UA_GPU_PATIENCE, error));
    return ua_device_create(&chosen, &d->compute.device, error);
}

uaflow_status uaflow_device_open(const uaflow_device_options *options, uaflow_device **device,
                                 uaflow_error *error)
{
    ua_error failure;
    uaflow_device *d = calloc(1, sizeof *d);
    const ua_status status =
        d ? open_device(options, d, &failure) : ua_fail_memory(&failure, "the device");
    if (status != UA_OK)
        uaflow_device_close(d);
    *device = status == UA_OK ? d : NULL;
    return api_published(status, &failure, error);
}

void uaflow_device_close(uaflow_device *device)
{
    if (device)
        ua_device_destroy(device->compute.device);
    free(device);
}

const char *uaflow_device_describe(const uaflow_device *device)
{
    return device->compute.device->description;
}

const char *uaflow_device_warnings(const uaflow_device *device)
{
    return device->warnings;
}
