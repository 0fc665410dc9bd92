/*
 * host_lock.c: locks for things that have no file to lock, such as a remote disk.
 *
 * A lock has two halves, and the kernel frees both when their holder dies:
 *  - A socket bound to an abstract address. All users see that, also in a container with a /run of
 *    its own, but only within one network namespace.
 *  - A byte of LOCK_FILE, which holds across network namespaces. Only root can open that file.
 *
 * Any user can bind any abstract address. So a process that has the file yields only to a socket of
 * root or of its own user.
 */
#include <fcntl.h>
#include <inttypes.h>
#include <linux/rtnetlink.h>
#include <linux/sock_diag.h>
#include <linux/unix_diag.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/list.h"
#include "base/log.h"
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

/* The user of the socket that the message describes, or zero if that has another address. */
static uid_t user_at(const struct nlmsghdr *message, const char *address, size_t length)
{
    int left = (int)NLMSG_PAYLOAD(message, sizeof(struct unix_diag_msg));
    bool is_there = false;
    uid_t user = 0;

    for (struct rtattr *each = (void *)((struct unix_diag_msg *)NLMSG_DATA(message) + 1);
         RTA_OK(each, left); each = RTA_NEXT(each, left)) {
        if (each->rta_type == UNIX_DIAG_UID)
            memcpy(&user, RTA_DATA(each), sizeof(user));
        is_there |= each->rta_type == UNIX_DIAG_NAME && RTA_PAYLOAD(each) == length &&
                    memcmp(RTA_DATA(each), address, length) == 0;
    }
    return is_there && ((struct unix_diag_msg *)NLMSG_DATA(message))->udiag_type == SOCK_STREAM
               ? user
               : 0;
}

/* Who has bound the address. Zero, like root, if the kernel does not tell. */
static uid_t find_user(const char *address, size_t length)
{
    struct {
        struct nlmsghdr header;
        struct unix_diag_req body;
    } request = {{sizeof(request), SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST | NLM_F_DUMP},
                 {AF_UNIX, .udiag_states = ~0U, .udiag_show = UDIAG_SHOW_NAME | UDIAG_SHOW_UID}};
    _Alignas(struct nlmsghdr) char answer[PAGE_BYTES];
    int fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, NETLINK_SOCK_DIAG);
    uid_t user = 0;

    if (fd < 0)
        return 0;
    send(fd, &request, sizeof(request), 0);
    for (ssize_t left; !user && (left = recv(fd, answer, sizeof(answer), 0)) > 0;)
        for (struct nlmsghdr *each = (void *)answer; !user && NLMSG_OK(each, left);
             each = NLMSG_NEXT(each, left))
            user = each->nlmsg_type == SOCK_DIAG_BY_FAMILY ? user_at(each, address, length) : 0;
    close(fd);
    return user;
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

    uid_t user = lock->file < 0 ? 0 : find_user(address.sun_path, length);
    if (!user || user == geteuid())
        return FAIL(error, EBUSY,
                    "it is locked by another process on this host; to see which, run: ss -xap | "
                    "grep %s",
                    name);
    log_warning("user %u holds the lock @%s of a remote disk, and is ignored", user, name);
    return 0;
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
    if (lock->socket >= 0)
        close(lock->socket);
    if (lock->file >= 0)
        close(lock->file);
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
