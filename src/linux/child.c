/* child.c: posix_spawn, which unlike fork is safe while direct I/O is in flight. */
#include "linux/child.h"

#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/fs.h"
#include "base/text.h"
#include "linux/linux.h"

struct launch {
    char *const *arguments;
    posix_spawn_file_actions_t actions;
    pid_t pid;
    int code;
};

int spawn_apart(char *const *arguments, char *const *environment,
                const posix_spawn_file_actions_t *actions, pid_t *pid)
{
    posix_spawnattr_t attributes;
    sigset_t none;

    sigemptyset(&none);
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigmask(&attributes, &none);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETPGROUP);
    int code = posix_spawn(pid, arguments[0], actions, &attributes, arguments, environment);
    posix_spawnattr_destroy(&attributes);
    return -code;
}

static void spawn(void *context)
{
    struct launch *launch = context;

    launch->code = -spawn_apart(launch->arguments, environ, &launch->actions, &launch->pid);
}

int child_start(struct child *child, char *const *arguments, const int *fds, size_t fd_count,
                struct error *error)
{
    struct launch launch = {.arguments = arguments};
    int ends[2];

    if (pipe2(ends, O_CLOEXEC) < 0)
        return fail_errno(error, "cannot run %s", arguments[0]);
    fcntl(ends[0], F_SETFL, O_NONBLOCK);
    posix_spawn_file_actions_init(&launch.actions);
    posix_spawn_file_actions_adddup2(&launch.actions, ends[1], STDOUT_FILENO);
    posix_spawn_file_actions_adddup2(&launch.actions, ends[1], STDERR_FILENO);
    for (size_t i = 0; i < fd_count; i++)
        posix_spawn_file_actions_adddup2(&launch.actions, fds[i], fds[i]);
    viola_offload(spawn, &launch);
    posix_spawn_file_actions_destroy(&launch.actions);
    close(ends[1]);
    if (launch.code) {
        close(ends[0]);
        return FAIL(error, launch.code, "cannot run %s: %s", arguments[0], strerror(launch.code));
    }
    *child = (struct child){.pid = launch.pid, .output = ends[0]};
    return 0;
}

int child_read_line(struct child *child, struct error *line, uint64_t deadline)
{
    char *end;

    while (!(end = memchr(child->pending, '\n', child->pending_length))) {
        size_t room = sizeof(child->pending) - child->pending_length;
        ssize_t count =
            room ? read(child->output, child->pending + child->pending_length, room) : 0;

        if (!room)
            child->pending[child->pending_length - 1] = '\n';
        else if (count > 0)
            child->pending_length += (size_t)count;
        else if (count == 0 || errno != EAGAIN)
            return -EPIPE;
        else if (viola_now() >= deadline)
            return -ETIMEDOUT;
        else
            fd_wait(child->output, POLLIN, deadline);
    }
    *end++ = '\0';
    error_format(line, "%s", child->pending);
    child->pending_length -= (size_t)(end - child->pending);
    memmove(child->pending, end, child->pending_length);
    return 0;
}

void child_kill(const struct child *child)
{
    if (child->pid)
        kill(child->pid, SIGKILL);
}

int child_end(struct child *child, uint64_t patience)
{
    uint64_t deadline = viola_now() + patience;
    int status = 0;

    while (waitpid(child->pid, &status, WNOHANG) == 0) {
        if (viola_now() >= deadline)
            child_kill(child);
        viola_sleep(VIOLA_MILLISECOND / 2);
    }
    close(child->output);
    child->pid = 0;
    return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

static int await_end(struct child *child, uint64_t timeout, struct error *error)
{
    uint64_t deadline = viola_now() + timeout;
    struct error last = {""};

    while (child_read_line(child, &last, deadline) == 0 && viola_now() < deadline)
        viola_sleep(1);

    int status = child_end(child, subtract_or_zero(deadline, viola_now()));
    return status ? FAIL(error, EIO, "it ended with status %d%s%s", status, *last.text ? ": " : "",
                         last.text)
                  : 0;
}

int child_run(struct child *child, const char *command, const char *directory,
              const char *const *more, uint64_t timeout, struct error *error)
{
    char *words = must_calloc(strlen(command) + 2, 1), **arguments = NULL;
    size_t length = text_split_words(command, words), count = 0;
    char *program = path_from(directory, words);

    *APPEND(arguments, count) = program;
    for (char *word = words + strlen(words) + 1; word < words + length; word += strlen(word) + 1)
        *APPEND(arguments, count) = word;
    for (; *more; more++)
        *APPEND(arguments, count) = (char *)*more;
    *APPEND(arguments, count) = NULL;

    int err = length ? child_start(child, arguments, NULL, 0, error)
                     : FAIL(error, EINVAL, "the command is empty, or lacks a closing quote");
    free(arguments);
    free(program);
    free(words);
    return err ? err : await_end(child, timeout, error);
}
