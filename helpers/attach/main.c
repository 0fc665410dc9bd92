/*
 * main.c: keeps one kernel device connected to an export. See src/frontend/device/helper.h.
 *
 * If possible, the kernel gets the socket to the server, and needs this process only to reconnect.
 * Otherwise the kernel's requests go through relay.c.
 */
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/json.h"
#include "base/locked_memory.h"
#include "frontend/device/helper.h"
#include "frontend/device/kernel.h"
#include "frontend/nbd/protocol.h"
#include "owner_watch.h"
#include "relay.h"
#include "server.h"

/* With one connection and no NBD timeout, the driver never gives up on a slow server. When this
 * block-layer timeout fires, the driver resends only what was in flight on a replaced socket. */
#define RESEND_MILLISECONDS "3000"

#define HANDSHAKE_SECONDS 10

static const char *record_path, *backend;
static json_t *record, *uris;
static size_t next_uri;

static bool is_new(void)
{
    return !json_object_get(record, "size");
}

static int check_same_export(const struct remote *remote, struct error *error)
{
    const char *history = json_member_text(record, "history");
    bool is_read_only = json_member_bits(record, "flags") & NBD_READ_ONLY;

    if (remote->size < json_member_bits(record, "size") ||
        remote->block_size > json_member_bits(record, "block-size") ||
        (!is_read_only && (remote->flags & NBD_READ_ONLY)))
        return FAIL(error, ESTALE, "the export has shrunk or changed; detach the device");
    if (json_member_bits(record, "disk") &&
        remote->facts.disk[0] != json_member_bits(record, "disk") &&
        remote->facts.disk[1] != json_member_bits(record, "fingerprint"))
        return FAIL(error, ESTALE, "the export is another disk than before; detach the device");
    if (history && *history && strcmp(history, remote->facts.history) != 0)
        return FAIL(error, ESTALE,
                    "the server may have lost writes that it acknowledged; detach the device, "
                    "attach it again and check its file system");
    return 0;
}

/* Decides how the device is served for as long as it is attached. */
static int begin_record(const struct remote *remote, struct error *error)
{
    bool is_read_only = remote->flags & NBD_READ_ONLY;
    int err = kernel_check_size(remote->size, remote->block_size, is_read_only, error);

    json_object_set_new(record, "block-size", json_bits(remote->block_size));
    json_object_set_new(record, "flags", json_bits(remote->flags));
    json_object_set_new(record, "history", json_text(remote->facts.history));
    json_object_set_new(record, "padded", json_boolean(remote->size % remote->block_size));
    /* Only a Viola can tell later whether it has lost writes that were not flushed. */
    json_object_set_new(record, "write-through",
                        json_boolean(!is_read_only && !*remote->facts.history &&
                                     (remote->flags & (NBD_SEND_FLUSH | NBD_SEND_FUA))));
    return err;
}

static bool needs_relay(const struct remote *remote)
{
    return remote->uses_tls || json_member_is_true(record, "padded") ||
           json_member_is_true(record, "write-through");
}

static struct kernel_setup setup_for(const struct remote *remote, int index)
{
    uint64_t block_size = json_member_bits(record, "block-size");
    uint64_t size =
        json_member_is_true(record, "padded") ? align_up(remote->size, block_size) : remote->size;

    return (struct kernel_setup){index, backend, size, block_size, remote->flags};
}

static void *resize(void *setup)
{
    struct error error;

    if (kernel_resize(setup, &error) < 0)
        fprintf(stderr, HELPER_NAME ": cannot resize the device: %s\n", error.text);
    free(setup);
    return NULL;
}

/* A resize may wait for requests that only the relay can answer, so it gets its own thread. */
static void start_resize(const struct remote *remote, int index)
{
    struct kernel_setup *setup = must_calloc(1, sizeof(*setup));
    pthread_t thread;

    *setup = setup_for(remote, index);
    if (pthread_create(&thread, NULL, resize, setup) == 0)
        pthread_detach(thread);
    else
        free(setup);
}

/* Gives the kernel `fd`, and returns the device's index. */
static int give_to_kernel(const struct remote *remote, int fd, int index, struct error *error)
{
    struct kernel_setup setup = setup_for(remote, index);
    bool was_new = is_new();

    setup.sockets[setup.socket_count++] = fd;
    json_object_set_new(record, "disk", json_bits(remote->facts.disk[0]));
    json_object_set_new(record, "fingerprint", json_bits(remote->facts.disk[1]));
    json_object_set_new(record, "size", json_bits(remote->size));
    int err = json_save(record, record_path, false, error);
    if (!err)
        err = was_new ? kernel_connect(&setup, error) : kernel_reconnect(&setup, error);
    if (err)
        return err;
    kernel_set_attribute(setup.index, "queue/io_timeout", RESEND_MILLISECONDS);
    printf(HELPER_CONNECTED "%d\n", setup.index);
    return setup.index;
}

static void await_dead_link(int events_fd, int index)
{
    while (kernel_find(backend, 0) == index)
        if (poll(&(struct pollfd){events_fd, POLLIN}, 1, 2000) > 0 && kernel_link_died(index))
            return;
}

/* Of all the errors, one about changed data is reported. The other hosts may just not be owners. */
static int connect_to_any(struct remote *remote, struct error *error)
{
    size_t count = json_array_size(uris);
    bool may_write = !(json_member_bits(record, "flags") & NBD_READ_ONLY);
    int result = -ENOENT;

    for (size_t tried = 0; tried < count; tried++, next_uri = (next_uri + 1) % count) {
        const char *uri = json_string_value(json_array_get(uris, next_uri));
        int seconds = count > 1 ? SHORT_HANDSHAKE_SECONDS : HANDSHAKE_SECONDS;
        struct nbd_handle *probe = NULL;
        struct error cause;
        /* The hosts of a cluster may each see this host at another address. */
        int err = count > 1 && may_write ? remote_introduce(&probe, uri, seconds, &cause) : 0;

        if (!err)
            err = remote_connect(remote, uri, seconds, &cause);
        nbd_close(probe);
        if (!err && count > 1 && !remote->facts.disk[0])
            err = FAIL(&cause, EINVAL, "it does not say which disk it serves, as only Viola does");
        if (!err && !is_new())
            err = check_same_export(remote, &cause);
        if (!err)
            return 0;
        nbd_close(remote->handle);
        remote->handle = NULL;
        if (result != -ESTALE)
            result = FAIL(error, -err, "%s%s%s", count > 1 ? uri : "", count > 1 ? ": " : "",
                          cause.text);
    }
    return result;
}

/* Returns HELPER_DETACHED or zero once the connection has ended, or an error if none was made. */
static int serve_once(int events_fd, int index, struct error *error)
{
    struct remote remote = {0};
    int ends[2] = {-1, -1};
    bool was_new = is_new();
    int result = connect_to_any(&remote, error);

    if (!result && was_new)
        result = begin_record(&remote, error);

    bool is_relayed = needs_relay(&remote);
    if (!result && is_relayed && socketpair(AF_UNIX, SOCK_STREAM, 0, ends) < 0)
        result = fail_errno(error, "cannot create a socket");
    if (!result)
        result = index = give_to_kernel(
            &remote, is_relayed ? ends[0] : nbd_aio_get_fd(remote.handle), index, error);
    if (ends[0] >= 0)
        close(ends[0]);
    /* The kernel closes a socket that it has no use for yet. */
    if (result >= 0 && !was_new && poll(&(struct pollfd){ends[1], POLLRDHUP}, 1, 0) == 0)
        start_resize(&remote, index);

    struct owner_watch *watch = result < 0 ? NULL : owner_watch_start(uris, next_uri, &remote);
    bool is_detached = result >= 0 && is_relayed &&
                       relay_run(&remote, ends[1], json_member_is_true(record, "write-through"));
    if (ends[1] >= 0)
        close(ends[1]);
    nbd_close(remote.handle);
    if (result >= 0 && !is_relayed)
        await_dead_link(events_fd, index);
    if (result >= 0)
        next_uri = owner_watch_end(watch, (next_uri + 1) % json_array_size(uris));
    return result < 0 ? result : is_detached ? HELPER_DETACHED : 0;
}

static int keep_connected(struct error *error)
{
    int events_fd = kernel_watch_links(error);

    for (bool is_first = is_new(); events_fd >= 0; is_first = false) {
        int index = is_first ? (int)json_integer_value(json_object_get(record, "index"))
                             : kernel_find(backend, 0);
        int result = is_first || index >= 0 ? serve_once(events_fd, index, error) : HELPER_DETACHED;

        if (result == HELPER_DETACHED || (result < 0 && is_first))
            return result;
        puts(result ? error->text : "the connection was lost");
        usleep(result && json_array_size(uris) == 1 ? 500000 : result ? 100000 : 50000);
    }
    return events_fd;
}

int main(int count, char **arguments)
{
    struct error error;

    record = count == 3 ? json_load_file(arguments[1], 0, NULL) : NULL;
    uris = json_object_get(record, "uris");
    if (!json_array_size(uris)) {
        fputs(HELPER_NAME " is run by violad; use 'violactl attach'\n", stderr);
        return 2;
    }
    record_path = arguments[1];
    backend = arguments[2];
    setvbuf(stdout, NULL, _IOLBF, 0);
    /* A failure matters only to a URI with a relative path, which then reports its own error. */
    const char *directory = json_member_interned(record, "directory");
    if (directory && chdir(directory) < 0)
        errno = 0;
    /* A page fault could wait for writeback that has to pass through this process. */
    mlockall(MCL_CURRENT);
    /* This also locks future memory, which will hold the TLS keys. */
    memory_lock_all();
    forbid_core_dumps();

    int result = keep_connected(&error);
    if (result < 0)
        puts(error.text);
    return result < 0 ? 1 : result;
}
