/*
 * main.c: keeps one kernel device connected to an export. See src/device/helper.h.
 *
 * Without TLS the kernel gets the server's socket itself, and needs this process only to reconnect.
 */
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/json.h"
#include "device/helper.h"
#include "device/kernel.h"
#include "lookout.h"
#include "nbd/protocol.h"
#include "relay.h"
#include "server.h"

/* With one connection and no timeout of its own, the driver never gives up on a slow server. When
 * this timer fires, it sends again only what a replaced socket had in flight. */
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

/* Gives the kernel `fd`, and returns the device's index. */
static int give_to_kernel(const struct remote *remote, int fd, int index, struct error *error)
{
    struct kernel_setup setup = {
        index,         backend,         remote->size,     remote->block_size,
        remote->flags, .sockets = {fd}, .socket_count = 1};
    bool was_new = is_new();

    if (was_new) {
        json_object_set_new(record, "block-size", json_bits(remote->block_size));
        json_object_set_new(record, "flags", json_bits(remote->flags));
        json_object_set_new(record, "history", json_text(remote->facts.history));
    }
    json_object_set_new(record, "disk", json_bits(remote->facts.disk[0]));
    json_object_set_new(record, "fingerprint", json_bits(remote->facts.disk[1]));
    setup.block_size = json_member_bits(record, "block-size");
    json_object_set_new(record, "size", json_bits(remote->size));
    int err = json_save(record, record_path, false, error);
    if (!err)
        err = was_new ? kernel_connect(&setup, error) : kernel_reconfigure(&setup, error);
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

/* A refusal that is about the data says more than one of a host that is merely not the owner. */
static int connect_to_any(struct remote *remote, struct error *error)
{
    size_t count = json_array_size(uris);
    int result = 0;

    for (size_t tried = 0; tried < count; tried++, next_uri = (next_uri + 1) % count) {
        const char *uri = json_string_value(json_array_get(uris, next_uri));
        struct error cause;
        int err =
            remote_connect(remote, uri, count > 1 ? BRISK_SECONDS : HANDSHAKE_SECONDS, &cause);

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

/* Returns once the connection has ended: HELPER_DETACHED, zero, or an error if there was none. */
static int serve_once(int events_fd, int index, struct error *error)
{
    struct remote remote = {0};
    int ends[2] = {-1, -1};
    int result = connect_to_any(&remote, error);

    if (!result && remote.uses_tls && socketpair(AF_UNIX, SOCK_STREAM, 0, ends) < 0)
        result = fail_errno(error, "cannot create a socket");
    if (!result)
        result = index = give_to_kernel(
            &remote, remote.uses_tls ? ends[0] : nbd_aio_get_fd(remote.handle), index, error);
    if (ends[0] >= 0)
        close(ends[0]);

    struct lookout *lookout = result < 0 ? NULL : lookout_start(uris, next_uri, &remote);
    bool is_dismissed = result >= 0 && remote.uses_tls && relay_run(remote.handle, ends[1]);
    if (ends[1] >= 0)
        close(ends[1]);
    nbd_close(remote.handle);
    if (result >= 0 && !remote.uses_tls)
        await_dead_link(events_fd, index);
    if (result >= 0)
        next_uri = lookout_end(lookout, (next_uri + 1) % json_array_size(uris));
    return result < 0 ? result : is_dismissed ? HELPER_DETACHED : 0;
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
    /* The daemon's folder is as good, unless the URI has a relative path, which then fails. */
    const char *directory = json_member_interned(record, "directory");
    if (directory && chdir(directory) < 0)
        errno = 0;
    /* A fault here could wait for the writeback that this process carries. */
    mlockall(MCL_CURRENT);

    int result = keep_connected(&error);
    if (result < 0)
        puts(error.text);
    return result < 0 ? 1 : result;
}
