/* Averages of weights that are not saved as a network of their own. Either their names have lost
 * their dots, as in LDM's LitEma; or they are a list in the order of the parameters, as in
 * torch_ema, diffusers' EMAModel and flow_matching. Both leave out what was frozen. */
#include <stdlib.h>
#include <string.h>

#include "core/text.h"
#include "nn/weights/saved_network.h"

static bool is_of_ema(const ua_saved_tensor *tensor)
{
    return tensor->is_real && tensor->shape.rank > 0 && ua_ema_mentions(tensor->name) > 0;
}

static bool is_separator(char c)
{
    return c && strchr("._-/", c);
}

/* Where `name` ends with `end`, separators aside; or NULL. */
static const char *loose_ending(const char *name, const char *end)
{
    const char *at = name + strlen(name);
    for (size_t i = strlen(end); i-- > 0;) {
        if (is_separator(end[i]))
            continue;
        while (at > name && is_separator(at[-1]))
            at--;
        if (at == name || *--at != end[i])
            return NULL;
    }
    return at;
}

/* from[i] takes the place of the network's tensor i, unless it is NULL. */
static void replace(ua_saved_network *network, const ua_saved_tensor **from, const char *prefix)
{
    for (int i = 0; i < network->count; i++) {
        network->tensors[i].is_borrowed = !from[i];
        network->tensors[i].tensor = from[i] ? from[i] : network->tensors[i].tensor;
    }
    network->taken = prefix;
    network->is_ema = true;
}

static const char *saved_name(const ua_saved_network *network, int i)
{
    return network->tensors[i].tensor->name + strlen(network->prefix);
}

/* The prefix is found by the longest name or the first layer's, which are the end of no other. */
static const char *match_names(ua_saved_file *source, const ua_saved_network *network,
                               const ua_saved_tensor **from)
{
    const char *longest = "", *prefix = NULL;
    for (int i = 0; i < network->count; i++)
        if (strlen(saved_name(network, i)) > strlen(longest))
            longest = saved_name(network, i);
    const char *const probes[] = {longest, network->anchor};
    for (int k = 0; k < UA_COUNT(probes); k++)
        for (int i = 0; i < source->count && !prefix; i++) {
            const char *name = source->tensors[i].name, *rest = loose_ending(name, probes[k]);
            if (rest && is_of_ema(&source->tensors[i]))
                prefix = ua_arena_printf(&source->arena, "%.*s", (int)(rest - name), name);
        }
    for (int i = 0; prefix && i < source->count; i++) {
        const ua_saved_tensor *tensor = &source->tensors[i];
        if (!is_of_ema(tensor) || !ua_starts_with(tensor->name, prefix))
            continue;
        for (int k = 0; k < network->count; k++)
            if (loose_ending(tensor->name, saved_name(network, k)) == tensor->name + strlen(prefix))
                from[k] = tensor;
    }
    return prefix;
}

typedef struct {
    int64_t number;
    const ua_saved_tensor *tensor;
} list_item;

typedef struct {
    const char *prefix;
    list_item *items;
    int count;
    bool in_optimiser; /* as "optimizer.state.7.ema", where a frozen parameter leaves a gap */
} ema_list;

/* Where a name such as "shadow_params.7" or "state.7.ema" has its number; or NULL. */
static const char *number_in(const char *name)
{
    const char *end = name + strlen(name) - (ua_ends_with(name, ".ema") ? strlen(".ema") : 0);
    const char *at = end;
    while (at > name && at[-1] >= '0' && at[-1] <= '9')
        at--;
    return at < end && at > name && at[-1] == '.' ? at : NULL;
}

static int by_number(const void *a, const void *b)
{
    const int64_t first = ((const list_item *)a)->number, second = ((const list_item *)b)->number;
    return (first > second) - (first < second);
}

static ua_status find_list(ua_saved_file *source, ema_list *list, ua_error *error)
{
    *list = (ema_list){.items = UA_NEW(&source->arena, list_item, source->count)};
    for (int i = 0; i < source->count && list->items; i++) {
        const ua_saved_tensor *tensor = &source->tensors[i];
        const char *name = tensor->name, *number = number_in(name);
        if (!number || !is_of_ema(tensor))
            continue;
        if (!list->prefix)
            list->prefix = ua_arena_printf(&source->arena, "%.*s", (int)(number - name), name);
        if (list->prefix && ua_starts_with(name, list->prefix) &&
            number == name + strlen(list->prefix)) {
            list->items[list->count++] = (list_item){strtoll(number, NULL, 10), tensor};
            list->in_optimiser = ua_ends_with(name, ".ema");
        }
    }
    if (source->arena.failed || !list->items)
        return ua_fail_memory(error, "the EMA's list");
    qsort(list->items, (size_t)list->count, sizeof *list->items, by_number);
    for (int i = 0; i < list->count && !list->in_optimiser; i++)
        if (list->items[i].number != i)
            return ua_fail(error, UA_ERROR_INPUT,
                           "its EMA has no tensor %s%d; --raw takes the raw weights", list->prefix,
                           i);
    return UA_OK;
}

/* Pairs the list with the tensors order[0], order[1], ... by their shapes, passing over those that
 * it leaves out. The pairing is the only one if it is the same from both ends. */
static bool match_list(const ema_list *list, const ua_saved_network *network, const int *order,
                       int count, const ua_saved_tensor **from)
{
    for (int i = 0; i < network->count; i++)
        from[i] = NULL;
    int next = 0;
    for (int i = 0; i < count && next < list->count; i++)
        if (ua_shape_equal(network->tensors[order[i]].tensor->shape,
                           list->items[next].tensor->shape))
            from[order[i]] = list->items[next++].tensor;
    if (next < list->count)
        return false;
    for (int i = count; i-- > 0 && next > 0;)
        if (ua_shape_equal(network->tensors[order[i]].tensor->shape,
                           list->items[next - 1].tensor->shape) &&
            from[order[i]] != list->items[--next].tensor)
            return false;
    return true;
}

/* A state_dict has the parameters in their order. A safetensors file has lost it, but the ADM
 * declares its own in upstream's. */
static bool match_list_in_either_order(const ema_list *list, const ua_model *model,
                                       const ua_saved_network *network, int *order,
                                       const ua_saved_tensor **from)
{
    int count = 0;
    for (int i = 0; network->kind == UA_ADM && i < ua_model_stored_count(model); i++) {
        const ua_network_tensor *saved =
            ua_tensor_named(network, "%s", model->params.items[i].name);
        if (saved)
            order[count++] = (int)(saved - network->tensors);
    }
    if (match_list(list, network, order, count, from))
        return true;
    for (int i = 0; i < network->count; i++)
        order[i] = i;
    return match_list(list, network, order, network->count, from);
}

ua_status ua_take_unnamed_ema(ua_saved_file *source, const ua_model *model,
                              ua_saved_network *network, const char **unusable, ua_error *error)
{
    const ua_saved_tensor **from = UA_NEW(&source->arena, const ua_saved_tensor *, network->count);
    int *order = UA_NEW(&source->arena, int, network->count);
    if (!from || !order)
        return ua_fail_memory(error, "the EMA's list");
    ema_list list;
    UA_TRY(find_list(source, &list, error));
    const char *prefix = list.count == 0 ? match_names(source, network, from)
                         : match_list_in_either_order(&list, model, network, order, from)
                             ? list.prefix
                             : NULL;
    if (prefix)
        replace(network, from, prefix);
    *unusable = NULL;
    for (int i = source->count; i-- > 0 && !prefix;)
        if (is_of_ema(&source->tensors[i]))
            *unusable = source->tensors[i].name;
    return UA_OK;
}
