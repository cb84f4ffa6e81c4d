#include "tests/support/command.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <spawn.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#include "core/file.h"

enum { MOST_WORDS = 256 };

const char *built(const char *name)
{
    const char *folder = getenv("UAFLOW_BUILD");
    return text_of("%s/%s", folder ? folder : SANITIZED ? "build/sanitize" : "build", name);
}

static char **split_words(const char *line)
{
    char **words = scratch(MOST_WORDS + 1, sizeof *words);
    char *to = scratch((int64_t)strlen(line) + 1, 1);
    for (int count = 0; *(line += strspn(line, " ")); count++, to++) {
        require(count < MOST_WORDS, "too many words");
        words[count] = to;
        for (bool quoted = false; *line && (quoted || *line != ' '); line++)
            if (*line == '\'')
                quoted = !quoted;
            else
                *to++ = *line;
    }
    return words;
}

/* This process's environment, with the first `count` words in place of any of the same name. */
static char **environment_with(char **words, int count)
{
    int inherited = 0;
    while (environ[inherited])
        inherited++;
    char **all = scratch(count + inherited + 1, sizeof *all), **next = all + count;
    memcpy(all, words, (size_t)count * sizeof *all);
    for (int i = 0; i < inherited; i++) {
        bool replaced = false;
        for (int k = 0; k < count; k++)
            replaced |= strncmp(environ[i], words[k], strcspn(words[k], "=") + 1) == 0;
        if (!replaced)
            *next++ = environ[i];
    }
    return all;
}

command start_command(const char *format, ...)
{
    static int started;
    char line[8192];
    va_list arguments;
    va_start(arguments, format);
    int length = vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    require(length > 0 && length < (int)sizeof line, "the command is empty or too long");

    started++;
    command job = {.line = text_of("%s", line),
                   .out_path = scratch_path(text_of("command-%d.out", started)),
                   .err_path = scratch_path(text_of("command-%d.err", started))};
    char **words = split_words(line);
    int first = 0;
    while (words[first] && words[first][strcspn(words[first], "=/")] == '=')
        first++;
    require(words[first], "no program in: %s", line);

    posix_spawn_file_actions_t files;
    posix_spawn_file_actions_init(&files);
    posix_spawn_file_actions_addopen(&files, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    posix_spawn_file_actions_addopen(&files, STDOUT_FILENO, job.out_path, O_WRONLY | O_CREAT, 0600);
    posix_spawn_file_actions_addopen(&files, STDERR_FILENO, job.err_path, O_WRONLY | O_CREAT, 0600);
    int failure = posix_spawnp(&job.pid, words[first], &files, NULL, words + first,
                               environment_with(words, first));
    posix_spawn_file_actions_destroy(&files);
    require(failure == 0, "cannot start %s: %s", words[first], strerror(failure));
    return job;
}

command finish_command(command started)
{
    int status;
    while (waitpid(started.pid, &status, 0) < 0)
        require(errno == EINTR, "cannot wait for %s", started.line);
    started.status = WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
    started.out = file_contents(started.out_path, NULL);
    started.err = file_contents(started.err_path, NULL);
    require(!strstr(started.err, "Sanitizer:") && !strstr(started.err, "runtime error:"), "%s\n%s",
            started.line, started.err);
    return started;
}

command check_exit(command ended, int status, const char *words, const char *file, int line)
{
    if (ended.status != status || !strstr(ended.err, words))
        fail_at(file, line, "%s\nshould exit with %d and say \"%s\"; it gave %d and:\n%s%s",
                ended.line, status, words, ended.status, ended.out, ended.err);
    return ended;
}

char *file_contents(const char *path, int64_t *size)
{
    static ua_arena contents;
    ua_error error;
    char *bytes;
    int64_t length;
    assert_ok(ua_file_read(path, INT32_MAX, &contents, &bytes, &length, &error));
    if (size)
        *size = length;
    return bytes;
}

bool same_contents(const char *path, const char *other)
{
    int64_t size, other_size;
    const char *a = file_contents(path, &size), *b = file_contents(other, &other_size);
    return size == other_size && memcmp(a, b, (size_t)size) == 0;
}

const char *folder_listing(const char *path)
{
    struct dirent **entries;
    int count = scandir(path, &entries, NULL, alphasort);
    require(count >= 0, "cannot list %s", path);
    const char *listing = "";
    for (int i = 0; i < count; i++) {
        const char *name = entries[i]->d_name;
        if (strcmp(name, ".") != 0 && strcmp(name, "..") != 0)
            listing = text_of("%s%s%s", listing, *listing ? " " : "", name);
        free(entries[i]);
    }
    free(entries);
    return listing;
}
