/*
 * http.h: the interface of helpers/http. That module is loaded only in a cluster, which spares
 * every other daemon libcurl and its thirty libraries.
 */
#pragma once

#include "base/error.h"

#define HTTP_MODULE "viola-http.so"
#define HTTP_SYMBOL "viola_http"

/* A client carries one request at a time, and keeps its connection for the next. */
struct http_client;

struct http_reply {
    char *body; /* what has arrived; the caller may take bytes off the front */
    size_t length;
    bool is_complete;
    long status;
};

/* All but `interrupt` block. */
struct http_module {
    struct http_client *(*create)(const char *tls_dir);
    void (*destroy)(struct http_client *client);
    /* Cancels any earlier request. The client owns the reply. */
    struct http_reply *(*post)(struct http_client *client, const char *url, const char *body);
    /* Returns when something has happened, or when the time is up. */
    int (*wait)(struct http_client *client, int milliseconds, struct error *error);
    /* From any thread: the wait in progress, or else the next, returns at once. */
    void (*interrupt)(struct http_client *client);
};
