/* systemd.h: talking to the service manager. Without systemd, these functions do nothing. */
#pragma once

#include "export/server.h"

bool systemd_is_present(void);

/* Before any thread starts: notes which inherited sockets come from a socket unit. */
void systemd_find_sockets(void);

/* The functions below may wait. */
void systemd_adopt_sockets(struct server *server);

/* Empties the descriptor store, whose copies would keep closed sockets open. */
void systemd_release_store(void);

/* Reports readiness, and feeds the watchdog from then on. */
void systemd_report_ready(void);
void systemd_report_stopping(void);

/* Asks for 90 seconds more to stop. */
void systemd_extend_timeout(void);

/* systemd keeps the descriptors through a restart, and closes them after a stop. */
void systemd_store(const struct handover *handover);

/* Starts the log's thread. Lines get fields if standard error leads to the journal. */
void systemd_start_log(void);
