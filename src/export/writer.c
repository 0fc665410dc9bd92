/*
 * writer.c: one host writes a node at a time.
 *
 * Invariants:
 *  - Two hosts hold a node together only if both came through exports that ask for sharing.
 *  - A host that takes the hold makes all rival connections read-only until they end. What their
 *    hosts have cached is stale from then on.
 *  - By default the first write takes the hold, so a client that only reads is in nobody's way.
 */
#include "export/writer.h"

#include <string.h>

#include "base/text.h"
#include "config/sharing.h"
#include "export/fence.h"

struct list writers;

void writer_create(struct writer *writer, const struct writer_ops *ops)
{
    *writer = (struct writer){.ops = ops};
    list_append(&writers, &writer->link);
}

void writer_destroy(struct writer *writer)
{
    writer_leave(writer, false);
    text_assign(&writer->claim.export, NULL);
    list_remove(&writers, &writer->link);
}

struct writer_host writer_host_of(const struct peer *peer, const char *identity)
{
    return (struct writer_host){text_intern(identity), peer->address, peer->is_this_host};
}

/* In doubt they differ: two hosts can share a key, or an address. */
static bool have_same_place(const struct writer_host *a, const struct writer_host *b)
{
    return a->identity == b->identity &&
           (a->is_local ? b->is_local : ip_equal(&a->address, &b->address));
}

/* A client on a host of a cluster is local to one server, and has an address for the others. */
static bool is_same_host(const struct holder *holder, const struct writer_host *from)
{
    return have_same_place(&holder->host, from) ||
           (from->token && from->token == holder->host.token) ||
           (holder->is_inherited && holder->host.identity == from->identity &&
            (holder->host.is_local || from->is_local));
}

/* A client that has rebooted has a new token, but one address identifies its other addresses. */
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

static bool shares(const struct hold *hold, const char *route)
{
    const struct config *config = config_of(hold);

    for (size_t i = 0; i < config->export_count; i++)
        if (strcmp(config->exports[i].name, route) == 0)
            return sharing_of(config, &config->exports[i], hold->node) == SHARING_ALL_WRITE;
    return false;
}

static bool is_rival(const struct hold *hold, const struct holder *holder,
                     const struct writer_host *from, const char *route)
{
    return !belongs_to(hold, holder, from) && !(shares(hold, route) && shares(hold, holder->route));
}

static const struct holder *find_rival(const struct hold *hold, const struct writer_host *from,
                                       const char *route)
{
    list_for_each (struct holder, holder, &hold->holders)
        if (is_rival(hold, holder, from, route))
            return holder;
    return NULL;
}

/* A device can be mounted at any time, so the config holds the node for the server's host. */
static bool is_held_by_device(const struct hold *hold, const char *route)
{
    const struct export_config *device = sharing_find_device(config_of(hold), hold->node);

    return device && !(shares(hold, device->name) && shares(hold, route));
}

static struct writer_host with_token(struct writer_host from, const struct writer *writer,
                                     const struct export *export)
{
    const struct claim *claim = &writer->claim;

    if (claim->export == export->name)
        from.token = claim->token || !claim->epoch.number
                         ? claim->token
                         : hash_number(claim->epoch.series, claim->epoch.number);
    return from;
}

static enum writer_verdict judge(const struct hold *hold, const struct writer *writer,
                                 const struct writer_host *from, const struct export *export,
                                 struct error *reason)
{
    const char *route = export->config->name;
    const struct holder *rival = NULL;

    if (is_held_by_device(hold, route)) {
        if (from->is_local)
            return WRITER_ADMITTED;
        error_format(reason, "export '%s' takes one writer, and the server's own device is it",
                     export->name);
    } else if (!fence_is_owner(writer, export) && (rival = find_rival(hold, from, route))) {
        error_format(reason,
                     "export '%s' takes one writer, and %s holds it; if that host is dead, run on "
                     "the server: violactl release-writer %s",
                     export->name, writer_host_describe(&rival->host).text, export->name);
    } else {
        return WRITER_ADMITTED;
    }
    /* A client that means to write has no use for a read-only export, and can show the reason. */
    bool is_refused = sharing_on(hold, export) == SHARING_OTHERS_REFUSED ||
                      (writer->claim.token && !fence_has_other_owner(writer, export));
    return is_refused ? WRITER_REFUSED : WRITER_READ_ONLY;
}

enum writer_verdict writer_judge(const struct writer *writer, struct writer_host from,
                                 const struct export *export, struct error *reason)
{
    from = with_token(from, writer, export);

    enum writer_verdict verdict = judge(hold_of(export), writer, &from, export, reason);
    if (verdict != WRITER_ADMITTED || !fence_has_other_owner(writer, export))
        return verdict;
    error_format(reason, "a cluster's owner has export '%s' open", export->name);
    return WRITER_READ_ONLY;
}

bool writers_are_known(const struct export *export)
{
    const struct hold *hold =
        export_is_serving(export) && !export->edge.is_read_only ? hold_of(export) : NULL;

    return !hold || !hold->must_load || !hold_is_busy(hold);
}

static bool is_present(const struct hold *hold, const struct holder *holder)
{
    list_for_each (struct writer, writer, &writers)
        if (writer->hold == hold && belongs_to(hold, holder, &writer->host))
            return true;
    return false;
}

/* A client that only reads must not free the hold of a writer on its host that will be back. */
void writer_leave(struct writer *writer, bool is_orderly)
{
    struct hold *hold = writer->hold;

    if (!hold)
        return;
    writer->hold = NULL;
    hold->users--;
    list_for_each (struct holder, holder, &hold->holders)
        if ((writer->has_written || writer->host.token) && belongs_to(hold, holder, &writer->host))
            holder->is_awaited = !is_orderly;
    list_for_each (struct holder, holder, &hold->holders) {
        if (holder->deadline != FOREVER || is_present(hold, holder))
            continue;
        if (holder->is_awaited && holder->has_written)
            hold_await(hold, holder);
        else
            hold_remove(hold, holder);
    }
}

bool writer_shut_out(struct writer *writer)
{
    writer_leave(writer, false);
    return writer->ops->shut_out(writer);
}

/* Tells whether the client may go on writing. */
static bool enforce(struct writer *writer)
{
    struct graph *graph = writer->hold->graph;
    struct error reason, client = writer_host_describe(&writer->host);
    enum writer_verdict verdict =
        writer->export->config ? judge(writer->hold, writer, &writer->host, writer->export, &reason)
                               : WRITER_ADMITTED;

    if (verdict == WRITER_ADMITTED)
        return writer->export->config;
    writer->is_read_only = true;
    writer_leave(writer, true);
    if (verdict == WRITER_REFUSED) {
        graph_note(graph, "disconnect %s: %s", client.text, reason.text);
        writer_shut_out(writer);
    } else {
        graph_note(graph, "make export %s read-only for %s: %s", writer->export->name, client.text,
                   reason.text);
    }
    return false;
}

/* Only a cluster's owner has rivals by now, and its fence has shut them out. */
static struct holder *take(struct writer *writer)
{
    struct hold *hold = writer->hold;
    const char *route = writer->export->config->name;
    struct holder *own = NULL;

    list_for_each (struct holder, holder, &hold->holders) {
        if (holder->is_inherited && is_same_host(holder, &writer->host)) {
            holder->is_inherited = false;
            holder->host = writer->host;
            hold_save(hold);
        }
        if (is_rival(hold, holder, &writer->host, route))
            hold_remove(hold, holder);
        else if (have_same_place(&holder->host, &writer->host) && holder->route == route &&
                 (!writer->host.token || holder->host.token == writer->host.token))
            own = holder;
    }
    if (own) {
        own->deadline = FOREVER;
        return own;
    }
    own = hold_add(hold, writer->host, route);
    list_for_each (struct writer, other, &writers)
        if (other->hold == hold && other != writer)
            enforce(other);
    return own;
}

void writer_begin(struct writer *writer)
{
    if (!writer->hold || !enforce(writer) ||
        is_held_by_device(writer->hold, writer->export->config->name))
        return;

    struct holder *holder = take(writer);
    if (!holder->has_written)
        hold_save(writer->hold);
    holder->has_written = writer->has_written = true;
    writer->change = writer->hold->changes;
}

bool writer_is_recorded(const struct writer *writer)
{
    const struct hold *hold = writer->hold;

    return !hold || hold->saved_changes >= writer->change || !hold_is_busy(hold);
}

static void take_if_due(struct writer *writer)
{
    if (writer->has_written)
        writer_begin(writer);
    else if (enforce(writer) && !is_held_by_device(writer->hold, writer->export->config->name) &&
             (writer->host.token ||
              sharing_on(writer->hold, writer->export) == SHARING_OTHERS_REFUSED))
        take(writer);
}

void writer_arrive(struct writer *writer, const struct writer_host *from,
                   const struct export *export, bool may_write)
{
    struct error reason;

    writer->export = export;
    writer->is_read_only = !may_write || (!from && fence_has_other_owner(writer, export));
    if (writer->is_read_only || !from)
        return;
    writer->host = with_token(*from, writer, export);
    writer->is_read_only = writer_judge(writer, *from, export, &reason) != WRITER_ADMITTED;
    if (writer->is_read_only) {
        log_warning("%s may only read: %s", writer_host_describe(from).text, reason.text);
        return;
    }
    writer->hold = hold_of(export);
    writer->hold->users++;
    list_for_each (struct holder, holder, &writer->hold->holders)
        if (belongs_to(writer->hold, holder, &writer->host))
            holder->deadline = FOREVER;
    take_if_due(writer);
}

/* Of hosts that may no longer share, the first that is connected stays. */
static void drop_rival_holders(struct hold *hold)
{
    list_for_each (struct holder, holder, &hold->holders)
        if (is_held_by_device(hold, holder->route) ||
            (holder->deadline != FOREVER && find_rival(hold, &holder->host, holder->route)))
            hold_remove(hold, holder);
    list_for_each_reverse (struct holder, holder, &hold->holders)
        if (find_rival(hold, &holder->host, holder->route))
            hold_remove(hold, holder);
}

void writers_review(struct graph *graph)
{
    holds_follow(graph);
    list_for_each (struct writer, writer, &writers)
        if (writer->is_read_only)
            writer_leave(writer, true);
    list_for_each (struct hold, hold, &holds)
        drop_rival_holders(hold);
    list_for_each (struct writer, writer, &writers)
        if (writer->hold)
            take_if_due(writer);
}

void writer_save(const struct writer *writer, json_t *saved)
{
    const struct claim *claim = &writer->claim;

    json_object_set_new(saved, "written", json_boolean(writer->has_written));
    json_object_set_new(
        saved, "claim",
        json_pack("{s:o, s:o, s:o, s:o, s:o, s:o, s:b}", "export", json_bytes(claim->export),
                  "cluster", json_bits(claim->epoch.series), "epoch",
                  json_bits(claim->epoch.number), "client", json_bits(claim->session.series),
                  "session", json_bits(claim->session.number), "token", json_bits(claim->token),
                  "fenced", claim->is_fenced));
}

void writer_adopt(struct writer *writer, const json_t *saved)
{
    const json_t *claim = json_object_get(saved, "claim");

    /* In doubt the client has written, and keeps its place. */
    writer->has_written =
        json_object_get(saved, "export") && !json_is_false(json_object_get(saved, "written"));
    writer->claim =
        (struct claim){json_member_interned(claim, "export"),
                       {json_member_bits(claim, "cluster"), json_member_bits(claim, "epoch")},
                       {json_member_bits(claim, "client"), json_member_bits(claim, "session")},
                       json_member_bits(claim, "token"),
                       json_member_is_true(claim, "fenced")};
}
