/*
 * handover.c: passes listeners and sessions to the next process at a restart.
 *
 * An upgrade is a restart, so the manifest's members keep their names from release to release.
 * A plain client's identity comes with its socket. The keys of a TLS session never leave the
 * process, so that session ends instead.
 */
#include "export/frontend.h"
#include "export/listener.h"
#include "graph/io/export.h"

static json_t *save_claim(const struct claim *claim)
{
    return json_pack("{s:o, s:o, s:o, s:o, s:o, s:o, s:b}", "export", json_bytes(claim->export),
                     "cluster", json_bits(claim->epoch.series), "epoch",
                     json_bits(claim->epoch.number), "client", json_bits(claim->connection.series),
                     "session", json_bits(claim->connection.number), "token",
                     json_bits(claim->token), "fenced", claim->is_fenced);
}

static struct claim adopt_claim(const json_t *saved)
{
    return (struct claim){json_member_interned(saved, "export"),
                          {json_member_bits(saved, "cluster"), json_member_bits(saved, "epoch")},
                          {json_member_bits(saved, "client"), json_member_bits(saved, "session")},
                          json_member_bits(saved, "token"),
                          json_member_is_true(saved, "fenced")};
}

static json_t *save_session(const struct session *session, struct handover *handover)
{
    json_t *view =
        session->export ? export_save_view(session->export, session->is_read_only) : NULL;
    json_t *saved = json_pack(
        "{s:o, s:o, s:o*, s:b, s:b, s:o}", "fd", handover_add_fd(handover, session->fd), "device",
        json_bits(session->device), "export", view, "refuses-writes", session->refuses_writes,
        "written", session->has_written, "claim", save_claim(&session->claim));

    session->frontend->save(session, saved, handover);
    return saved;
}

void server_save(const struct server *server, struct handover *handover, bool includes_activated)
{
    json_t *listeners = json_array(), *sessions = json_array();

    list_for_each (struct listener, listener, &server->listeners)
        if (listener->address || includes_activated)
            json_array_append_new(listeners, json_pack("{s:o, s:o, s:o}", "fd",
                                                       handover_add_fd(handover, listener->fd),
                                                       "address", json_bytes(listener->address),
                                                       "path", json_bytes(listener->path)));
    list_for_each (struct session, session, &server->sessions)
        if (!session->is_closed && session->is_paused && !session->uses_tls)
            json_array_append_new(sessions, save_session(session, handover));
    json_object_set_new(handover->manifest, "listeners", listeners);
    json_object_set_new(handover->manifest, "connections", sessions);
}

void server_disown(struct server *server)
{
    list_for_each (struct listener, listener, &server->listeners)
        listener->path = NULL;
    list_for_each (struct session, session, &server->sessions)
        session->is_handed_over = !session->uses_tls;
}

void server_adopt_listeners(struct server *server, struct handover *handover)
{
    json_for_each (saved, json_object_get(handover->manifest, "listeners")) {
        int fd = handover_take_fd(handover, saved, "fd");

        if (fd >= 0)
            listener_add(server, fd, json_member_interned(saved, "address"),
                         json_member_interned(saved, "path"));
    }
}

static void adopt_session(struct server *server, const json_t *saved, struct handover *handover)
{
    const json_t *view = json_object_get(saved, "export");
    struct error error;
    struct export *export = NULL;

    while (view && (export = export_find_view(server->graph, view, &error)) &&
           !hold_is_known(export))
        holds_wait();
    if (view && !export) {
        if (log_limit_allows(&server->client_log, viola_now()))
            log_warning("dropped a client of the previous process: %s", error.text);
        return;
    }

    int fd = handover_take_fd(handover, saved, "fd");
    if (fd < 0)
        return;

    struct session *session = server->frontend->accept(server, fd);
    session->device = json_member_bits(saved, "device");
    session->refuses_writes = json_member_is_true(saved, "refuses-writes");
    /* If the manifest does not say, assume a writer, so that the client keeps its hold. */
    session->has_written = view && !json_is_false(json_object_get(saved, "written"));
    session->claim = adopt_claim(json_object_get(saved, "claim"));
    if (export)
        session_open(session, export, !json_member_is_true(view, "read-only"));
    session->frontend->adopt(session, saved, handover);
}

void server_adopt_sessions(struct server *server, struct handover *handover)
{
    json_for_each (saved, json_object_get(handover->manifest, "connections"))
        if (server->session_count < server->session_limit)
            adopt_session(server, saved, handover);
}
