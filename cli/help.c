/* What --help prints, which is made from a command's option tables, and what --version prints. */
#include "cli/command.h"
#include "eval/pusht/simulator.h"

enum { HELP_COLUMN = 28 };

static int print_value(const ua_option *option, FILE *stream)
{
    static const char *const names[] = {
        [UA_OPTION_INT] = " N",     [UA_OPTION_REAL] = " X",        [UA_OPTION_BOOL] = "",
        [UA_OPTION_CHOICE] = "",    [UA_OPTION_FILENAME] = " PATH", [UA_OPTION_INTS] = " [N, ...]",
        [UA_OPTION_LIST] = " LIST", [UA_OPTION_REALS] = " X,X,...", [UA_OPTION_TEXT] = " NAME",
    };
    const bool lists_choices = option->kind == UA_OPTION_INTS && option->choices;
    const char *name = lists_choices ? " [NAME, ...] of" : names[option->kind];
    int width = fprintf(stream, "%s", strcmp(option->name, "set") ? name : " KEY=VALUE");
    for (int i = 0; option->choices && option->choices[i]; i++)
        width += fprintf(stream, "%c%s", i == 0 ? ' ' : '|', option->choices[i]);
    return width;
}

static int print_flag(const ua_option *option, FILE *stream)
{
    const int width = fprintf(stream, "--%s%s", cli_is_on_by_default(option) ? "[no-]" : "",
                              cli_flag_of(option->name).text);
    return width + print_value(option, stream);
}

void cli_print_options(const ua_option *table, const char *prefix, FILE *stream)
{
    for (const ua_option *option = table; option->name; option++) {
        int width = fprintf(stream, "  ");
        if (prefix) {
            width += fprintf(stream, "%s%s", prefix, option->name);
            width += print_value(option, stream);
        } else {
            width += print_flag(option, stream);
        }
        if (width >= HELP_COLUMN - 1)
            width = fprintf(stream, "\n") - 1;
        fprintf(stream, "%*s%s", HELP_COLUMN - width, "", option->help);
        if (option->preset && *option->preset && (prefix || option->kind != UA_OPTION_BOOL))
            fprintf(stream, " (default: %s)", option->preset);
        else if (cli_is_on_by_default(option))
            fputs(" (default: on)", stream);
        fputc('\n', stream);
    }
}

void cli_print_help(const cli_command *command, FILE *stream)
{
    fprintf(stream, "usage: uaflow %s%s%s", command->name, command->argument ? " " : "",
            command->argument ? command->argument : "");
    for (const char *const *name = command->required; *name; name++)
        for (int i = 0; i < CLI_MAX_TABLES && command->tables[i]; i++)
            for (const ua_option *option = command->tables[i]; option->name; option++)
                if (strcmp(option->name, *name) == 0) {
                    fputc(' ', stream);
                    print_flag(option, stream);
                }
    fprintf(stream, " [flags]\n\n%s.\n", command->summary);
    for (int i = 0; i < CLI_MAX_TABLES && command->tables[i]; i++) {
        fputc('\n', stream);
        cli_print_options(command->tables[i], NULL, stream);
    }
    if (command->more_help)
        command->more_help(stream);
    fprintf(stream, "\nexample: %s\n", command->example);
}

void cli_print_version(FILE *stream)
{
    char back_ends[UA_BACK_ENDS_TEXT], mpi[128];
    ua_describe_back_ends(back_ends, sizeof back_ends);
    ua_ranks_describe(mpi, sizeof mpi);
    fprintf(stream, "uaflow %s\n%s\nmpi: %s\n", UA_VERSION, back_ends, mpi);
    const char *engine = ua_pusht_engine();
    fprintf(stream, "push-t: %s%s\n", engine ? "Chipmunk2D " : "not built in",
            engine ? engine : "");
}
