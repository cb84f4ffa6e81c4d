/* Experiment files, for fuzz_config.c. The commands' real tables of keys would bring in the whole
 * library, so small ones take their place. */
#include "tests/fuzz/experiments.h"

#include <string.h>

#include "core/text.h"
#include "experiments/design.h"
#include "experiments/recipe.h"

void ua_recipe_preset(ua_recipe *recipe, ua_section sections[UA_PARTS])
{
    static const ua_option table[] = {{"cfg", UA_OPTION_REAL, .most = 100}, {0}};
    for (int i = 0; i < UA_PARTS; i++)
        sections[i] = (ua_section){"sample", table, recipe};
}

bool ua_recipe_has_key(const char *key)
{
    return ua_starts_with(key, "sample.");
}

bool ua_key_is_neutral(const char *key)
{
    return strcmp(key, "sample.batch") == 0;
}

/* Whether the file could name one outside the scratch folder. */
static bool reaches_out(const char *path)
{
    ua_settings keys = {0};
    bool found = !accepted(ua_settings_read_yaml(&keys, path, &error));
    for (int i = 0; i < keys.count; i++)
        found |= strchr(keys.items[i].value, '/') != NULL;
    ua_settings_release(&keys);
    return found;
}

static void check_claims(const ua_study *study)
{
    for (const ua_claim *c = study->claims; c < study->claims + study->claim_count; c++) {
        require(c->count >= 1 && c->count <= UA_MAX_TERMS && c->above < c->below);
        for (int i = 0; i < c->count; i++)
            require(c->terms[i].variant >= 0 && c->terms[i].variant < study->variant_ids.count);
    }
}

void fuzz_experiment(int choices, span input)
{
    const char *path = file_of("experiment.yaml", take_part(&input));
    file_of("other", input);
    if (reaches_out(path))
        return;
    ua_settings assignments = {0};
    if (choices & 1)
        require(accepted(ua_settings_assign(&assignments, "sample.cfg=2", &error)));
    ua_design design = {0};
    const ua_status status =
        ua_design_read(&design, (ua_design_source){path, "", "", &assignments}, &error);
    if (status != UA_ERROR_IO && accepted(status)) /* it may name a file that is not there */
        for (int i = 0; i < design.study_ids.count; i++)
            if (!design.studies[i].skipped)
                check_claims(&design.studies[i]);
    ua_design_release(&design);
    ua_settings_release(&assignments);
}
