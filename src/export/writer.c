/*
 * writer.c: one host writes a node at a time.
 *
 * Invariants:
 *  - Two hosts hold a node together only if both came through exports that ask for sharing.
 *  - When a host takes the hold, the sessions of other hosts become read-only until they end, since
 *    what those hosts have cached is stale from then on.
 *  - By default the first write takes the hold, so a client that only reads is in nobody's way.
 */
#include "export/writer.h"

#include "base/text.h"

/* Identity and address must both match, since two hosts can share a key or an address. */
static bool have_same_place(const struct writer_host *a, const struct writer_host *b)
{
    return a->identity == b->identity &&
           (a->is_local ? b->is_local : ip_equal(&a->address, &b->address));
}

/* In a cluster, the same client can be local to one server and remote to the next owner. */
static bool is_same_host(const struct holder *holder, const struct writer_host *from)
{
    return have_same_place(&holder->host, from) ||
           (from->token && from->token == holder->host.token) ||
           (holder->is_inherited && holder->host.identity == from->identity &&
            (holder->host.is_local || from->is_local));
}

/* A client that has rebooted has a new token. If one of its addresses matches a holder, the old
 * token leads to the holders for its other addresses. */
static bool belongs_to(const struct hold *hold, const struct holder *holder,
                       const struct writer_host *from)
{
    if (is_same_host(holder, from))
        return true;
    list_for_each (struct holder, other, &hold->holders)
        if (holder->host.token && other->host.token == holder->host.token &&
            is_same_host(other, from))
            return true;
    return false;
}

static const struct config *config_of(const struct hold *hold)
{
    return &hold->graph->checked->config;
}

static enum sharing sharing_on(const struct hold *hold, const struct export *export)
{
    return sharing_of(config_of(hold), export->config, hold->node);
}

static bool shares(const struct hold *hold, const char *section)
{
    const struct export_config *export = config_find_export(config_of(hold), section);

    return export && sharing_of(config_of(hold), export, hold->node) == SHARING_ALL_WRITE;
}

static bool is_rival(const struct hold *hold, const struct holder *holder,
                     const struct writer_host *from, const char *section)
{
    return !belongs_to(hold, holder, from) &&
           !(shares(hold, section) && shares(hold, holder->section));
}

static const struct holder *find_rival(const struct hold *hold, const struct writer_host *from,
                                       const char *section)
{
    list_for_each (struct holder, holder, &hold->holders)
        if (is_rival(hold, holder, from, section))
            return holder;
    return NULL;
}

/* A device can be mounted at any time, so `device` in the config holds the node for this host. */
static bool is_held_by_device(const struct hold *hold, const char *section)
{
    const struct export_config *device = sharing_find_device(config_of(hold), hold->node);

    return device && !(shares(hold, device->name) && shares(hold, section));
}

/* Whether the client has claimed the newest epoch. */
static bool is_owner(const struct session *session, const struct export *export)
{
    return session->claim.export == export->name && session->claim.epoch.number;
}

/* Whether a cluster's owner has the export open, and this client is not that owner. */
static bool has_other_owner(const struct session *session, const struct export *export)
{
    if (is_owner(session, export))
        return false;
    list_for_each (struct session, other, &session->server->sessions)
        if (is_owner(other, export) && !other->is_closed && !session_has_hung_up(other))
            return true;
    return false;
}

static struct writer_host place_of(const struct client *client)
{
    return (struct writer_host){text_intern(client->identity), client->peer.address,
                                client->peer.is_this_host};
}

/* The kernel's connection cannot state a token. So `attach` states it on a second connection, which
 * stays in the handshake while the first one opens the export. */
static uint64_t token_stated_beside(const struct session *session, const struct export *export)
{
    struct writer_host from = place_of(&session->client);

    list_for_each (struct session, other, &session->server->sessions) {
        if (other->export || other->claim.export != export->name || !other->claim.token)
            continue;

        struct writer_host place = place_of(&other->client);
        if (have_same_place(&place, &from))
            return other->claim.token;
    }
    return 0;
}

static struct writer_host host_of(const struct session *session, const struct export *export)
{
    const struct claim *claim = &session->claim;
    struct writer_host from = place_of(&session->client);

    if (claim->export == export->name)
        from.token = claim->token || !claim->epoch.number
                         ? claim->token
                         : hash_number(claim->epoch.series, claim->epoch.number);
    else
        from.token = token_stated_beside(session, export);
    return from;
}

static enum writer_verdict judge(const struct hold *hold, const struct session *session,
                                 const struct writer_host *from, const struct export *export,
                                 struct error *reason)
{
    const char *section = export->config->name;
    const struct holder *rival = NULL;

    if (is_held_by_device(hold, section)) {
        if (from->is_local)
            return WRITER_ADMITTED;
        error_format(reason, "export '%s' takes one writer, and the server's own device is it",
                     export->name);
    } else if (!is_owner(session, export) && (rival = find_rival(hold, from, section))) {
        error_format(reason,
                     "export '%s' takes one writer, and %s holds it; if that host is dead, run on "
                     "the server: violactl release-writer %s",
                     export->name, writer_host_describe(&rival->host).text, export->name);
    } else {
        return WRITER_ADMITTED;
    }
    /* A client that means to write has no use for a read-only export, and can show the reason. */
    bool is_refused = sharing_on(hold, export) == SHARING_OTHERS_REFUSED ||
                      (session->claim.token && !has_other_owner(session, export));
    return is_refused ? WRITER_REFUSED : WRITER_READ_ONLY;
}

enum writer_verdict writer_judge(const struct session *session, const struct export *export,
                                 struct error *reason)
{
    struct writer_host from = host_of(session, export);
    enum writer_verdict verdict = judge(hold_of(export), session, &from, export, reason);

    if (verdict != WRITER_ADMITTED || !has_other_owner(session, export))
        return verdict;
    error_format(reason, "a cluster's owner has export '%s' open", export->name);
    return WRITER_READ_ONLY;
}

static bool is_present(const struct server *server, const struct hold *hold,
                       const struct holder *holder)
{
    list_for_each (struct session, session, &server->sessions)
        if (session->hold == hold && belongs_to(hold, holder, &session->host))
            return true;
    return false;
}

/* A client that only reads must not free the hold of a writer on the same host that may return. */
void writer_leave(struct session *session, bool is_orderly)
{
    struct hold *hold = session->hold;

    if (!hold)
        return;
    session->hold = NULL;
    hold->users--;
    list_for_each (struct holder, holder, &hold->holders)
        if ((session->has_written || session->host.token) &&
            belongs_to(hold, holder, &session->host))
            holder->may_return = !is_orderly;
    list_for_each (struct holder, holder, &hold->holders) {
        if (holder->deadline != FOREVER || is_present(session->server, hold, holder))
            continue;
        if (holder->may_return && holder->has_written)
            hold_start_grace(hold, holder);
        else
            hold_remove(hold, holder);
    }
}

bool writer_shut_out(struct session *session)
{
    writer_leave(session, false);
    session->refuses_writes = true;
    session_close(session, NULL);
    return session->in_flight;
}

/* Makes the session read-only or closes it if it may not write now. Tells whether it may write. */
static bool enforce(struct session *session)
{
    struct graph *graph = session->hold->graph;
    struct error reason, client = writer_host_describe(&session->host);
    enum writer_verdict verdict =
        session->export->config
            ? judge(session->hold, session, &session->host, session->export, &reason)
            : WRITER_ADMITTED;

    if (verdict == WRITER_ADMITTED)
        return session->export->config;
    session->is_read_only = true;
    writer_leave(session, true);
    wake_all(&session->server->progress);
    if (verdict == WRITER_REFUSED) {
        graph_print(graph, "disconnect %s: %s", client.text, reason.text);
        writer_shut_out(session);
    } else {
        graph_print(graph, "make export %s read-only for %s: %s", session->export->name,
                    client.text, reason.text);
    }
    return false;
}

/* Only a cluster's owner can still have rivals here, and its epoch has already shut them out. */
static struct holder *take(struct session *session)
{
    struct hold *hold = session->hold;
    const char *section = session->export->config->name;
    struct holder *own = NULL;

    list_for_each (struct holder, holder, &hold->holders) {
        if (holder->is_inherited && is_same_host(holder, &session->host)) {
            holder->is_inherited = false;
            holder->host = session->host;
            hold_save(hold);
        }
        if (is_rival(hold, holder, &session->host, section))
            hold_remove(hold, holder);
        else if (have_same_place(&holder->host, &session->host) && holder->section == section &&
                 (!session->host.token || holder->host.token == session->host.token))
            own = holder;
    }
    if (own) {
        own->deadline = FOREVER;
        return own;
    }
    own = hold_add(hold, session->host, section);
    list_for_each (struct session, other, &session->server->sessions)
        if (other->hold == hold && other != session)
            enforce(other);
    return own;
}

uint64_t writer_begin(struct session *session)
{
    if (!session->hold || !enforce(session) ||
        is_held_by_device(session->hold, session->export->config->name))
        return 0;

    struct holder *holder = take(session);
    if (!holder->has_written)
        hold_save(session->hold);
    holder->has_written = session->has_written = true;
    return session->hold->changes;
}

static void take_if_due(struct session *session)
{
    if (session->has_written)
        writer_begin(session);
    else if (enforce(session) && !is_held_by_device(session->hold, session->export->config->name) &&
             (session->host.token ||
              sharing_on(session->hold, session->export) == SHARING_OTHERS_REFUSED))
        take(session);
}

void writer_arrive(struct session *session, bool may_write)
{
    const struct export *export = session->export;
    struct error reason;

    session->is_read_only = !may_write || (session->device && has_other_owner(session, export));
    if (session->is_read_only || session->device)
        return;
    session->host = host_of(session, export);
    session->is_read_only = writer_judge(session, export, &reason) != WRITER_ADMITTED;
    if (session->is_read_only) {
        log_warning("%s may only read: %s", writer_host_describe(&session->host).text, reason.text);
        return;
    }
    /* A restart passes the claim on, so a token from another connection must be kept there. */
    if (session->host.token && session->claim.export != export->name)
        fence_claim_token(session, export->name, session->host.token);
    session->hold = hold_of(export);
    session->hold->users++;
    list_for_each (struct holder, holder, &session->hold->holders)
        if (belongs_to(session->hold, holder, &session->host))
            holder->deadline = FOREVER;
    take_if_due(session);
}

/* If hosts may no longer share a node, the oldest holder that is connected keeps it. */
static void drop_rival_holders(struct hold *hold)
{
    list_for_each (struct holder, holder, &hold->holders)
        if (is_held_by_device(hold, holder->section) ||
            (holder->deadline != FOREVER && find_rival(hold, &holder->host, holder->section)))
            hold_remove(hold, holder);
    list_for_each_reverse (struct holder, holder, &hold->holders)
        if (find_rival(hold, &holder->host, holder->section))
            hold_remove(hold, holder);
}

void writers_review(struct server *server)
{
    holds_follow(server->graph);
    list_for_each (struct session, session, &server->sessions)
        if (session->is_read_only)
            writer_leave(session, true);
    list_for_each (struct hold, hold, &holds)
        drop_rival_holders(hold);
    list_for_each (struct session, session, &server->sessions)
        if (session->hold)
            take_if_due(session);
}
