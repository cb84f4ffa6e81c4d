#include "kernels/conformance/conformance.h"

#include <stdio.h>

#include "core/text.h"
#include "kernels/conformance/case.h"

#define GROUP(kernel, arguments) &ua_##kernel##_group,
static const ua_group *const groups[] = {&ua_allocate_group, &ua_upload_group, &ua_copy_group,
                                         &ua_replay_group, UA_KERNELS(GROUP)};

const char *ua_conformance_group(int index)
{
    return index < UA_COUNT(groups) ? groups[index]->name : NULL;
}

/* False if memory ran out. */
static bool try_check(ua_case *c, const char *line, int variant)
{
    if (setjmp(c->out_of_memory))
        return false;
    ua_case_choose_variant(c, line, variant);
    if (c->options->start)
        c->options->start(c->options->context, &c->result, c->index);
    ua_case_has(c, "thorough");
    ua_case_has(c, "each_misaligned");
    if (c->result.passed)
        c->group->check(c);
    for (int i = 0; i < c->words; i++)
        if (!c->word[i].read)
            ua_case_fail(c, "nothing reads the case's word %s", c->word[i].name);
    return true;
}

static void describe_placement(ua_case *c)
{
    char *text = c->result.description;
    size_t length = strlen(text), left = sizeof c->result.description - length;
    if (c->misaligned == UA_ALL_MISALIGNED)
        snprintf(text + length, left, ", misaligned");
    else if (c->misaligned >= 0 && c->misaligned < c->buffers)
        snprintf(text + length, left, ", %s misaligned", c->buffer[c->misaligned].name);
}

static ua_status run_case(ua_case *c, const char *line, int variant, ua_error *error)
{
    c->result = (ua_conformance_result){.group = c->group->name, .passed = true};
    bool had_memory = try_check(c, line, variant);
    describe_placement(c);
    ua_status status = ua_device_wait(c->device, error);
    for (int i = 0; i < c->buffers; i++)
        c->device->runtime->release(c->device, c->buffer[i].block);
    ua_arena_release(&c->arena);
    if (status == UA_OK && !had_memory)
        status = ua_fail_memory(error, "its buffers");
    if (status != UA_OK)
        return ua_error_prefix(error, "%s %s", c->group->name, c->result.description);
    return UA_OK;
}

/* Aligned, then all misaligned, then each buffer alone: as far as the line asks. */
static ua_status run_placements(const ua_case *blank, const char *line, int variant,
                                ua_conformance_totals *totals, ua_error *error)
{
    int last = strstr(line, "thorough") ? UA_NONE_MISALIGNED : UA_ALL_MISALIGNED;
    for (int misaligned = UA_NONE_MISALIGNED; misaligned <= last; misaligned++) {
        ua_case c = *blank;
        c.misaligned = misaligned;
        UA_TRY(run_case(&c, line, variant, error));
        totals->cases++;
        totals->failed += !c.result.passed;
        if (c.options->report)
            c.options->report(c.options->context, &c.result);
        if (c.buffers == 0)
            break;
        if (strstr(line, "each_misaligned"))
            last = c.buffers - 1;
    }
    return UA_OK;
}

static ua_status run_group(ua_case *blank, ua_conformance_totals *totals, ua_error *error)
{
    for (const char *const *line = blank->group->cases; *line; line++) {
        if (strstr(*line, "thorough") && !blank->options->thorough)
            continue;
        for (int variant = 0; variant < ua_case_variants(*line); variant++, blank->index++)
            if (blank->index >= blank->options->first)
                UA_TRY(run_placements(blank, *line, variant, totals, error));
    }
    return UA_OK;
}

ua_status ua_conformance_run(ua_device *device, const ua_conformance_options *options,
                             ua_conformance_totals *totals, ua_error *error)
{
    *totals = (ua_conformance_totals){0};
    ua_nearest nearest = {.typed = options->group};
    for (int i = 0; i < UA_COUNT(groups); i++) {
        ua_case blank = {.device = device, .options = options, .group = groups[i]};
        if (!options->group || strcmp(options->group, blank.group->name) == 0)
            UA_TRY(run_group(&blank, totals, error));
        else
            ua_nearest_offer(&nearest, blank.group->name);
    }
    if (totals->cases > 0 || options->first > 0)
        return UA_OK;
    return ua_fail(error, UA_ERROR_USAGE, "no group of kernels is called '%s'%s%s", options->group,
                   nearest.best ? "; the nearest is " : "", nearest.best ? nearest.best : "");
}
