/*
 * child.c: running a command and reading its output.
 *
 * A command may be a script with children of its own, which no parent-death signal reaches. So
 * while it runs the daemon holds both ends of a pipe, its lifeline. When either end is closed, as
 * it is by the daemon's death, the kernel sends SIGKILL to the command's whole process group.
 */
#include "linux/child.h"

#include <fcntl.h>
#include <signal.h>
#include <string.h>
#include <sys/pidfd.h>
#include <sys/wait.h>

#include "base/fs.h"
#include "base/text.h"
#include "linux/linux.h"
#include "linux/process.h"

#define KILL_PATIENCE (2 * VIOLA_SECOND)

struct launch {
    char *const *arguments;
    const int *fds;
    size_t fd_count;
    int output[2], lifeline[2];
    pid_t pid;
    int pidfd;
};

static IN_NEW_PROCESS int prepare(void *context)
{
    const struct launch *launch = context;

    for (int i = 0; i < 2; i++)
        if (fcntl(launch->lifeline[i], F_SETOWN, -getpid()) < 0 ||
            fcntl(launch->lifeline[i], F_SETSIG, SIGKILL) < 0 ||
            fcntl(launch->lifeline[i], F_SETFL, O_ASYNC) < 0)
            return -1;
    if (dup2(launch->output[1], STDOUT_FILENO) < 0 || dup2(launch->output[1], STDERR_FILENO) < 0)
        return -1;
    for (size_t i = 0; i < launch->fd_count; i++)
        if (fcntl(launch->fds[i], F_SETFD, 0) < 0)
            return -1;
    return 0;
}

static int spawn(void *context, struct error *unused)
{
    struct launch *launch = context;
    int err = process_start(launch->arguments, environ, prepare, launch, &launch->pid);

    if (!err && (launch->pidfd = pidfd_open(launch->pid, 0)) < 0) {
        err = -errno;
        kill(-launch->pid, SIGKILL);
        waitpid(launch->pid, NULL, 0);
    }
    return err;
}

/* Closes the lifeline without killing what a finished command has left in the background. */
static void release_lifeline(const int lifeline[2])
{
    for (int i = 0; i < 2; i++)
        fcntl(lifeline[i], F_SETFL, 0);
    for (int i = 0; i < 2; i++)
        close(lifeline[i]);
}

int child_start(struct child *child, char *const *arguments, const int *fds, size_t fd_count,
                struct error *error)
{
    struct launch launch = {arguments, fds, fd_count, {-1, -1}, {-1, -1}};
    bool has_pipes = pipe2(launch.output, O_CLOEXEC) == 0 && pipe2(launch.lifeline, O_CLOEXEC) == 0;
    int err = has_pipes ? offload_call(spawn, &launch, NULL) : -errno;

    close(launch.output[1]);
    if (err) {
        close(launch.output[0]);
        release_lifeline(launch.lifeline);
        return FAIL(error, -err, "cannot run %s: %s", arguments[0], strerror(-err));
    }
    fcntl(launch.output[0], F_SETFL, O_NONBLOCK);
    *child = (struct child){
        launch.pid, launch.pidfd, launch.output[0], {launch.lifeline[0], launch.lifeline[1]}};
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
    if (!child->pid)
        return;
    kill(-child->pid, SIGKILL);
    kill(child->pid, SIGKILL);
}

/* Returns false if the process is still there at the deadline. */
static bool reap(const struct child *child, int *status, uint64_t deadline)
{
    while (waitpid(child->pid, status, WNOHANG) == 0) {
        if (viola_now() >= deadline)
            return false;
        fd_wait(child->pidfd, POLLIN, deadline);
    }
    close(child->pidfd);
    return true;
}

/* A process that waits for a hung disk cannot die before the disk answers. */
static void reap_later(void *child)
{
    reap(child, NULL, FOREVER);
    free(child);
}

int child_end(struct child *child, uint64_t patience)
{
    int status = SIGKILL;

    if (!reap(child, &status, viola_now() + patience)) {
        child_kill(child);
        if (!reap(child, &status, viola_now() + KILL_PATIENCE))
            fiber_start(reap_later, memcpy(must_calloc(1, sizeof(*child)), child, sizeof(*child)));
    }
    close(child->output);
    release_lifeline(child->lifeline);
    child->pid = 0;
    return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

static int await_end(struct child *child, uint64_t timeout, struct error *error)
{
    uint64_t deadline = viola_now() + timeout;
    struct error last = {""};

    while (child_read_line(child, &last, deadline) == 0 && viola_now() < deadline)
        viola_sleep(0); /* a flood of lines must not hold up other fibers */

    int status = child_end(child, subtract_or_zero(deadline, viola_now()));
    return status ? FAIL(error, EIO, "it ended with status %d%s%s", status, *last.text ? ": " : "",
                         last.text)
                  : 0;
}

int child_run(struct child *child, const char *command, const char *directory,
              const char *const *more, uint64_t timeout, struct error *error)
{
    AUTO_FREE char *words = must_calloc(strlen(command) + 2, 1), **arguments = NULL;
    size_t length = text_split_words(command, words), count = 0;
    AUTO_FREE char *program = path_from(directory, words);

    *APPEND(arguments, count) = program;
    for (char *word = words + strlen(words) + 1; word < words + length; word += strlen(word) + 1)
        *APPEND(arguments, count) = word;
    for (; *more; more++)
        *APPEND(arguments, count) = (char *)*more;
    *APPEND(arguments, count) = NULL;

    int err = length ? child_start(child, arguments, NULL, 0, error)
                     : FAIL(error, EINVAL, "the command is empty, or lacks a closing quote");
    return err ? err : await_end(child, timeout, error);
}
