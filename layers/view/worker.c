/* worker.c: the daemon's end of a worker process. */
#include <poll.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "view.h"

struct launch {
    const char *program;
    int fds[OUTPUT_FD + 1];
    pid_t pid;
    int err, status;
};

int explain(struct reason *reason, int err, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(reason->text, sizeof(reason->text), format, arguments);
    va_end(arguments);
    return err;
}

static void launch(void *context)
{
    struct launch *launch = context;

    launch->err = viola_launch((const char *[]){launch->program, "--worker", NULL},
                               (const char *[]){NULL}, launch->fds, OUTPUT_FD + 1, &launch->pid);
}

int worker_start(struct worker *worker, const char *program, const int rings[2],
                 struct reason *reason)
{
    int ends[2];

    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) < 0)
        return explain(reason, -EAGAIN, "cannot create a socket: %m");

    struct launch call = {viola_resource(program),
                          {-1, -1, -1, ends[1], rings ? rings[0] : -1, rings ? rings[1] : -1}};
    viola_offload(launch, &call);
    close(ends[1]);
    if (call.err) {
        close(ends[0]);
        return explain(reason, -EAGAIN, "cannot run %s: %s", call.program, strerror(-call.err));
    }
    *worker = (struct worker){call.pid, ends[0]};
    clock_getcpuclockid(call.pid, &worker->clock);
    return 0;
}

void worker_send(const struct worker *worker, const struct message *message, const void *payload,
                 size_t length)
{
    struct iovec parts[] = {{(void *)message, sizeof(*message)}, {(void *)payload, length}};

    if (worker->pid)
        sendmsg(worker->fd, &(struct msghdr){.msg_iov = parts, .msg_iovlen = 2},
                MSG_DONTWAIT | MSG_NOSIGNAL);
}

static void await_exit(void *context)
{
    struct launch *process = context;

    while (waitpid(process->pid, &process->status, 0) < 0 && errno == EINTR)
        continue;
}

/* Kills the worker, and returns its status as waitpid() gives it. */
static int reap(struct worker *worker)
{
    struct launch process = {.pid = worker->pid};

    close(worker->fd);
    kill(worker->pid, SIGKILL);
    *worker = (struct worker){0};
    viola_offload(await_exit, &process);
    return process.status;
}

void worker_end(struct worker *worker)
{
    if (worker->pid)
        reap(worker);
}

static int explain_end(struct worker *worker, struct reason *reason)
{
    int status = reap(worker);

    if (WIFSIGNALED(status))
        return explain(reason, -EPIPE, "it was ended by a signal (%s)",
                       strsignal(WTERMSIG(status)));
    return explain(reason, -EPIPE, "it exited with status %d", WEXITSTATUS(status));
}

ssize_t worker_receive(struct worker *worker, struct message *message, void *payload, size_t room,
                       uint64_t deadline, struct reason *reason)
{
    char text[LONGEST_REASON];
    struct iovec parts[] = {{message, sizeof(*message)},
                            {payload ? payload : text, payload ? room : sizeof(text)}};
    struct msghdr packet = {.msg_iov = parts, .msg_iovlen = 2};
    ssize_t count = recvmsg(worker->fd, &packet, MSG_DONTWAIT);

    if (count < 0 && errno == EAGAIN) {
        viola_wait_fd(worker->fd, POLLIN, NULL, deadline);
        count = recvmsg(worker->fd, &packet, MSG_DONTWAIT);
    }
    /* A worker that exits with unread messages causes this error, and its last message follows. */
    if (count < 0 && errno == ECONNRESET)
        count = recvmsg(worker->fd, &packet, MSG_DONTWAIT);
    if (count < 0 && errno == EAGAIN)
        return -ETIMEDOUT;
    if (count <= 0)
        return explain_end(worker, reason);
    count -= (ssize_t)sizeof(*message);
    if (count >= 0 && message->type == MESSAGE_FAILED)
        return explain(reason, -EPIPE, "%.*s", (int)count, (const char *)parts[1].iov_base);
    if (count < 0 || (count && !payload))
        return explain(reason, -EPIPE, "it broke the protocol");
    return count;
}

uint64_t worker_cpu_time(const struct worker *worker)
{
    struct timespec time = {0};

    if (worker->pid)
        clock_gettime(worker->clock, &time);
    return (uint64_t)time.tv_sec * VIOLA_SECOND + (uint64_t)time.tv_nsec;
}
