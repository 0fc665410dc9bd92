/* survey.h: what a trial can learn of the clients of the daemon that started it. Both block. */
#pragma once

#include "base/socket.h"
#include "config/settings.h"

/* The running daemon's answer to `status`, or NULL. */
json_t *survey_ask_status(const char *run_dir, struct error *error);

/* One peer for each TCP connection to the daemon's listeners; the caller frees the array.
 * `addresses` are the listeners that the daemon names in its demands, and `metrics_port` may be
 * NULL. */
struct peer *survey_tcp_clients(const json_t *addresses, const char *metrics_port, size_t *count);
