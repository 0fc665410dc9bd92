/* session.c: handing calls to librbd and to the session's thread, and getting them back. */
#include "session.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#define MOST_STRAYS 3 /* abandoned sessions of a node; each has a dozen threads */

/* Sessions that were abandoned before they could be closed. */
static struct {
    pthread_mutex_t mutex;
    LIST_HEAD(, session) sessions;
    bool guards_exit;
} strays = {.mutex = PTHREAD_MUTEX_INITIALIZER};

/* Ceph's static destructors would run under its live threads. */
static void skip_destructors(int status, void *unused)
{
    pthread_mutex_lock(&strays.mutex);
    if (!LIST_EMPTY(&strays.sessions)) {
        fflush(NULL);
        _exit(status);
    }
    pthread_mutex_unlock(&strays.mutex);
}

static void add_stray(struct session *session)
{
    pthread_mutex_lock(&strays.mutex);
    LIST_INSERT_HEAD(&strays.sessions, session, in_strays);
    session->is_stray = true;
    strays.guards_exit = strays.guards_exit || on_exit(skip_destructors, NULL) == 0;
    pthread_mutex_unlock(&strays.mutex);
}

static void remove_stray(struct session *session)
{
    pthread_mutex_lock(&strays.mutex);
    if (session->is_stray)
        LIST_REMOVE(session, in_strays);
    pthread_mutex_unlock(&strays.mutex);
}

static size_t count_strays(uint64_t key)
{
    const struct session *stray;
    size_t count = 0;

    pthread_mutex_lock(&strays.mutex);
    LIST_FOREACH (stray, &strays.sessions, in_strays)
        count += stray->options.key == key;
    pthread_mutex_unlock(&strays.mutex);
    return count;
}

static void finish(struct call *call, int64_t result)
{
    struct session *session = call->session;

    call->result = result;
    pthread_mutex_lock(&session->mutex);
    if (!session->finished)
        eventfd_write(session->doorbell, 1);
    call->next = session->finished;
    session->finished = call;
    if (!--session->unfinished && session->is_abandoned)
        pthread_cond_signal(&session->wakeup);
    pthread_mutex_unlock(&session->mutex);
}

/* Waits for steps to run. Returns NULL once the session is abandoned and nothing is in flight. */
static struct call *await_steps(struct session *session)
{
    pthread_mutex_lock(&session->mutex);
    while (!session->steps && (!session->is_abandoned || session->unfinished))
        pthread_cond_wait(&session->wakeup, &session->mutex);
    struct call *steps = session->steps;
    session->steps = NULL;
    pthread_mutex_unlock(&session->mutex);
    return steps;
}

static void destroy(struct session *session)
{
    for (struct call *call = session->finished, *next; call; call = next) {
        next = call->next;
        free(call);
    }
    close(session->doorbell);
    free(session);
}

static void *serve(void *argument)
{
    struct session *session = argument;

    for (struct call *call; (call = await_steps(session));) {
        struct outcome outcome = {0};
        int result = session->is_abandoned ? -ECANCELED : call->step(session, &outcome);

        for (struct call *next; call; call = next) {
            next = call->next;
            memcpy(call->data, &outcome, sizeof(outcome));
            finish(call, result);
        }
    }
    image_close(session, &(struct outcome){0});
    remove_stray(session);
    destroy(session);
    return NULL;
}

int session_create(const struct options *options, struct session **result)
{
    if (count_strays(options->key) >= MOST_STRAYS)
        return -EAGAIN;

    struct session *session = malloc(sizeof(*session));
    if (!session)
        return -ENOMEM;
    *session = (struct session){.options = *options,
                                .doorbell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK),
                                .mutex = PTHREAD_MUTEX_INITIALIZER,
                                .wakeup = PTHREAD_COND_INITIALIZER};

    pthread_t thread;
    if (session->doorbell < 0 || pthread_create(&thread, NULL, serve, session) != 0) {
        destroy(session);
        return -ENOMEM;
    }
    pthread_detach(thread);
    *result = session;
    return 0;
}

void session_abandon(struct session *session, bool is_closed)
{
    if (!is_closed)
        add_stray(session);
    pthread_mutex_lock(&session->mutex);
    session->is_abandoned = true;
    pthread_cond_signal(&session->wakeup);
    pthread_mutex_unlock(&session->mutex);
}

static struct call *begin_call(struct session *session, session_step *step, size_t data_bytes)
{
    struct call *call = malloc(sizeof(*call) + data_bytes);

    if (!call)
        return NULL;
    *call = (struct call){.session = session, .step = step};
    pthread_mutex_lock(&session->mutex);
    session->unfinished++;
    if (step) {
        call->next = session->steps;
        session->steps = call;
        pthread_cond_signal(&session->wakeup);
    }
    pthread_mutex_unlock(&session->mutex);
    return call;
}

struct call *session_ask(struct session *session, session_step *step)
{
    return begin_call(session, step, sizeof(struct outcome));
}

static void complete(rbd_completion_t completion, void *call)
{
    int64_t result = rbd_aio_get_return_value(completion);

    rbd_aio_release(completion);
    finish(call, result);
}

struct call *session_request(struct session *session, const struct viola_request *request)
{
    uint64_t offset = request->offset, length = request->length;
    struct call *call = begin_call(session, NULL, request->op == VIOLA_READ ? length : 0);
    rbd_completion_t completion;

    if (!call)
        return NULL;
    /* These calls report every failure through the completion. */
    rbd_aio_create_completion(call, complete, &completion);
    if (request->op == VIOLA_READ)
        rbd_aio_read(session->image, offset, length, call->data, completion);
    else if (request->op == VIOLA_WRITE)
        rbd_aio_write(session->image, offset, length, request->data, completion);
    else if (request->op == VIOLA_ZERO)
        rbd_aio_write_zeroes(session->image, offset, length, completion, 0, 0);
    else
        rbd_aio_discard(session->image, offset, length, completion);
    return call;
}

struct call *session_collect(struct session *session, bool *has_update)
{
    eventfd_t rings;

    eventfd_read(session->doorbell, &rings);
    pthread_mutex_lock(&session->mutex);
    struct call *finished = session->finished;
    *has_update |= session->has_update;
    session->finished = NULL;
    session->has_update = false;
    pthread_mutex_unlock(&session->mutex);
    return finished;
}
