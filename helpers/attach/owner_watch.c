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
    atomic_bool is_over; /* the second of its two users to set it frees the owner watch */
};

static void let_go(struct owner_watch *owner_watch)
{
    if (!atomic_exchange(&owner_watch->is_over, true))
        return;
    close(owner_watch->fd);
    free(owner_watch);
}

static bool has_later_owner(const struct owner_watch *owner_watch, size_t index)
{
    const char *uri = json_string_value(json_array_get(owner_watch->uris, index));
    struct facts facts;
    struct error ignored;

    return remote_ask(&facts, uri, BRISK_SECONDS, &ignored) == 0 &&
           facts.cluster == owner_watch->facts.cluster && facts.epoch > owner_watch->facts.epoch;
}

static void *look(void *argument)
{
    struct owner_watch *owner_watch = argument;

    while (!owner_watch->is_over && owner_watch->found == NOT_FOUND) {
        usleep(500000);
        for (size_t i = 0; !owner_watch->is_over && i < json_array_size(owner_watch->uris); i++) {
            if (i != owner_watch->current && has_later_owner(owner_watch, i)) {
                owner_watch->found = i;
                shutdown(owner_watch->fd, SHUT_RDWR);
                break;
            }
        }
    }
    let_go(owner_watch);
    return NULL;
}

struct owner_watch *owner_watch_start(const json_t *uris, size_t current,
                                      const struct remote *remote)
{
    if (json_array_size(uris) < 2 || !remote->facts.epoch)
        return NULL;

    struct owner_watch *owner_watch = must_calloc(1, sizeof(*owner_watch));
    pthread_t thread;
    *owner_watch =
        (struct owner_watch){uris, current, remote->facts,
                             fcntl(nbd_aio_get_fd(remote->handle), F_DUPFD_CLOEXEC, 0), NOT_FOUND};
    if (pthread_create(&thread, NULL, look, owner_watch) == 0)
        pthread_detach(thread);
    else
        owner_watch->is_over = true;
    return owner_watch;
}

size_t owner_watch_end(struct owner_watch *owner_watch, size_t otherwise)
{
    size_t found = owner_watch ? owner_watch->found : NOT_FOUND;

    if (owner_watch)
        let_go(owner_watch);
    return found == NOT_FOUND ? otherwise : found;
}
