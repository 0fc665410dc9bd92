/*
 * host_lock.c: locks for things that have no file to lock, such as a remote disk.
 *
 * A lock is a socket bound to an abstract address. That needs no folder, so every process of the
 * host (strictly, of the network namespace) sees it, and the kernel frees it when its holder dies.
 */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/list.h"
#include "linux/file.h"

#define RETRY_INTERVAL (10 * VIOLA_MILLISECOND)

struct lock {
    struct link link;
    uint64_t key;
    int fd;
    size_t users;
};

static struct list locks;

static struct lock *find(uint64_t key)
{
    list_for_each (struct lock, lock, &locks)
        if (lock->key == key)
            return lock;
    return NULL;
}

static int try_lock(uint64_t key, struct error *error)
{
    struct lock *lock = find(key);

    if (lock) {
        lock->users++;
        return 0;
    }

    struct sockaddr_un address = {.sun_family = AF_UNIX};
    char *name = address.sun_path + 1;
    int length = snprintf(name, sizeof(address.sun_path) - 1, "viola-%016" PRIx64, key);
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0 ||
        bind(fd, (struct sockaddr *)&address, (socklen_t)(name + length - (char *)&address)) < 0) {
        int err = errno == EADDRINUSE ? FAIL(error, EBUSY,
                                             "it is locked by another process on this host; to see "
                                             "which, run: ss -xap | grep %s",
                                             name)
                                      : fail_errno(error, "cannot lock it");
        if (fd >= 0)
            close(fd);
        return err;
    }
    lock = must_calloc(1, sizeof(*lock));
    *lock = (struct lock){.key = key, .fd = fd, .users = 1};
    list_append(&locks, &lock->link);
    return 0;
}

int host_lock(uint64_t key, uint64_t deadline, struct error *error)
{
    int err;

    while ((err = try_lock(key, error)) == -EBUSY && viola_now() < deadline)
        viola_sleep(RETRY_INTERVAL);
    return err;
}

void host_unlock(uint64_t key)
{
    struct lock *lock = find(key);

    if (--lock->users)
        return;
    list_remove(&locks, &lock->link);
    close(lock->fd);
    free(lock);
}
