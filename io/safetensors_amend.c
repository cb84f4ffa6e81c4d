#include "io/safetensors_amend.h"

#include <errno.h>
#include <jansson.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { LENGTH_BYTES = 8, MAX_HEADER_BYTES = 100000000, PIECE = 1 << 16 };

ua_status ua_amendment_open(ua_amendment *a, const char *path, ua_error *error)
{
    *a = (ua_amendment){0};
    ua_filename real;
    if (!realpath(path, real.text) || access(real.text, W_OK) != 0 ||
        stat(real.text, &a->found) != 0)
        return ua_fail(error, UA_ERROR_IO, "%s: cannot write: %s", path, strerror(errno));
    if ((a->found.st_mode & 0222) == 0) /* root passes the check above */
        return ua_fail(error, UA_ERROR_IO, "%s: cannot write: it is read-only", path);
    ua_draft trial;
    ua_file_take_over(real.text);
    UA_TRY(ua_draft_open(&trial, real.text, error));
    ua_draft_discard(&trial);
    UA_TRY(ua_input_open(&a->input, real.text, error));
    return ua_input_keep(&a->input, error);
}

void ua_amendment_close(ua_amendment *amendment)
{
    ua_input_close(&amendment->input);
}

/* The header with more metadata, or NULL. */
static char *amended(const char *text, int64_t length, const ua_settings *more)
{
    json_t *header = json_loadb(text, (size_t)length, 0, NULL);
    json_t *metadata = json_object_get(header, "__metadata__");
    bool set = metadata != NULL;
    for (int i = 0; set && i < more->count; i++)
        set = !json_object_set_new(metadata, more->items[i].key, json_string(more->items[i].value));
    char *result = set ? json_dumps(header, JSON_COMPACT) : NULL;
    json_decref(header);
    return result;
}

static ua_status copy_header(const ua_input *input, const ua_settings *more, FILE *to,
                             int64_t *data_start, ua_error *error)
{
    int64_t length;
    UA_TRY(ua_input_read(input, 0, LENGTH_BYTES, &length, error));
    char *old = length > 0 && length <= MAX_HEADER_BYTES ? malloc((size_t)length) : NULL;
    const bool read = old && ua_input_read(input, LENGTH_BYTES, length, old, error) == UA_OK;
    char *text = read ? amended(old, length, more) : NULL;
    free(old);
    if (!text)
        return ua_fail(error, UA_ERROR_INPUT, "%s: cannot add to its metadata", input->path.text);
    *data_start = LENGTH_BYTES + length;
    const int64_t padded = ua_round_up((int64_t)strlen(text), 8); /* spaces align the data */
    fwrite(&padded, LENGTH_BYTES, 1, to);
    fprintf(to, "%-*s", (int)padded, text);
    free(text);
    return UA_OK;
}

static bool is_unchanged(const ua_amendment *a)
{
    ua_error unused;
    return ua_input_check(&a->input, &unused) == UA_OK &&
           ua_identity_expect(a->input.path.text, a->input.watch.identity, &unused) == UA_OK;
}

static ua_status rewrite(const ua_amendment *a, const ua_settings *metadata, ua_draft *draft,
                         ua_error *error)
{
    const ua_input *input = &a->input;
    if (!is_unchanged(a))
        return ua_fail(error, UA_ERROR_BUSY, "%s has changed meanwhile, and was left as it is",
                       input->path.text);
    const int descriptor = fileno(draft->stream);
    (void)!fchown(descriptor, a->found.st_uid, a->found.st_gid); /* as far as we may */
    fchmod(descriptor, a->found.st_mode & 0777);
    int64_t at;
    UA_TRY(copy_header(input, metadata, draft->stream, &at, error));
    for (char piece[PIECE]; at < input->size && !ferror(draft->stream); at += PIECE) {
        const int64_t size = ua_imin(PIECE, input->size - at);
        UA_TRY(ua_input_read(input, at, size, piece, error));
        fwrite(piece, 1, (size_t)size, draft->stream);
    }
    return ua_draft_commit(draft, error);
}

ua_status ua_amendment_commit(const ua_amendment *amendment, const ua_settings *metadata,
                              ua_error *error)
{
    ua_draft draft;
    ua_file_take_over(amendment->input.path.text); /* it may be an equal copy by now */
    UA_TRY(ua_draft_open(&draft, amendment->input.path.text, error));
    const ua_status status = rewrite(amendment, metadata, &draft, error);
    ua_draft_discard(&draft);
    return status;
}
