/*
 * frontend.h: the calls that a front end makes for a session, in the order in which it needs them.
 *
 * A front end knows a wire protocol and nothing of layers. These calls decide what a client may do.
 */
#pragma once

#include "export/session.h"

/* admission.c: from a new session to an open export. */

/* Fails if the client is beyond loopback, and the config has made no choice about TLS. */
int session_check_network(const struct session *session, struct error *error);

/* Fails if the server has no memory for another TLS session. In server.c. */
bool session_reserve_tls(struct session *session);

/* Closes a TLS session unless the current credentials admit it. Tells whether it is still open. */
bool session_review_credentials(struct session *session);

/* Calls `visit` for each export that the client may use. `volume` is empty unless the export is a
 * wildcard. */
typedef void export_visitor(void *context, const struct export *export, const char *volume);
void session_list_exports(const struct session *session, export_visitor *visit, void *context);

/* Finds an export that serves, and that the client may use. The export is valid until the caller
 * next waits. -EAGAIN means that the server has frozen: pause, and ask again. May wait. */
int session_find_export(struct session *session, const char *name, struct export **export,
                        struct error *error);

/* Call this after each session_find_export(). A wildcard creates an export for each volume that a
 * client asks about, and this frees that export if nobody has used it. */
void session_forget_export(struct session *session);

/* What a front end may tell a client about an export. */
struct export_info {
    uint64_t size, sector_size, alignment;
    bool is_rotational;
    bool is_volatile;        /* some of the data is in RAM */
    uint64_t history;        /* changes whenever acknowledged writes may have been lost */
    uint64_t disk[2];        /* two names of the data; if either matches, the data is the same */
    struct generation owner; /* zero outside a cluster */
};

struct export_info export_info(const struct server *server, const struct export *export);

/* The name of a mark since which the export tracks changes, or NULL past the last mark. */
const char *export_mark(const struct export *export, size_t index);

/* Fails if the client is fenced, or is refused because another host holds the export. */
int session_check_open(const struct session *session, const struct export *export,
                       struct error *error);

/* Whether the client could write if it opened the export now. */
bool session_would_write(const struct session *session, const struct export *export);

/* `may_write` is the right that the config gives. Another writer can still make it read-only. */
void session_open(struct session *session, struct export *export, bool may_write);

/* The client will send no more requests. Unless it has said goodbye, which makes the end orderly,
 * its host keeps the export for HOLD_GRACE. */
void session_leave(struct session *session, bool is_orderly);

/* request.c: the request path. Nothing here allocates after the first write. */

/* Call this before admitting a write, unless `is_writing` is set. May wait, and may pause. */
void session_prepare_write(struct session *session);

/* Whether the client may start a request whose buffer takes `cost` bytes of the pool. */
static inline bool session_has_credit(const struct session *session, size_t cost)
{
    return credit_allows(&session->credit, &session->export->inside, cost);
}

/* Counts a request as in flight, and runs `entry` on a pooled fiber. May wait for that fiber. */
void session_start_request(struct session *session, size_t cost, fiber_entry *entry,
                           void *argument);

/* Sends a request down the graph, from the fiber of a request that has been started. */
int session_submit(struct session *session, const struct viola_request *request);

/* `err` is the request's result. */
void session_finish_request(struct session *session, size_t cost, int err);
