/* export.c: where clients' requests enter the graph. */
#include "graph/io/export.h"

#include "base/text.h"
#include "graph/core/ownership.h"
#include "graph/fault/loss.h"
#include "graph/io/request.h"
#include "graph/lien/lien.h"
#include "graph/volume/volume.h"
#include "runtime/extents.h"

struct export *export_create(struct graph *graph, const struct export_config *config)
{
    static uint64_t last_serial;
    struct export *export = must_calloc(1, sizeof(*export));

    export->serial = ++last_serial;
    export->name = text_intern(config->name);
    export->config = config;
    export->edge.node = graph_find_node(graph, config->node->name);
    list_append(&graph->exports, &export->link);
    return export;
}

static struct export *wildcard_for(const struct graph *graph, const char *name)
{
    list_for_each (struct export, export, &graph->exports) {
        const char *rest = text_after(name, export->name);

        if (export->config->is_wildcard && !export->is_from_wildcard && rest && *rest == '/')
            return export;
    }
    return NULL;
}

struct export *graph_offer_export(struct graph *graph, const char *name)
{
    struct export *export = graph_find_export(graph, name);

    if (export)
        return export->config->is_wildcard && !export->is_from_wildcard ? NULL : export;

    const struct export *wildcard = wildcard_for(graph, name);
    struct viola_node *volume =
        wildcard ? node_find_volume(wildcard->edge.node, name + strlen(wildcard->name) + 1) : NULL;
    if (!volume || volume_has_layer(volume, graph->checked))
        return NULL;
    export = export_create(graph, wildcard->config);
    text_assign(&export->name, name);
    export->is_from_wildcard = true;
    export->edge.node = volume;
    export_settle(graph, export);
    return export;
}

bool graph_can_admit(const struct graph *graph, const char *name)
{
    const struct export *wildcard = wildcard_for(graph, name);

    return !strchr(name, '/') || !graph->changing.is_locked ||
           (graph->is_only_opening && wildcard && wildcard->edge.is_serving &&
            !wildcard->edge.is_held);
}

struct export *graph_admit_to_export(struct graph *graph, const char *name)
{
    struct export *export = graph_offer_export(graph, name);

    if (!export || !export->is_from_wildcard || export->clients > export->admissions)
        return export;
    /* The check counts as a request, so that no change takes the volume away meanwhile. */
    export->clients++;
    export->admissions++;
    edge_enter(&export->edge);
    export->is_refused = export->config && liens_check_volume(export->edge.node) < 0;
    edge_leave(&export->edge);
    export->admissions--;

    bool is_retired = !export->config;
    export_remove_client(export);
    return is_retired ? NULL : export;
}

void export_settle(const struct graph *graph, struct export *export)
{
    export->has_lapsed_liens = export->is_from_wildcard;
    edge_settle(&export->edge);
    export->losses = node_count_losses(export->edge.node);
    export->edge.is_read_only = export_is_read_only(graph->checked, export->config) ||
                                export->edge.node->spec->is_read_only;
}

static void destroy(struct export *export)
{
    text_assign(&export->name, NULL);
    free(export);
}

void export_retire(struct graph *graph, struct export *export)
{
    list_remove(&graph->exports, &export->link);
    export->config = NULL;
    export->edge.node = NULL;
    export->edge.is_held = false;
    wake_all(&export->edge.changed);
    if (!export->clients)
        destroy(export);
    else if (graph->on_retire)
        graph->on_retire(export);
}

void export_remove_client(struct export *export)
{
    if (--export->clients == 0 && !export->config)
        destroy(export);
}

json_t *export_save_view(const struct export *export, bool is_read_only)
{
    return json_pack("{s:s, s:o, s:o, s:o, s:b}", "name", export->name, "losses",
                     json_bits(export->losses), "fingerprint", json_bits(export->edge.fingerprint),
                     "size", json_bits(export->edge.size), "read-only", is_read_only);
}

struct export *export_find_view(struct graph *graph, const json_t *view, struct error *error)
{
    const char *name = json_member_text(view, "name");
    struct export *export = name && *name ? graph_offer_export(graph, name) : NULL;

    if (!export)
        error_format(error, "export '%s' is not in the config", name ? name : "");
    else if (!export_is_serving(export))
        error_format(error, "export '%s' does not serve: %s: %s", name, export->edge.node->name,
                     export->edge.node->reason.text);
    else if (export->edge.fingerprint != json_member_bits(view, "fingerprint") ||
             export->edge.size < json_member_bits(view, "size"))
        error_format(error, "export '%s' shows other data than before", name);
    else if (export->losses > json_member_bits(view, "losses"))
        error_format(error, "export '%s' has lost writes that were not flushed", name);
    else if (export->edge.is_read_only && !json_member_is_true(view, "read-only"))
        error_format(error, "export '%s' has become read-only", name);
    else
        return export;
    return NULL;
}

static int confirm_sink(struct viola_node *sink)
{
    static _Alignas(PAGE_BYTES) char ignored[64 * KIB];
    uint64_t length = min_u64(sink->size, max_u64(sink->alignment, 512));

    if (sink->layer->confirm && node_is_open(sink) && !node_is_broken(sink))
        return sink->layer->confirm(sink);
    return node_submit(sink, &(struct viola_request){VIOLA_READ, 0, 0, length, ignored});
}

static int confirm_beneath(struct viola_node *node);

static int confirm_child(void *parent, size_t index)
{
    struct viola_child *edge = &((struct viola_node *)parent)->children[index];

    if (!edge_is_relied_on(edge) || !node_is_open(edge->node))
        return 0;
    edge_enter(edge);
    int err = confirm_beneath(edge->node);
    edge_leave(edge);
    return err;
}

/* Asks each sink in use if it still accepts this host. A later owner has fenced at least one. */
static int confirm_beneath(struct viola_node *node)
{
    if (node->child_count)
        return viola_parallel(node->child_count, confirm_child, node);
    return node->spec->is_read_only ? 0 : confirm_sink(node);
}

/* In a cluster: passes on a request's result if this host still owns the node. May wait. */
static int confirm_ownership(struct viola_node *node, int result)
{
    node = node_or_owner(node);
    if (is_device_fault(result) && !node_is_broken(node) &&
        (node_has_lost_writes(node) || confirm_beneath(node) < 0)) {
        /* Without etcd, no other host could take the hierarchy over. */
        if (cluster_hooks->has_lease())
            cluster_hooks->resign(node, "it is cut off from its storage");
        return NOT_OWNER;
    }
    while (!node_is_broken(node) && !cluster_hooks->has_lease() && confirm_beneath(node) < 0 &&
           !node_is_broken(node))
        wait_until(&cluster_hooks->changed, viola_now() + VIOLA_SECOND);
    return node_is_broken(node) ? NOT_OWNER : result;
}

/*
 * Overlapping changes run in the order in which they arrived, on whichever connection. So a write
 * that a closed connection left in flight cannot land on top of a later one.
 */
static int change_in_order(struct export *export, const struct viola_request *request)
{
    struct viola_node *node = export->edge.node;
    struct viola_request change = *request;
    struct range_locks *locks = &node_unlinked(node)->io.client_locks;
    struct range_hold hold;

    if (export->edge.is_read_only)
        return -EROFS;
    change.flags |= export->config->write_cache && !cluster_hooks ? 0 : VIOLA_FUA;
    range_lock(locks, &hold, span_of(request->offset, request->length), true);
    if (export->has_lapsed_liens && liens_drop_lapsed(node) == 0)
        export->has_lapsed_liens = false;
    int err = export->has_lapsed_liens ? -EIO : node_submit(node, &change);
    range_unlock(locks, &hold);
    return err;
}

/* Tickets keep a new request from overtaking those that waited while the edge was held. */
static void enter_in_order(struct export *export)
{
    if (export->edge.is_held || export->turn != export->tickets) {
        for (uint64_t ticket = export->tickets++; export->edge.is_held || export->turn != ticket;)
            wait_on(&export->edge.changed);
        export->turn++;
        wake_all(&export->edge.changed);
    }
    edge_enter(&export->edge);
}

int export_submit(struct export *export, const struct viola_request *request)
{
    uint64_t start = export->config ? start_timing(export->edge.node) : 0;
    int err = VIOLA_GONE;

    counters_add(&export->counters, request);
    export->counters.flushes += request->op == VIOLA_FLUSH;
    export->statistics.in_flight++;
    enter_in_order(export);
    if (export->config)
        err = op_changes_data(request->op) ? change_in_order(export, request)
                                           : node_submit(export->edge.node, request);
    if (cluster_hooks && export->config)
        err = confirm_ownership(export->edge.node, err);
    edge_leave(&export->edge);
    export->statistics.in_flight--;
    export->counters.errors += err && !is_refused_fast_zero(request, err);
    if (start)
        statistics_add(&export->statistics, request->op, viola_now() - start);
    return err;
}

/* A layer with a store may hold writes that its child has not seen. */
struct viola_node *export_tracker(const struct export *export)
{
    struct viola_node *node = export->edge.node ? node_unlinked(export->edge.node) : NULL;

    while (node && !node->layer->mark && node->spec->is_transparent &&
           !spec_has_side_store(node->spec) && !node->spec->has_changing_members)
        node = node_unlinked(node->children[0].node);
    return node && node_is_open(node) && node->layer->mark && node->layer->changes ? node : NULL;
}

int export_describe_changes(struct export *export, const struct viola_request *request,
                            const char *mark)
{
    const struct extents *extents = request->data;

    edge_enter(&export->edge);
    struct viola_node *node = export_tracker(export);
    int err = node ? 0 : -ENOENT;
    while (!err && !extents->is_full && extents->covered < request->length) {
        uint64_t done = extents->covered;
        struct viola_request rest = request_part(request, done, request->length - done);

        err = node->layer->changes(node, &rest, mark);
        if (!err && extents->covered == done)
            viola_extent_add(&rest, rest.length, VIOLA_EXTENT_CHANGED);
    }
    if (cluster_hooks && export->config)
        err = confirm_ownership(export->edge.node, err);
    edge_leave(&export->edge);
    return err == -ENOENT ? -EINVAL : err > 0 ? -EIO : err;
}
