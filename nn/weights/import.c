#include "nn/weights/import.h"

#include <stdlib.h>
#include <string.h>

#include "core/progress.h"
#include "core/text.h"
#include "nn/trained.h"
#include "nn/weights/conclusions.h"

static const char *const family_names[] = {"auto", UA_FAMILIES(UA_AS_NAME) NULL};
static const ua_family *const families[] = {NULL, UA_FAMILIES(UA_AS_ADDRESS)};

#define AT(member) offsetof(ua_import_options, member)

const ua_option ua_import_option_table[] = {
    {"from", UA_OPTION_CHOICE, AT(from), "auto",
     "the project that saved it, if the file does not tell; adm is flow_matching",
     .choices = family_names},
    {"heads", UA_OPTION_INT, AT(heads), NULL,
     "attention heads (default: the file's, or those of a released size)", .least = 1,
     .most = 1024},
    {"head_size", UA_OPTION_INT, AT(head_size), NULL,
     "channels of each head (default: set by --heads)", .least = 1, .most = 1 << 14},
    {"classes", UA_OPTION_INT, AT(classes), NULL,
     "the number of classes, without the null label (default: the file's)", .least = 1,
     .most = 1 << 24},
    {"size", UA_OPTION_INT, AT(size), NULL,
     "the side of the images that a UNet samples (default: the file's)", .least = 1,
     .most = 1 << 14},
    {"raw", UA_OPTION_BOOL, AT(raw), "false", .help = "take the raw weights, not their EMA"},
    {"weights", UA_OPTION_FILENAME, AT(weights), NULL,
     .help = "take the network under this key of the checkpoint (default: the EMA)"},
    {"drop", UA_OPTION_LIST, AT(drop), NULL,
     .help = "more parts to leave out, which only training used (default: REPA's and the like)"},
    {0},
};

/* Parts that only a loss reads, tables that our networks compute, and an EMA's own state. */
static const char *const unused_parts =
    "projectors,projector,proj_head,projection_head,projection_heads,repa_projector,repa_head,"
    "aux_head,logvar,log_var,logvar_linear,loss,loss_fn,lpips,discriminator,feat_rope,"
    "feat_rope_incontext,decay,num_updates,n_averaged,initted,step";

typedef struct {
    char text[256];
} name_list;

static name_list possible_families(const ua_evidence *evidence)
{
    const char *names[UA_FROM_END] = {0};
    for (int i = UA_FROM_END, count = 0; --i > UA_FROM_AUTO;)
        if (evidence[i].strength > UA_RULED_OUT)
            names[count++] = family_names[i];
    name_list list;
    ua_join_names(names, list.text, sizeof list.text);
    return list;
}

/* Fills in each family's evidence, and returns the one with the best. */
static ua_upstream weigh_evidence(const ua_importer *im, ua_evidence *evidence)
{
    ua_upstream best = UA_FROM_AUTO;
    for (ua_upstream i = UA_FROM_AUTO + 1; i < UA_FROM_END; i++) {
        evidence[i] = families[i]->networks >> im->network.kind & 1
                          ? families[i]->recognise(im)
                          : (ua_evidence){.strength = UA_RULED_OUT};
        best = evidence[i].strength > evidence[best].strength ? i : best;
    }
    return best;
}

/* A config nearby that contradicts the file's own arguments is another run's. */
static void check_config(ua_importer *im)
{
    ua_saved_file *source = &im->source;
    ua_evidence evidence[UA_FROM_END] = {0};
    const int all = source->facts.count;
    const ua_upstream with_config = weigh_evidence(im, evidence);
    source->facts.count = source->own_facts;
    const ua_upstream alone = weigh_evidence(im, evidence);
    if (source->has_arguments && evidence[alone].strength == UA_CERTAIN && alone != with_config) {
        ua_import_warn(im, "passed over %s, which contradicts the arguments in the file",
                       source->config.text);
        return;
    }
    source->facts.count = all;
    ua_log(im->log, "read %s", source->config.text);
    if (source->config_error.status != UA_OK)
        ua_import_warn(im, "could not read all of its config: %s", source->config_error.message);
}

/* The file is believed where it is certain, and the user otherwise. */
static ua_status choose_family(ua_importer *im, ua_upstream *chosen, ua_error *error)
{
    ua_evidence evidence[UA_FROM_END] = {0};
    const ua_upstream asked = im->options.from, best = weigh_evidence(im, evidence);
    const bool is_told = evidence[best].strength >= UA_LIKELY;
    if (!asked && !is_told)
        return ua_fail(error, UA_ERROR_USAGE,
                       "the file does not tell which project saved it, and those with its shapes "
                       "differ in what they predict or in the direction of time: pass --from %s",
                       possible_families(evidence).text);
    *chosen = !asked || evidence[best].strength == UA_CERTAIN ? best : asked;
    if (evidence[*chosen].strength == UA_RULED_OUT)
        return evidence[asked].why
                   ? ua_fail(error, UA_ERROR_INPUT, "it cannot be --from %s, since %s",
                             family_names[asked], evidence[asked].why)
                   : ua_fail(error, UA_ERROR_INPUT, "its network is %s, not as --from %s expects",
                             im->network.kind == UA_DIT ? "a DiT" : "an ADM UNet",
                             family_names[asked]);

    ua_log(im->log, "family: %s (%s), %s%s", family_names[*chosen], families[*chosen]->project,
           is_told && *chosen == best ? "since " : "as asked",
           is_told && *chosen == best ? evidence[best].why : "");
    if (asked && asked != *chosen)
        ua_import_warn(im,
                       "read it as --from %s, not %s, since %s; --set model.KEY=VALUE overrides "
                       "what follows from that",
                       family_names[best], family_names[asked], evidence[best].why);
    else if (is_told && best != *chosen)
        ua_import_warn(im, "read it as --from %s, but it looks like %s, since %s",
                       family_names[asked], family_names[best], evidence[best].why);
    else if (!asked && evidence[best].strength == UA_LIKELY)
        ua_import_warn(im, "assumed --from %s, since %s; if it is another project's, give --from",
                       family_names[best], evidence[best].why);
    return UA_OK;
}

/* These keys mean what a flag means, and are needed as early. */
static ua_status fold_keys_into_flags(ua_import_options *options, ua_error *error)
{
    static const ua_option flags[] = {
        {"heads", UA_OPTION_INT, AT(heads), .least = 1, .most = 1024},
        {"head_size", UA_OPTION_INT, AT(head_size), .most = 1 << 14},
        {"classes", UA_OPTION_INT, AT(classes), .most = 1 << 24},
        {0},
    };
    if (ua_settings_find(&options->set, "model.network"))
        return ua_fail(error, UA_ERROR_USAGE, "--set: the file's tensors decide model.network");
    return ua_sections_read(&(ua_section){"model", flags, options}, 1, &options->set, true, error);
}

/* The whole spec goes through text, so that it meets the limits that a model's file is held to. */
static ua_status apply_keys(ua_importer *im, ua_error *error)
{
    ua_settings keys = {0};
    ua_section sections[UA_SPEC_SECTIONS];
    ua_spec_sections(&im->spec, sections);
    ua_status status = ua_spec_write(&im->spec, &keys, error);
    if (status == UA_OK)
        status = ua_settings_merge(&keys, &im->options.set, "model.", error);
    if (status == UA_OK)
        status = ua_sections_read(sections, UA_SPEC_SECTIONS, &keys, false, error);
    ua_settings_release(&keys);
    return status == UA_OK ? ua_settings_merge(&im->defaults, &im->options.set, "sample.", error)
                           : status;
}

/* The length of the part that a tensor belongs to, if that is in the comma-separated list; or 0. */
static int listed_part(const char *list, const char *name)
{
    while (*list) {
        const size_t length = strcspn(list, ", ");
        if (length > 0 && strncmp(name, list, length) == 0 &&
            (!name[length] || name[length] == '.' || list[length - 1] == '.'))
            return (int)length;
        list += length + (list[length] != '\0');
    }
    return 0;
}

static ua_status check_tensors(ua_importer *im, const ua_model *model, ua_error *error)
{
    const ua_saved_network *network = &im->network;
    for (int i = 0; i < ua_model_stored_count(model); i++) {
        const ua_stored_tensor wanted =
            ua_model_stored_form(model, i, im->doubled || model->spec.sigma).tensor;
        const ua_network_tensor *saved = ua_tensor_named(network, "%s", wanted.name);
        if (!saved)
            return ua_fail(error, UA_ERROR_INPUT, "there is no real tensor %s%s", network->taken,
                           wanted.name);
        if (!ua_shape_equal(saved->tensor->shape, wanted.shape))
            return ua_fail(error, UA_ERROR_INPUT, "tensor %s is %s: expected %s",
                           saved->tensor->name, ua_shape_text(saved->tensor->shape).text,
                           ua_shape_text(wanted.shape).text);
    }
    const char *dropped = "";
    for (const ua_network_tensor *t = network->tensors; t < network->tensors + network->count;
         t++) {
        if (ua_model_stores(model, t->name) || t->is_spent ||
            (t->is_borrowed && network->taken == network->prefix))
            continue;
        const int part = (int)ua_imax(listed_part(unused_parts, t->name),
                                      listed_part(im->options.drop.text, t->name));
        if (part == 0)
            return ua_fail(error, UA_ERROR_INPUT,
                           "tensor %s is no part of the network that the others make; if only "
                           "training used it, give --drop %.*s",
                           t->tensor->name, (int)strcspn(t->name, "."), t->name);
        if (strncmp(dropped, t->name, (size_t)part) != 0)
            ua_log(im->log, "left out %.*s, which sampling does not need", part, t->name);
        dropped = t->name;
    }
    return UA_OK;
}

/* A model of ours may be imported like any weights, and thereby be given another meaning. */
static ua_status compare_with_own_metadata(ua_importer *im, ua_error *error)
{
    ua_settings metadata = {0};
    ua_model_spec own;
    metadata.items = (ua_setting *)ua_torch_scalars(im->source.files[0], &metadata.count);
    UA_TRY(ua_spec_read(&metadata, &own, error));
    const ua_parameterisation was = own.flow, is = im->spec.flow;
    if (was.path != is.path || was.prediction != is.prediction ||
        was.reverse_time != is.reverse_time)
        ua_import_warn(im,
                       "it is a uaflow model already, whose prediction, path or direction of time "
                       "--from has changed");
    return UA_OK;
}

static ua_status examine(ua_importer *im, ua_model **model, ua_error *error)
{
    const ua_import_options *options = &im->options;
    ua_saved_file *source = &im->source;
    const bool is_ours = ua_settings_find(&source->facts, "uaflow.kind");
    if (is_ours && !options->from)
        return ua_fail(error, UA_ERROR_INPUT, "this is a uaflow file already: it needs no import");
    UA_TRY(ua_saved_network_find(source, options->weights.text, options->raw, &im->network, error));
    if (*source->config.text)
        check_config(im);
    ua_upstream family;
    UA_TRY(choose_family(im, &family, error));
    UA_TRY(families[family]->describe(im, error));
    UA_TRY(apply_keys(im, error));
    if (is_ours)
        UA_TRY(compare_with_own_metadata(im, error));
    UA_TRY(ua_model_create(&im->spec, 0, model, error));
    UA_TRY(ua_settings_merge(&(*model)->defaults, &im->defaults, "", error));
    UA_TRY(ua_settings_merge(&(*model)->notes, &im->notes, "", error));

    const char *unusable = NULL;
    if (!im->network.is_ema && !options->raw && !*options->weights.text)
        UA_TRY(ua_take_unnamed_ema(source, *model, &im->network, &unusable, error));
    UA_TRY(check_tensors(im, *model, error));
    if (is_ours)
        UA_TRY(ua_settings_merge(&(*model)->notes, &source->facts, "trained.", error));
    else if (im->network.is_ema || options->raw)
        UA_TRY(ua_settings_set(&(*model)->notes, UA_TRAINED_WEIGHTS,
                               im->network.is_ema ? "ema" : "raw", "", error));
    ua_tell_weights(im, *model, unusable);
    return ua_tell_model(im, families[family], *model, error);
}

typedef struct {
    const ua_importer *im;
    const ua_model *model;
} reader;

static ua_status read_param(void *context, int param, float *values, ua_error *error)
{
    const reader *r = context;
    const ua_stored_form form = ua_model_stored_form(r->model, param, r->im->doubled);
    const ua_saved_tensor *tensor =
        ua_tensor_named(&r->im->network, "%s", form.tensor.name)->tensor;
    if (!form.shared)
        return ua_torch_read(tensor->file, tensor->index, values, error);
    float *both = malloc((size_t)ua_shape_count(form.tensor.shape) * sizeof *both);
    ua_status status = both ? ua_torch_read(tensor->file, tensor->index, both, error)
                            : ua_fail_memory(error, form.tensor.name);
    if (status == UA_OK)
        ua_model_take_half(r->model, form, both, values);
    free(both);
    return status;
}

static ua_status convert(ua_importer *im, const char *path, const char *target, ua_model **model,
                         ua_error *error)
{
    UA_TRY(fold_keys_into_flags(&im->options, error));
    UA_TRY(ua_saved_file_open(&im->source, path, im->options.raw, error));
    if (examine(im, model, error) != UA_OK)
        return ua_starts_with(error->message, path) ? error->status
                                                    : ua_error_prefix(error, "%s", path);
    const ua_status status =
        ua_model_save(*model, target, read_param, &(reader){im, *model}, error);
    return status == UA_ERROR_NOT_FINITE ? ua_error_prefix(error, "%s", path) : status;
}

/* Closes a stream in memory, and prints its text, which may quote anything that a file holds. */
static void pass_on(FILE *held, char *const *text, FILE *stream)
{
    if (held && fclose(held) == 0 && stream)
        for (const char *c = *text; *c; c++)
            fputc(((unsigned char)*c < ' ' && *c != '\n') || *c == 0x7f ? '?' : *c, stream);
    free(*text);
}

ua_status ua_import(const char *source, const char *target, const ua_import_options *options,
                    FILE *log, ua_error *error)
{
    char *said = NULL, *warned = NULL;
    size_t said_bytes, warned_bytes;
    ua_importer im = {*options, .log = open_memstream(&said, &said_bytes),
                      .warnings = open_memstream(&warned, &warned_bytes)};
    ua_model *model = NULL;
    const ua_status status = im.log && im.warnings ? convert(&im, source, target, &model, error)
                                                   : ua_fail_memory(error, "messages");
    pass_on(im.log, &said, status == UA_OK ? log : NULL);
    pass_on(im.warnings, &warned, status == UA_OK ? options->warnings : NULL);
    ua_model_destroy(model);
    ua_settings_release(&im.defaults);
    ua_settings_release(&im.notes);
    ua_saved_file_close(&im.source);
    return status;
}
