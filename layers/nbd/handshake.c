/* handshake.c: connecting, on an offload thread, since name lookups and TLS files block. */
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdarg.h>
#include <sys/socket.h>

#include "sink.h"

#define HANDSHAKE_TIMEOUT (5 * VIOLA_SECOND)
#define LARGEST_PAYLOAD (32 * VIOLA_MIB)

struct attempt {
    struct handshake *handshake;
    struct nbd_handle *handle;
    uint64_t deadline;
    struct remote_disk disk;
    int option_error;
};

static VIOLA_PRINTF(3) int fail(const struct attempt *attempt, int error, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(attempt->handshake->reason, sizeof(attempt->handshake->reason), format, arguments);
    va_end(arguments);
    return -error;
}

static int fail_in_library(const struct attempt *attempt)
{
    return fail(attempt, ENODEV, "%s", viola_nbd_cause(nbd_get_error()));
}

static int finish_step(const struct attempt *attempt, int started)
{
    if (started < 0)
        return fail_in_library(attempt);
    while (nbd_aio_is_connecting(attempt->handle) == 1) {
        if (viola_now() > attempt->deadline || *attempt->handshake->is_cancelled)
            return fail(attempt, ENODEV, "the server does not answer");
        if (nbd_poll(attempt->handle, 50) < 0)
            return fail_in_library(attempt);
    }
    return nbd_aio_is_ready(attempt->handle) == 1 || nbd_aio_is_negotiating(attempt->handle) == 1
               ? 0
               : fail(attempt, ENODEV, "the server closed the connection");
}

static int take_answer(void *context, const char *name)
{
    struct attempt *attempt = context;
    struct handshake *handshake = attempt->handshake;

    if (strncmp(name, VIOLA_NBD_HISTORY, strlen(VIOLA_NBD_HISTORY)) == 0)
        attempt->disk.history = strtoull(name + strlen(VIOLA_NBD_HISTORY), NULL, 16);
    viola_nbd_parse(name, VIOLA_NBD_DISK, &attempt->disk.names[0], &attempt->disk.names[1]);
    viola_nbd_parse(name, VIOLA_NBD_EPOCH, &handshake->newest_cluster, &handshake->newest_epoch);
    viola_nbd_parse(name, VIOLA_NBD_UNFENCED, &handshake->unfence_token, &(uint64_t){0});
    return 0;
}

static int take_result(void *context, int *error)
{
    ((struct attempt *)context)->option_error = *error;
    return 1;
}

static int ask_questions(struct attempt *attempt)
{
    const struct handshake *handshake = attempt->handshake;
    const struct viola_tenure *tenure = &handshake->tenure;
    struct nbd_handle *handle = attempt->handle;

    if (nbd_get_structured_replies_negotiated(handle) != 1)
        return 0;
    nbd_add_meta_context(handle, VIOLA_NBD_HISTORY);
    nbd_add_meta_context(handle, VIOLA_NBD_DISK);
    nbd_add_meta_context(
        handle, viola_nbd_format(VIOLA_NBD_SESSION, handshake->client, handshake->session).text);
    if (handshake->writer)
        nbd_add_meta_context(handle, viola_nbd_format(VIOLA_NBD_WRITER, handshake->writer, 1).text);
    if (tenure->epoch)
        nbd_add_meta_context(
            handle, viola_nbd_format(VIOLA_NBD_EPOCH, tenure->cluster, tenure->epoch).text);
    return finish_step(
        attempt, nbd_aio_opt_list_meta_context(handle, (nbd_context_callback){take_answer, attempt},
                                               (nbd_completion_callback){take_result, attempt}));
}

static int check_epoch(const struct attempt *attempt)
{
    const struct handshake *handshake = attempt->handshake;

    if (!handshake->newest_epoch)
        return 0;
    if (handshake->newest_cluster != handshake->tenure.cluster)
        return fail(attempt, ESTALE,
                    "the export belongs to another cluster; if that is gone, the verb 'unfence' "
                    "on its server frees it");
    if (handshake->newest_epoch != handshake->tenure.epoch)
        return fail(attempt, ESTALE,
                    "it is fenced: the server has seen epoch %" PRIu64 ", and this is %" PRIu64,
                    handshake->newest_epoch, handshake->tenure.epoch);
    return 0;
}

static int fail_as_refused(const struct attempt *attempt)
{
    const char *message = attempt->handshake->server_says;

    return fail(attempt, ENODEV, "the server refuses: %s",
                *message ? message : strerror(attempt->option_error));
}

static int negotiate(struct attempt *attempt)
{
    struct nbd_handle *handle = attempt->handle;
    int err = ask_questions(attempt);

    if (!err)
        err = check_epoch(attempt);
    /* A server may ignore these queries, but ENOENT means that it refuses the export. */
    if (!err && attempt->option_error == ENOENT)
        err = fail_as_refused(attempt);
    if (err)
        return err;
    nbd_clear_meta_contexts(handle);
    nbd_add_meta_context(handle, LIBNBD_CONTEXT_BASE_ALLOCATION);
    err = finish_step(attempt,
                      nbd_aio_opt_go(handle, (nbd_completion_callback){take_result, attempt}));
    return err || nbd_aio_is_ready(handle) == 1 ? err : fail_as_refused(attempt);
}

static void tune(int fd)
{
    const int yes = 1, idle_seconds = 10, probe_seconds = 5;

    /* Unsent data must be discarded on close, since the requests are sent again on a new
     * connection. */
    setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){.l_onoff = 1}, sizeof(struct linger));
    setsockopt(fd, SOL_SOCKET, SO_KEEPALIVE, &yes, sizeof(yes));
    setsockopt(fd, IPPROTO_TCP, TCP_KEEPIDLE, &idle_seconds, sizeof(idle_seconds));
    setsockopt(fd, IPPROTO_TCP, TCP_KEEPINTVL, &probe_seconds, sizeof(probe_seconds));
}

static struct capabilities capabilities_of(struct nbd_handle *handle)
{
    int64_t minimum = nbd_get_block_size(handle, LIBNBD_SIZE_MINIMUM);
    int64_t maximum = nbd_get_block_size(handle, LIBNBD_SIZE_MAXIMUM);
    uint64_t alignment = minimum > 0 ? (uint64_t)minimum : 1;
    uint64_t payload =
        maximum > 0 ? viola_min((uint64_t)maximum, LARGEST_PAYLOAD) : LARGEST_PAYLOAD;

    return (struct capabilities){
        .alignment = (uint32_t)alignment,
        .max_transfer = (uint32_t)viola_round_down(payload, alignment),
        .flush = nbd_can_flush(handle) == 1,
        .fua = nbd_can_fua(handle) == 1,
        .trim = nbd_can_trim(handle) == 1,
        .zero = nbd_can_zero(handle) == 1,
        .fast_zero = nbd_can_fast_zero(handle) == 1,
        .cache = nbd_can_cache(handle) == 1,
        .extents = nbd_can_meta_context(handle, LIBNBD_CONTEXT_BASE_ALLOCATION) == 1,
        .is_read_only = nbd_is_read_only(handle) == 1,
        .is_rotational = nbd_is_rotational(handle) == 1,
    };
}

static int connect_one(struct attempt *attempt)
{
    struct handshake *handshake = attempt->handshake;
    struct nbd_handle *handle = attempt->handle;
    const char *unverified = viola_why_unverified(handshake->uri);

    if (unverified)
        return fail(attempt, EPERM, "%s", unverified);
    nbd_set_debug_callback(handle,
                           (nbd_debug_callback){viola_nbd_overhear, handshake->server_says});
    nbd_set_debug(handle, true);
    nbd_set_uri_allow_local_file(handle, true);
    nbd_set_opt_mode(handle, true);
    nbd_set_full_info(handle, true);
    handshake->newest_epoch = 0;

    int err = finish_step(attempt, nbd_aio_connect_uri(handle, handshake->uri));
    if (!err && nbd_aio_is_negotiating(handle) == 1)
        err = negotiate(attempt);
    nbd_set_debug(handle, false);
    nbd_clear_debug_callback(handle);
    if (err)
        return err;
    tune(nbd_aio_get_fd(handle));
    attempt->disk.size = (uint64_t)nbd_get_size(handle);
    if (handshake->tenure.epoch && !handshake->newest_epoch &&
        !handshake->tenure.has_fence_command && nbd_is_read_only(handle) != 1)
        return fail(attempt, ENOTSUP,
                    "the server keeps no epochs, so in a cluster it needs a 'fence-command'");
    if (handshake->count > 1 &&
        memcmp(&attempt->disk, &handshake->disk, sizeof(attempt->disk)) != 0)
        return fail(attempt, ENODEV, "two connections lead to different disks");
    handshake->disk = attempt->disk;
    handshake->name = name_export(handle, handshake->uri);
    handshake->can = capabilities_of(handle);
    return 0;
}

void handshake_abandon(struct handshake *handshake)
{
    while (handshake->count)
        nbd_close(handshake->handles[--handshake->count]);
}

void handshake_run(void *argument)
{
    struct handshake *handshake = argument;

    do {
        struct attempt attempt = {handshake, nbd_create(), viola_now() + handshake->timeout};

        handshake->handles[handshake->count++] = attempt.handle;
        handshake->result = attempt.handle ? connect_one(&attempt) : fail_in_library(&attempt);
    } while (!handshake->result && handshake->count < handshake->wanted_links &&
             nbd_can_multi_conn(handshake->handles[0]) == 1);
    if (handshake->result)
        handshake_abandon(handshake);
}

struct handshake handshake_prepare(struct sink *sink)
{
    return (struct handshake){
        .uri = sink->absolute_uri,
        .wanted_links = sink->connections,
        .timeout = viola_min(viola_max(sink->timeout, VIOLA_SECOND), HANDSHAKE_TIMEOUT),
        .client = sink->client,
        .session = ++sink->session,
        .writer = viola_is_read_only(sink->node) ? 0 : viola_daemon_id(),
        .is_cancelled = &sink->is_closing};
}
