/*
 * metrics_server.h: the interface of the module in helpers/metrics, which serves /metrics by HTTP.
 *
 * libmicrohttpd loads GnuTLS and eight more libraries, so only a daemon with `metrics` loads it.
 */
#pragma once

#include <stddef.h>

#define METRICS_MODULE "viola-metrics.so"
#define METRICS_SYMBOL "viola_metrics"

/* Makes the page for the client on socket `fd`, as text that the server frees. Runs on a thread of
 * the server. Fails with -EACCES if the client may not read it, and -EAGAIN if there is none. */
typedef int page_maker(int fd, char **text, size_t *length);

/* Both calls block. */
struct metrics_module {
    /* Serves on a listening socket, and owns the socket from then on. NULL on failure. */
    void *(*start)(int fd, page_maker *make_page);
    /* Ends all connections, and closes the socket. */
    void (*stop)(void *server);
};
