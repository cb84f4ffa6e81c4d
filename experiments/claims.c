/* Reads what a study is compared with: its claims, and the values that the paper reports. */
#include <math.h>
#include <string.h>

#include "core/text.h"
#include "experiments/design.h"

typedef struct {
    ua_filename says, quantity, value;
    double above, below;
} claim_keys;

#define AT(member) offsetof(claim_keys, member)

static const ua_option claim_option_table[] = {
    {"says", UA_OPTION_FILENAME, .offset = AT(says)},
    {"quantity", UA_OPTION_FILENAME, .offset = AT(quantity)},
    {"value", UA_OPTION_FILENAME, .offset = AT(value)},
    {"above", UA_OPTION_REAL, AT(above), .least = -1e300, .most = 1e300},
    {"below", UA_OPTION_REAL, AT(below), .least = -1e300, .most = 1e300},
    {0},
};

/* Cuts the text at its @. */
static ua_status parse_place(const ua_study *study, char *text, ua_place *place, ua_error *error)
{
    static const char *const names[] = {"first", "last", "best", NULL};
    char *at = strchr(text, '@');
    *place = (ua_place){.x = (double)NAN};
    if (at) {
        *at++ = '\0';
        place->kind = (ua_place_kind)(ua_find_name(names, at) + 1);
        if (place->kind == UA_AT_X && !ua_parse_real(at, &place->x))
            return ua_fail(error, UA_ERROR_INPUT,
                           "expected a number, first, last or best after @, got \"%.80s\"", at);
    }
    return ua_words_find(&study->variant_ids, "variant", text, &place->variant, error);
}

/* "a@1 - b@1 + c" */
static ua_status parse_sum(const ua_study *study, ua_filename text, ua_claim *claim,
                           ua_error *error)
{
    static const char *const signs[] = {"+", "-", "−", "–", NULL}; /* as editors set a minus too */
    char *rest = NULL;
    const char *sign = "+";
    for (char *word = strtok_r(text.text, " ", &rest);
         word && claim->count < UA_MAX_TERMS && ua_find_name(signs, sign) >= 0;
         word = strtok_r(NULL, " ", &rest)) {
        UA_TRY(parse_place(study, word, &claim->terms[claim->count], error));
        claim->signs[claim->count++] = *sign == '+' ? 1 : -1;
        sign = strtok_r(NULL, " ", &rest);
        if (!sign)
            return UA_OK;
    }
    return ua_fail(
        error, UA_ERROR_INPUT,
        "expected up to %d measurements with spaces around the signs, as in \"ours@0.5 - ours@0\"",
        UA_MAX_TERMS);
}

static ua_status read_claim(const ua_study *study, const ua_settings *keys, ua_claim *claim,
                            ua_error *error)
{
    claim_keys given = {.above = -HUGE_VAL, .below = HUGE_VAL};
    UA_TRY(ua_filename_set(&given.says, claim->id, error));
    UA_TRY(ua_sections_read(&(ua_section){"", claim_option_table, &given}, 1, keys, false, error));
    const ua_setting *quantity = ua_settings_find(keys, "quantity");
    const ua_setting *value = ua_settings_find(keys, "value");
    const bool bounded = isfinite(given.above) || isfinite(given.below);
    if (!quantity || !value || !bounded || given.above >= given.below)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: claim %s needs `quantity`, `value`, and `above`, `below` or both, with "
                       "`above` less than `below`",
                       keys->count > 0 ? keys->items[0].origin : study->id, claim->id);
    *claim = (ua_claim){claim->id, given.says, given.value, given.above, .below = given.below};
    if (ua_measure_find(&ua_measures[study->measure], quantity->value, &claim->quantity, error))
        return ua_error_prefix(error, "%s: quantity", quantity->origin);
    if (parse_sum(study, given.value, claim, error) != UA_OK)
        return ua_error_prefix(error, "%s: value", value->origin);
    return UA_OK;
}

ua_status ua_study_read_claims(ua_study *study, const ua_settings *keys, ua_arena *arena,
                               ua_error *error)
{
    ua_words ids;
    UA_TRY(ua_words_under(keys, "claims", arena, &ids, error));
    study->claims = UA_NEW(arena, ua_claim, ids.count);
    if (!study->claims)
        return ua_fail_memory(error, "the claims");
    ua_status status = UA_OK;
    for (int i = 0; i < ids.count && status == UA_OK; i++) {
        ua_settings own = {0};
        study->claims[study->claim_count++].id = ids.words[i];
        status = ua_keys_cut(keys, "claims", ids.words[i], &own, error);
        if (status == UA_OK)
            status = read_claim(study, &own, &study->claims[i], error);
        ua_settings_release(&own);
    }
    return status;
}

/* The key is paper.SETTING.PLACE.QUANTITY, and the place may hold a dot. Leaves the setting. */
static ua_status read_paper_value(const ua_study *study, const ua_setting *item,
                                  ua_filename *setting, ua_paper_value *reported, ua_error *error)
{
    UA_TRY(ua_filename_set(setting, item->key + strlen("paper") + !!strchr(item->key, '.'), error));
    char *place = strchr(setting->text, '.'), *quantity = strrchr(setting->text, '.');
    if (!place || place == quantity || !ua_parse_real(item->value, &reported->value))
        return ua_fail(error, UA_ERROR_INPUT,
                       "expected a value as in `paper: {cifar10: {ours@0.5: {recall: 0.63}}}`");
    *place++ = *quantity++ = '\0';
    UA_TRY(parse_place(study, place, &reported->place, error));
    return ua_measure_find(&ua_measures[study->measure], quantity, &reported->quantity, error);
}

ua_status ua_study_read_paper(ua_study *study, const ua_settings *keys, const char *setting,
                              ua_arena *arena, ua_error *error)
{
    study->paper = UA_NEW(arena, ua_paper_value, keys->count);
    if (!study->paper)
        return ua_fail_memory(error, "the paper's values");
    for (const ua_setting *item = keys->items; item < keys->items + keys->count; item++) {
        ua_filename named;
        if (!ua_key_is_under(item->key, "paper"))
            continue;
        if (read_paper_value(study, item, &named, &study->paper[study->paper_count], error) !=
            UA_OK)
            return ua_error_prefix(error, "%s: %s", item->origin, item->key);
        study->paper_count += *setting && strcmp(named.text, setting) == 0;
    }
    return UA_OK;
}
