/*
 * http.h: what helpers/http gives. It is loaded only in a cluster, which spares every other daemon
 * libcurl and its thirty libraries.
 */
#pragma once

#include "base/error.h"

#define HTTP_MODULE "viola-http.so"
#define HTTP_SYMBOL "viola_http"

/* It carries one request at a time, and keeps its connection for the next. */
struct http_client;

struct http_reply {
    char *body; /* so far; the caller may take bytes off its front */
    size_t length;
    bool is_complete;
    long status;
};

/* All but `interrupt` block. */
struct http_module {
    struct http_client *(*create)(const char *tls_dir);
    void (*destroy)(struct http_client *client);
    /* Gives up any request before it. The reply stays the client's. */
    struct http_reply *(*post)(struct http_client *client, const char *url, const char *body);
    /* Returns when something has happened, or after that long. */
    int (*wait)(struct http_client *client, int milliseconds, struct error *error);
    /* From any thread: the wait in progress, or else the next, returns at once. */
    void (*interrupt)(struct http_client *client);
};
