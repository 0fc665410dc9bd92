/* lookout.c: a thread that asks the other URIs, twice a second, who owns the export. */
#include "lookout.h"

#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#define NOT_FOUND SIZE_MAX

struct lookout {
    const json_t *uris;
    size_t current;
    struct facts facts;
    int fd;
    atomic_size_t found;
    atomic_bool is_over; /* the second of its two users to set it frees the lookout */
};

static void let_go(struct lookout *lookout)
{
    if (!atomic_exchange(&lookout->is_over, true))
        return;
    close(lookout->fd);
    free(lookout);
}

static bool has_later_owner(const struct lookout *lookout, size_t index)
{
    const char *uri = json_string_value(json_array_get(lookout->uris, index));
    struct facts facts;
    struct error ignored;

    return remote_ask(&facts, uri, BRISK_SECONDS, &ignored) == 0 &&
           facts.cluster == lookout->facts.cluster && facts.epoch > lookout->facts.epoch;
}

static void *look(void *argument)
{
    struct lookout *lookout = argument;

    while (!lookout->is_over && lookout->found == NOT_FOUND) {
        usleep(500000);
        for (size_t i = 0; !lookout->is_over && i < json_array_size(lookout->uris); i++) {
            if (i != lookout->current && has_later_owner(lookout, i)) {
                lookout->found = i;
                shutdown(lookout->fd, SHUT_RDWR);
                break;
            }
        }
    }
    let_go(lookout);
    return NULL;
}

struct lookout *lookout_start(const json_t *uris, size_t current, const struct remote *remote)
{
    if (json_array_size(uris) < 2 || !remote->facts.epoch)
        return NULL;

    struct lookout *lookout = must_calloc(1, sizeof(*lookout));
    pthread_t thread;
    *lookout =
        (struct lookout){uris, current, remote->facts,
                         fcntl(nbd_aio_get_fd(remote->handle), F_DUPFD_CLOEXEC, 0), NOT_FOUND};
    if (pthread_create(&thread, NULL, look, lookout) == 0)
        pthread_detach(thread);
    else
        lookout->is_over = true;
    return lookout;
}

size_t lookout_end(struct lookout *lookout, size_t otherwise)
{
    size_t found = lookout ? lookout->found : NOT_FOUND;

    if (lookout)
        let_go(lookout);
    return found == NOT_FOUND ? otherwise : found;
}
