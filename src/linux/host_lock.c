/*
 * host_lock.c: locks for things that have no file to lock, such as a remote disk.
 *
 * A lock has two halves, and the kernel frees both when their holder dies:
 *  - A socket bound to an abstract address. All users see that, also in a container with a /run of
 *    its own, but only within one network namespace.
 *  - A byte of LOCK_FILE, which holds across network namespaces. Only root can open that file.
 *
 * Root yields to any user's socket. That user's daemon may be writing the disk, and a second writer
 * does more harm than a node that stays closed.
 */
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/un.h>

#include "base/fs.h"
#include "linux/file.h"

#define LOCK_FILE "/run/viola.lock"
#define RETRY_INTERVAL (10 * VIOLA_MILLISECOND)

struct lock {
    struct link link;
    uint64_t key;
    int socket, file; /* either may be -1 */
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

static int lock_socket(struct lock *lock, struct error *error)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    char *name = address.sun_path + 1;
    size_t length =
        1 + (size_t)snprintf(name, sizeof(address.sun_path) - 1, "viola-%016" PRIx64, lock->key);

    lock->socket = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (lock->socket >= 0 &&
        bind(lock->socket, (struct sockaddr *)&address,
             (socklen_t)(offsetof(struct sockaddr_un, sun_path) + length)) == 0)
        return 0;
    if (errno != EADDRINUSE)
        return fail_errno(error, "cannot lock it");
    return FAIL(error, EBUSY,
                "it is locked by another process on this host; to see which, run: ss -xap | "
                "grep %s",
                name);
}

static int lock_byte(const struct lock *lock, struct error *error)
{
    struct flock byte = {.l_type = F_WRLCK, .l_start = (off_t)(lock->key >> 2), .l_len = 1};

    if (lock->file < 0 || fcntl(lock->file, F_OFD_SETLK, &byte) == 0)
        return 0;
    return errno == EAGAIN
               ? FAIL(error, EBUSY,
                      "it is locked by another process on this host, such as one in "
                      "another network namespace; to list them, run: fuser -v " LOCK_FILE)
               : fail_errno(error, "cannot lock " LOCK_FILE);
}

static void release(struct lock *lock)
{
    close_if_open(&lock->socket);
    close_if_open(&lock->file);
    free(lock);
}

static int try_lock(uint64_t key, struct error *error)
{
    struct lock *lock = find(key);

    if (lock) {
        lock->users++;
        return 0;
    }
    lock = must_calloc(1, sizeof(*lock));
    *lock = (struct lock){.key = key, .users = 1};
    lock->file = open(LOCK_FILE, O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600);

    int err = lock_socket(lock, error);
    if (!err)
        err = lock_byte(lock, error);
    if (err)
        release(lock);
    else
        list_append(&locks, &lock->link);
    return err;
}

/* This polls, since a wait for another process's lock could not be given a deadline. */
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
    release(lock);
}
