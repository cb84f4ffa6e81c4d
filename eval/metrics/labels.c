#include "eval/metrics/labels.h"

#include <inttypes.h>

#include "core/class_names.h"

ua_status ua_labels_renumber(ua_source *reference, const ua_source *samples, ua_warnings warnings,
                             const float **labels, ua_error *error)
{
    ua_arena *arena = &reference->arena;
    ua_class_names own, wanted;
    ua_class_match match;
    UA_TRY(ua_class_names_read(&reference->attributes, arena, &own, error));
    UA_TRY(ua_class_names_read(&samples->attributes, arena, &wanted, error));
    UA_TRY(ua_class_names_match(own, wanted, arena, &match, error));
    if (match.moved < 0) {
        if (match.missing >= 0)
            ua_class_names_warn_unlike(warnings, match.missing, own, reference->path, wanted,
                                       samples->path);
        return UA_OK;
    }
    ua_warn(warnings,
            "%s is class %" PRId64 " in %s, but class %d in %s: classes are compared by name",
            ua_class_name_quoted(own, match.moved).text, match.moved, reference->path,
            match.labels[match.moved], samples->path);
    float *renumbered = UA_NEW(arena, float, reference->count);
    if (!renumbered)
        return ua_fail_memory(error, "the labels");
    for (int64_t i = 0; i < reference->count; i++) {
        const float label = (*labels)[i];
        renumbered[i] =
            label >= 0 && label < (float)own.count ? (float)match.labels[(int)label] : -1;
    }
    *labels = renumbered;
    return UA_OK;
}
