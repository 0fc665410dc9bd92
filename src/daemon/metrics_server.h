/*
 * metrics_server.h: the interface of the module in helpers/metrics, which serves /metrics by HTTP.
 *
 * libmicrohttpd loads GnuTLS and eight more libraries, so only a daemon with `metrics` loads it.
 */
#pragma once

#include <stddef.h>

#define METRICS_MODULE "viola-metrics.so"
#define METRICS_SYMBOL "viola_metrics"

/* Runs on a thread of the server. Returns text that the server frees, or NULL if there is none. */
typedef char *page_maker(size_t *length);

/* Both calls block. */
struct metrics_module {
    /* Serves on a listening socket, and owns the socket from then on. NULL on failure. */
    void *(*start)(int fd, page_maker *make_page);
    /* Ends all connections, and closes the socket. */
    void (*stop)(void *server);
};
