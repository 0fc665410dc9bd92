/* ownership.c: opens only what this host owns, and stops serving what it no longer owns. */
#include "graph/core/ownership.h"

#include "base/text.h"
#include "graph/core/note.h"
#include "graph/plugin/job.h"
#include "runtime/host.h"

struct cluster_hooks *cluster_hooks;

uint64_t boot_stamp(void)
{
    return cluster_hooks ? ~host->boot : host->boot;
}

int ownership_begin(struct viola_node *node)
{
    node->epoch = cluster_hooks ? cluster_hooks->epoch_of(node->spec, &node->reason) : 0;
    return cluster_hooks && !node->epoch ? STANDBY : 0;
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
        if (node_is_broken(node) || !node->spec || (member && !shares_a_sink(node->spec, member)))
            continue;
        text_replace(&node->health.failure_reason, reason);
        node_schedule_reopen(node, REOPEN_BROKEN);
    }
    list_for_each (struct export, export, &graph->exports) {
        if (!node_is_broken(export_base(export)))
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

/* The token is recorded last, so a crash in between repeats the work. A node that is open has
 * written its own note, which is therefore right. */
int viola_report_epoch_reset(struct viola_node *node, uint64_t token)
{
    if (!cluster_hooks || !token)
        return 0;

    struct note_name name = note_name_of("reset", node->spec->sink_key);
    json_t *note = note_read(name.text);
    bool is_known = json_member_bits(note, "token") == token;

    json_decref(note);
    if (is_known)
        return 0;
    log_warning("%s: etcd may have been restored, so a redundant node above it that lacks a member "
                "waits for the verb 'accept'",
                node->name);
    list_for_each (struct viola_node, above, &node->graph->nodes)
        if (above != node && !node_is_open(above) && node_reaches(above, node) &&
            note_write(above->name, NULL, node_reason(node)) < 0)
            return -EIO;
    return note_write(name.text, json_pack("{s:o}", "token", json_bits(token)), node_reason(node));
}

void ownership_resign_if_broken(const struct viola_node *node)
{
    if (!cluster_hooks || !node_is_broken(node) || !cluster_hooks->has_lease() ||
        ownership_has_ended(node))
        return;
    list_for_each (struct export, export, &node->graph->exports) {
        if (node_depends_on(export_base(export), node)) {
            cluster_hooks->resign(node, "it is cut off from its storage");
            return;
        }
    }
}
