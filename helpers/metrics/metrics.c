/*
 * metrics.c: serves GET /metrics through libmicrohttpd, on one thread for each connection.
 *
 * A page can take megabytes, so only one exists at a time, and a client has a deadline to read it.
 */
#include <errno.h>
#include <microhttpd.h>
#include <semaphore.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"
#include "daemon/metrics_server.h"

enum {
    MOST_CLIENTS = 32,
    REQUEST_SECONDS = 2,
    ANSWER_SECONDS = 10,
};

static sem_t page_is_free;
static struct {
    char *text;
    size_t length;
    uint64_t deadline;
} page;

static ssize_t read_page(void *unused, uint64_t offset, char *buffer, size_t room)
{
    size_t count = min_u64(room, page.length - offset);

    if (monotonic_now() > page.deadline)
        return MHD_CONTENT_READER_END_WITH_ERROR;
    memcpy(buffer, page.text + offset, count);
    return (ssize_t)count;
}

static void free_page(void *unused)
{
    free(page.text);
    sem_post(&page_is_free);
}

/* Waits until the previous page has been sent. Fails as `make_page` does. */
static int create_page(page_maker *make_page, int fd, struct MHD_Response **response)
{
    while (sem_wait(&page_is_free) < 0)
        continue;

    int err = make_page(fd, &page.text, &page.length);
    page.deadline = monotonic_now() + ANSWER_SECONDS * UINT64_C(1000000000);
    *response =
        err ? NULL
            : MHD_create_response_from_callback(page.length, 32 * KIB, read_page, NULL, free_page);
    if (!*response)
        free_page(NULL);
    return err;
}

static struct MHD_Response *create_text(const char *text)
{
    return MHD_create_response_from_buffer(strlen(text), (char *)text, MHD_RESPMEM_PERSISTENT);
}

static enum MHD_Result respond(struct MHD_Connection *connection, unsigned status,
                               struct MHD_Response *response)
{
    if (!response)
        return MHD_NO;
    MHD_add_response_header(response, "Content-Type", "text/plain; version=0.0.4; charset=utf-8");
    MHD_add_response_header(response, "Connection", "close");
    MHD_set_connection_option(connection, MHD_CONNECTION_OPTION_TIMEOUT, ANSWER_SECONDS);

    enum MHD_Result result = MHD_queue_response(connection, status, response);
    MHD_destroy_response(response);
    return result;
}

static enum MHD_Result answer(void *make_page, struct MHD_Connection *connection, const char *url,
                              const char *method, const char *version, const char *body,
                              size_t *body_length, void **request)
{
    if (strcmp(method, "GET") != 0 || strcmp(url, "/metrics") != 0)
        return respond(connection, MHD_HTTP_NOT_FOUND,
                       create_text("Only GET /metrics is served here.\n"));

    int fd = MHD_get_connection_info(connection, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd;
    struct MHD_Response *response;

    if (create_page(make_page, fd, &response) == -EACCES)
        return respond(connection, MHD_HTTP_FORBIDDEN,
                       create_text("Only the system accounts of this host may read the metrics. To "
                                   "admit anyone, add 'metrics-public = yes' to [daemon].\n"));
    return response ? respond(connection, MHD_HTTP_OK, response)
                    : respond(connection, MHD_HTTP_SERVICE_UNAVAILABLE,
                              create_text("The daemon is starting or stopping.\n"));
}

static void *start(int fd, page_maker *make_page)
{
    return MHD_start_daemon(
        MHD_USE_POLL_INTERNAL_THREAD | MHD_USE_THREAD_PER_CONNECTION | MHD_USE_ITC, 0, NULL, NULL,
        answer, make_page, MHD_OPTION_LISTEN_SOCKET, fd, MHD_OPTION_CONNECTION_LIMIT, MOST_CLIENTS,
        MHD_OPTION_CONNECTION_TIMEOUT, REQUEST_SECONDS, MHD_OPTION_THREAD_STACK_SIZE,
        (size_t)(256 * KIB), MHD_OPTION_END);
}

static void stop(void *server)
{
    MHD_stop_daemon(server);
}

__attribute__((visibility("default"))) const struct metrics_module viola_metrics = {start, stop};

__attribute__((constructor)) static void initialize(void)
{
    sem_init(&page_is_free, 0, 1);
}
