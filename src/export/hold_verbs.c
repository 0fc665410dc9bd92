/* hold_verbs.c: the writers in `status`, and `release-writer`. */
#include "export/server.h"

#include "config/config.h"
#include "export/writer.h"
#include "graph/core/ownership.h"
#include "graph/io/export.h"

#define STATUS_TIMEOUT VIOLA_SECOND

static bool can_be_held(const struct export *export)
{
    return export && export_is_serving(export) && !export->edge.is_read_only &&
           (!export->config->is_wildcard || export->is_from_wildcard);
}

static bool has_device(const struct graph *graph, const struct export *export)
{
    return sharing_find_device(&graph->checked->config, export->edge.node->name);
}

static json_t *describe_holders(const struct hold *hold)
{
    json_auto_t *hosts = json_object();
    json_t *list = json_array();

    /* A host that came through several exports is listed once. */
    list_for_each (struct holder, holder, &hold->holders) {
        json_t *left =
            holder->deadline == FOREVER
                ? NULL
                : json_bits(subtract_or_zero(holder->deadline, viola_now()) / VIOLA_SECOND);
        struct error who = writer_host_describe(&holder->host);

        json_object_set_new_nocheck(
            hosts, who.text,
            json_pack("{s:o, s:o*}", "host", json_text(who.text), "seconds-left", left));
    }
    json_for_each_member (name, item, hosts)
        json_array_append(list, item);
    return list;
}

void holds_describe(const struct graph *graph, const json_t *exports)
{
    uint64_t deadline = viola_now() + STATUS_TIMEOUT;

    json_for_each (entry, exports) {
        const char *name = json_member_text(entry, "name");
        const struct export *export;

        while (can_be_held(export = graph_find_export(graph, name)) && !hold_is_known(export) &&
               viola_now() < deadline && (!cluster_hooks || cluster_hooks->has_lease()))
            holds_wait();
        if (!can_be_held(export))
            continue;

        json_t *hosts = describe_holders(hold_of(export));
        if (has_device(graph, export))
            json_array_insert_new(hosts, 0, json_pack("{s:s}", "host", "the server's own device"));
        json_object_set_new(entry, "writers", hosts);
    }
}

/* Tells whether any of the holders' requests are still in the graph. */
static bool shut_out_holders(const struct server *server, const struct hold *hold)
{
    bool has_requests = false;

    list_for_each (struct session, session, &server->sessions) {
        if (session->hold == hold)
            session->is_released = true;
        if (session->is_released)
            has_requests |= writer_shut_out(session);
    }
    return has_requests;
}

int holds_release(struct server *server, const char *name, struct error *outcome)
{
    struct graph *graph = server->graph;
    const struct export *export;

    while ((export = *name ? graph_offer_export(graph, name) : NULL) && !hold_is_known(export))
        holds_wait();
    if (!export)
        return FAIL(outcome, ENOENT, "there is no export named '%.80s'", name);
    if (!export_is_serving(export))
        return FAIL(outcome, EIO, "export '%s' does not serve; look: violactl status", name);

    struct hold *hold = hold_of(export);
    const struct holder *first = list_first(&hold->holders, struct holder);
    if (!first && has_device(graph, export))
        return FAIL(outcome, EBUSY,
                    "the server's own device holds export '%s' while the config has that 'device'",
                    name);
    if (!first) {
        error_format(outcome, "no host holds export '%s'", name);
        return 0;
    }
    error_format(outcome, "%s no longer holds export '%s'", writer_host_describe(&first->host).text,
                 name);
    /* The holder's writes in flight end before another host can take over. */
    hold->users++;
    while (shut_out_holders(server, hold))
        wait_on(&server->progress);
    hold->users--;
    list_for_each (struct holder, holder, &hold->holders)
        hold_remove(hold, holder);
    holds_settle();
    return 0;
}
