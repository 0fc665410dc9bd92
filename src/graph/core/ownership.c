/* ownership.c: opening only what this host owns, and answering only while it does. */
#include "graph/core/ownership.h"

#include "base/text.h"
#include "graph/core/store_hooks.h"
#include "runtime/host.h"

struct cluster_hooks *cluster_hooks;

uint64_t boot_stamp(void)
{
    return cluster_hooks ? ~host->boot : host->boot;
}

int ownership_begin(struct viola_node *node)
{
    node->epoch = cluster_hooks ? cluster_hooks->epoch_of(node->spec, &node->reason) : 0;
    if (!cluster_hooks || node->epoch)
        return 0;
    /* No write that was acknowledged depends on it. */
    node_forget_failed_flush(node);
    return STANDBY;
}

bool ownership_has_ended(const struct viola_node *node)
{
    return cluster_hooks && !cluster_hooks->epoch_of(node->spec, &(struct error){""});
}

static bool shares_a_sink(const struct node_spec *a, const struct node_spec *b)
{
    if (a->checked == b->checked)
        return a->first_sink == b->first_sink;
    for (const struct node_spec *x = a->first_sink; x; x = x->next_sink)
        for (const struct node_spec *y = b->first_sink; y; y = y->next_sink)
            if (x->sink_key == y->sink_key)
                return true;
    return false;
}

void ownership_depose(struct graph *graph, const struct node_spec *member, const char *reason)
{
    list_for_each (struct viola_node, node, &graph->nodes) {
        if (node->is_broken || !node->spec || (member && !shares_a_sink(node->spec, member)))
            continue;
        text_replace(&node->health.failure_reason, reason);
        node->is_broken = true;
    }
    list_for_each (struct export, export, &graph->exports) {
        if (!export_base(export)->is_broken)
            continue;
        export->edge.is_serving = false;
        export->edge.size = 0;
        graph->on_retire(export);
    }
    wake_all(&cluster_hooks->changed);
    graph_ask_for_retry(graph);
}

bool viola_tenure(const struct viola_node *node, struct viola_tenure *tenure)
{
    if (!cluster_hooks || node->spec->is_read_only)
        return false;
    *tenure =
        (struct viola_tenure){cluster_hooks->cluster, node->epoch, spec_fence_command(node->spec)};
    return true;
}

void viola_set_fenced(struct viola_node *node)
{
    if (cluster_hooks)
        cluster_hooks->resign(node, "its storage has taken a later owner's epoch");
}

static int confirm_sink(struct viola_node *sink)
{
    static _Alignas(PAGE_BYTES) char ignored[64 * KIB];
    uint64_t length = min_u64(sink->size, max_u64(sink->alignment, 512));

    if (sink->layer->confirm && node_is_open(sink) && !sink->is_broken)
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

/* A later owner needs at least one of the sinks in use, and has shut this host out of that. */
static int confirm_beneath(struct viola_node *node)
{
    if (node->child_count)
        return viola_parallel(node->child_count, confirm_child, node);
    return node->spec->is_read_only ? 0 : confirm_sink(node);
}

void ownership_resign_if_broken(const struct viola_node *node)
{
    if (!cluster_hooks || !node->is_broken || !cluster_hooks->has_lease() ||
        ownership_has_ended(node))
        return;
    list_for_each (struct export, export, &node->graph->exports) {
        if (node_depends_on(export_base(export), node)) {
            cluster_hooks->resign(node, "it is cut off from its storage");
            return;
        }
    }
}

int ownership_vouch(struct viola_node *node, int result)
{
    node = node->volume.owner ? node->volume.owner : node;
    if (is_device_fault(result) && !node->is_broken &&
        (node_has_lost_writes(node) || confirm_beneath(node) < 0)) {
        /* Without etcd no other host could take it. */
        if (cluster_hooks->has_lease())
            cluster_hooks->resign(node, "it is cut off from its storage");
        return DEPOSED;
    }
    while (!node->is_broken && !cluster_hooks->has_lease() && confirm_beneath(node) < 0 &&
           !node->is_broken)
        wait_until(&cluster_hooks->changed, viola_now() + VIOLA_SECOND);
    return node->is_broken ? DEPOSED : result;
}
