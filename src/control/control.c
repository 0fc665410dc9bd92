/*
 * control.c: the control thread's event loop.
 *
 * It parses and prints JSON, so that the I/O thread does not. A client belongs to the I/O thread
 * from message_post() until it appears in `answered`.
 */
#include "control/control.h"

#include <ev.h>
#include <pthread.h>
#include <signal.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/locked_memory.h"
#include "base/log.h"
#include "linux/linux.h"

enum {
    MOST_CLIENTS = 64,
    LONGEST_REQUEST = 16 * KIB,
    IDLE_SECONDS = 10,
};

struct client {
    struct message message;
    ev_io io;
    ev_timer idle;
    json_t *request, *reply;
    char *output;
    size_t done, output_length;
    char input[LONGEST_REQUEST];
};

struct signal_message {
    struct message message;
    int number;
};

static const int signals[] = {SIGTERM, SIGINT, SIGHUP};

static struct {
    const struct control_handlers *handlers;
    struct ev_loop *loop;
    ev_io listener;
    ev_signal signals[COUNT_OF(signals)];
    ev_async doorbell;
    unsigned client_count;
    pthread_mutex_t mutex;
    struct list answered;
} control = {.mutex = PTHREAD_MUTEX_INITIALIZER};

/* A request may hold a passphrase, which must be gone by the time the caller gets the reply. */
static void forget_request(struct client *client)
{
    json_decref(client->request);
    client->request = NULL;
    explicit_bzero(client->input, sizeof(client->input));
}

static void drop(struct client *client)
{
    ev_io_stop(control.loop, &client->io);
    ev_timer_stop(control.loop, &client->idle);
    forget_request(client);
    close(client->io.fd);
    json_decref(client->reply);
    free(client->output);
    free(client);
    control.client_count--;
    ev_io_start(control.loop, &control.listener);
}

static void on_idle(struct ev_loop *loop, ev_timer *timer, int events)
{
    drop(CONTAINER_OF(timer, struct client, idle));
}

static void on_writable(struct ev_loop *loop, ev_io *io, int events)
{
    struct client *client = CONTAINER_OF(io, struct client, io);
    ssize_t count = send(io->fd, client->output + client->done,
                         client->output_length - client->done, MSG_NOSIGNAL);

    client->done += count > 0 ? (size_t)count : 0;
    if (client->done == client->output_length || (count < 0 && errno != EAGAIN))
        drop(client);
}

static void start_reply(struct client *client)
{
    AUTO_FREE char *text = json_dumps(client->reply, JSON_COMPACT);

    forget_request(client);
    client->output = must_format("%s\n", text);
    client->output_length = strlen(client->output);
    client->done = 0;
    ev_io_init(&client->io, on_writable, client->io.fd, EV_WRITE);
    ev_io_start(control.loop, &client->io);
    ev_timer_again(control.loop, &client->idle);
}

static void on_answered(struct ev_loop *loop, ev_async *doorbell, int events)
{
    pthread_mutex_lock(&control.mutex);
    struct list answered = control.answered;
    control.answered = (struct list){0};
    pthread_mutex_unlock(&control.mutex);
    list_for_each (struct message, message, &answered)
        start_reply(CONTAINER_OF(message, struct client, message));
}

static void answer(void *argument)
{
    struct client *client = argument;

    control.handlers->request(client->request, client->reply);
    pthread_mutex_lock(&control.mutex);
    list_append(&control.answered, &client->message.link);
    pthread_mutex_unlock(&control.mutex);
    ev_async_send(control.loop, &control.doorbell);
}

static void deliver_request(struct message *message)
{
    fiber_start(answer, CONTAINER_OF(message, struct client, message));
}

static void take_request(struct client *client)
{
    struct error error = {"a request is one line of JSON with a \"verb\", of at most 16 KiB"};

    client->request = json_loadb(client->input, client->done, 0, NULL);
    client->reply = json_pack("{s:i}", "exit", EXIT_OK);

    const json_t *secret = json_object_get(client->request, "secret");
    if (secret) {
        memory_lock(client->input, client->done);
        memory_lock(json_string_value(secret), json_string_length(secret));
    }

    bool has_verb = json_member_text(client->request, "verb");
    if (has_verb && caller_admit(client->io.fd, client->request, &error) == 0) {
        client->message.deliver = deliver_request;
        message_post(&client->message);
        return;
    }
    reply_fail(client->reply, has_verb ? EXIT_FAILED : EXIT_USAGE, &error);
    start_reply(client);
}

static void on_readable(struct ev_loop *loop, ev_io *io, int events)
{
    struct client *client = CONTAINER_OF(io, struct client, io);
    ssize_t count = recv(io->fd, client->input + client->done, LONGEST_REQUEST - client->done, 0);

    if (count <= 0) {
        if (count == 0 || errno != EAGAIN)
            drop(client);
        return;
    }
    client->done += (size_t)count;
    if (!memchr(client->input, '\n', client->done) && client->done < LONGEST_REQUEST)
        return;

    ev_io_stop(loop, io);
    ev_timer_stop(loop, &client->idle);
    take_request(client);
}

static void on_connection(struct ev_loop *loop, ev_io *listener, int events)
{
    int fd = accept4(listener->fd, NULL, NULL, SOCK_CLOEXEC | SOCK_NONBLOCK);

    if (fd < 0) {
        if (errno != EAGAIN)
            usleep(10000); /* out of descriptors: do not spin */
        return;
    }

    struct client *client = must_calloc(1, sizeof(*client));
    ev_io_init(&client->io, on_readable, fd, EV_READ);
    ev_io_start(loop, &client->io);
    ev_timer_init(&client->idle, on_idle, 0, IDLE_SECONDS);
    ev_timer_again(loop, &client->idle);
    if (++control.client_count == MOST_CLIENTS)
        ev_io_stop(loop, listener);
}

static void handle_signal(void *argument)
{
    int number = ((struct signal_message *)argument)->number;

    free(argument);
    control.handlers->signal(number);
}

static void deliver_signal(struct message *message)
{
    fiber_start(handle_signal, CONTAINER_OF(message, struct signal_message, message));
}

static void on_signal(struct ev_loop *loop, ev_signal *watcher, int events)
{
    struct signal_message *message = must_calloc(1, sizeof(*message));

    *message = (struct signal_message){{.deliver = deliver_signal}, watcher->signum};
    message_post(&message->message);
}

void control_block_signals(void)
{
    sigset_t set;

    sigemptyset(&set);
    for (size_t i = 0; i < COUNT_OF(signals); i++)
        sigaddset(&set, signals[i]);
    pthread_sigmask(SIG_BLOCK, &set, NULL);
}

static void *run_loop(void *unused)
{
    ev_run(control.loop, 0);
    return unused;
}

void control_start(int listening_fd, const struct control_handlers *handlers)
{
    json_object_seed(0);
    control.handlers = handlers;
    /* With epoll, libev hears of a closed socket that a starting child still holds, and then acts
     * on its number, which may be another thread's by now. */
    control.loop = ev_loop_new(EVBACKEND_POLL | EVFLAG_SIGNALFD | EVFLAG_NOSIGMASK | EVFLAG_NOENV);
    if (!control.loop)
        log_fatal("cannot create the control loop");
    ev_io_init(&control.listener, on_connection, listening_fd, EV_READ);
    ev_io_start(control.loop, &control.listener);
    ev_async_init(&control.doorbell, on_answered);
    ev_async_start(control.loop, &control.doorbell);
    for (size_t i = 0; i < COUNT_OF(signals); i++) {
        ev_signal_init(&control.signals[i], on_signal, signals[i]);
        ev_signal_start(control.loop, &control.signals[i]);
    }
    if (!thread_start(run_loop))
        log_fatal("cannot start the control thread");
}
