/* Standard output: tables for people, or with --json one document, once the command is done. */
#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "cli/command.h"

typedef struct {
    bool quiet, json;
} output_flags;

#define AT(member) offsetof(output_flags, member)

const ua_option cli_output_option_table[] = {
    {"quiet", UA_OPTION_BOOL, AT(quiet), "false",
     .help = "hide progress, and results that are also written to a file"},
    {"json", UA_OPTION_BOOL, AT(json), "false", .help = "print the result as one JSON document"},
    {0},
};

/* Else the first file to be opened would take a closed stream's place, and get its text. */
void cli_guard_streams(void)
{
    for (int stream = STDIN_FILENO; stream <= STDERR_FILENO; stream++)
        if (fcntl(stream, F_GETFD) < 0)
            (void)!open("/dev/null", O_RDONLY);
}

ua_status cli_begin_output(cli_call *call, const cli_command *command, ua_error *error)
{
    output_flags flags = {0};
    UA_TRY(cli_read(call, cli_output_option_table, &flags, error));
    call->json = flags.json;
    call->tables = flags.json ? NULL : stdout;
    call->summary = flags.quiet ? NULL : call->tables;
    call->context.log = flags.quiet ? NULL : stderr;
    call->result = json_pack("{ss ss}", "command", command->name, "version", UA_VERSION);
    call->written = json_object();
    return call->result && call->written ? UA_OK : ua_fail_memory(error, "the result");
}

void cli_put(cli_call *call, const char *key, json_t *value)
{
    call->result_is_cut |= !ua_json_put(call->result, key, value);
}

void cli_put_all(cli_call *call, json_t *members)
{
    call->result_is_cut |= json_object_update_new(call->result, members) != 0;
}

void cli_append(cli_call *call, const char *key, json_t *value)
{
    if (!json_object_get(call->result, key))
        cli_put(call, key, json_array());
    call->result_is_cut |= json_array_append_new(json_object_get(call->result, key), value) != 0;
}

ua_status cli_put_report(cli_call *call, const char *folder, const char *name, ua_error *error)
{
    if (!call->json)
        return UA_OK;
    ua_filename path;
    json_error_t failure;
    UA_TRY(ua_filename_join(&path, folder, name, error));
    json_t *report = json_load_file(path.text, 0, &failure);
    if (!report)
        return ua_fail(error, UA_ERROR_IO, "%s: cannot read it back: %s", path.text, failure.text);
    cli_put(call, "file", ua_json_text(path.text));
    cli_put_all(call, report);
    return UA_OK;
}

void cli_note_written(cli_call *call, const char *path)
{
    if (call->json)
        call->result_is_cut |= json_object_set_new_nocheck(call->written, path, json_null()) != 0;
}

/* Without those that it removed again, such as old checkpoints. */
static json_t *files_written(const cli_call *call)
{
    json_t *paths = json_array(), *unused;
    const char *path;
    bool whole = true;
    json_object_foreach(call->written, path, unused) if (ua_file_exists(path)) whole &=
        json_array_append_new(paths, ua_json_text(path)) == 0;
    return ua_json_if(whole, paths);
}

ua_status cli_finish_output(cli_call *call, ua_error *error)
{
    if (call->json && !call->result_is_bare)
        cli_put(call, "written", files_written(call));
    if (call->result_is_cut)
        return ua_fail_memory(error, "the result");
    errno = 0;
    const bool failed = call->json && (json_dumpf(call->result, stdout,
                                                  JSON_INDENT(2) | JSON_REAL_PRECISION(15)) != 0 ||
                                       putchar('\n') == EOF);
    if (failed || fflush(stdout) != 0 || ferror(stdout))
        return ua_fail(error, UA_ERROR_IO, "cannot write to standard output%s%s", errno ? ": " : "",
                       errno ? strerror(errno) : "");
    return UA_OK;
}
