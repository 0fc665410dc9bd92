/* caller.h: who may use the control socket, and the log of what they ask for. */
#pragma once

#include "base/json.h"

/* Fails unless the socket's peer is root, or has the daemon's user or group. Logs a request that
 * may change something. Blocks, to look up the user's name. */
int caller_admit(int fd, const json_t *request, struct error *error);

bool request_only_looks(const json_t *request);

/* Describes a request as it was typed, without any secret. */
void describe_request(const json_t *request, struct error *text);
