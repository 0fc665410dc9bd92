/* gateway.h: requests to whichever etcd member answers. All of these may wait. */
#pragma once

#include "config/cluster.h"

/* Loads the HTTP module. Blocks. */
int gateway_open(const struct cluster_settings *wanted, struct error *error);

/* Cancels the calls in progress, and waits until they have ended. Later calls fail. */
void gateway_close(void);

/* Cancels the calls in progress, and does not wait. */
void gateway_cancel(bool only_streams);

/* Takes over the request. If the reply is a stream, gives its first "result". */
int gateway_call(const char *path, json_t *request, bool is_urgent, json_t **reply,
                 struct error *error);

/* Takes over the request, and reports each "result" until `on_result` returns false. */
void gateway_stream(const char *path, json_t *request, bool (*on_result)(const json_t *result),
                    struct error *error);
