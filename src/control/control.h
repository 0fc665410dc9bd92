/*
 * control.h: the control socket, on a thread of its own.
 *
 * A client sends one line of JSON, {"verb", "args", ...}, and gets one back: {"exit", "error",
 * "notes", "result"}, where all but "exit" may be absent.
 */
#pragma once

#include "base/json.h"

enum exit_code {
    EXIT_OK,
    EXIT_FAILED,
    EXIT_USAGE, /* or a wrong config */
};

/* Each runs on a new fiber of the I/O thread, and may wait. */
struct control_handlers {
    void (*request)(const json_t *request, json_t *reply);
    void (*signal)(int number);
};

/* Before any thread starts: keeps SIGTERM, SIGINT and SIGHUP for the control thread. */
void control_block_signals(void);

void control_start(int listening_fd, const struct control_handlers *handlers);

void reply_fail(json_t *reply, enum exit_code code, const struct error *error);

/* Adds a line for the operator to a reply. The signature is that of graph->print. */
void reply_print(void *reply, const char *line);

/* For clients. The reply is NULL if the daemon went away. */
void control_send(int fd, const json_t *request);
json_t *control_receive(int fd);

/* caller.c: who may use the control socket, and the log of what they ask for. */

/* Fails unless the socket's peer is root, or has the daemon's user or group. Logs a request that
 * may change something. Blocks, to look up the user's name. */
int caller_admit(int fd, const json_t *request, struct error *error);

bool request_only_looks(const json_t *request);

/* Describes a request as it was typed, without any secret. */
void describe_request(const json_t *request, struct error *text);
