/* owner_watch.c: a thread that asks the other URIs, twice a second, who owns the export. */
#include "owner_watch.h"

#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#define NOT_FOUND SIZE_MAX

struct owner_watch {
    const json_t *uris;
    size_t current;
    struct facts facts;
    int fd;
    atomic_size_t found;
    atomic_bool is_over; /* set by both threads; the second one frees the watch */
};

static void release(struct owner_watch *watch)
{
    if (!atomic_exchange(&watch->is_over, true))
        return;
    close(watch->fd);
    free(watch);
}

static bool has_later_owner(const struct owner_watch *watch, size_t index)
{
    const char *uri = json_string_value(json_array_get(watch->uris, index));
    struct facts facts;
    struct error ignored;

    return remote_ask(&facts, uri, SHORT_HANDSHAKE_SECONDS, &ignored) == 0 &&
           facts.cluster == watch->facts.cluster && facts.epoch > watch->facts.epoch;
}

static void *run(void *argument)
{
    struct owner_watch *watch = argument;

    while (!watch->is_over && watch->found == NOT_FOUND) {
        usleep(500000);
        for (size_t i = 0; !watch->is_over && i < json_array_size(watch->uris); i++) {
            if (i != watch->current && has_later_owner(watch, i)) {
                watch->found = i;
                shutdown(watch->fd, SHUT_RDWR);
                break;
            }
        }
    }
    release(watch);
    return NULL;
}

struct owner_watch *owner_watch_start(const json_t *uris, size_t current,
                                      const struct remote *remote)
{
    if (json_array_size(uris) < 2 || !remote->facts.epoch)
        return NULL;

    struct owner_watch *watch = must_calloc(1, sizeof(*watch));
    pthread_t thread;
    *watch =
        (struct owner_watch){uris, current, remote->facts,
                             fcntl(nbd_aio_get_fd(remote->handle), F_DUPFD_CLOEXEC, 0), NOT_FOUND};
    if (pthread_create(&thread, NULL, run, watch) == 0)
        pthread_detach(thread);
    else
        watch->is_over = true;
    return watch;
}

size_t owner_watch_end(struct owner_watch *watch, size_t otherwise)
{
    size_t found = watch ? watch->found : NOT_FOUND;

    if (watch)
        release(watch);
    return found == NOT_FOUND ? otherwise : found;
}
