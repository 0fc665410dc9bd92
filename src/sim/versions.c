/* versions.c: which volumes, snapshots and marks must exist after a crash, and which must not. */
#include "sim/versions.h"

#include <stdio.h>

#include "graph/io/request.h"
#include "sim/impact.h"
#include "sim/life.h"

struct volume *find_present(const char *export_name)
{
    for_each_volume (volume)
        if (volume->standing == PRESENT && strcmp(volume->export_name, export_name) == 0)
            return volume;
    return NULL;
}

void versions_adopt(struct volume *volume, const struct export *export)
{
    const char *name = export->edge.node->name, *slash = strchr(name, '/');

    snprintf(volume->node_name, NAME_BYTES, "%.*s", (int)strcspn(name, "/"), name);
    snprintf(volume->short_name, NAME_BYTES, "%s", slash ? slash + 1 : "");
}

static bool has_mark(struct viola_node *node, const char *wanted)
{
    const char *name;

    for (size_t i = 0; node->layer->mark && (name = node->layer->mark(node, i)); i++)
        if (strcmp(name, wanted) == 0)
            return true;
    return false;
}

/* A rollback leaves either of two volumes under one name, which their identities tell apart. */
static bool exists(const struct volume *volume, struct viola_node *node)
{
    if (volume->is_mark)
        return has_mark(node, volume->mark);

    const struct viola_node *found = node_find_volume(node, volume->short_name);
    if (!found || volume->standing != UNCERTAIN)
        return found;
    return volume->rival ? found->id.own != volume->rival
                         : !volume->identity || found->id.own == volume->identity;
}

static void settle_size(struct volume *volume, uint64_t size)
{
    if (size != volume->size && size != volume->next_size)
        life_fail("'%s' has a size that it was never given", volume->export_name);
    if (size < volume->size)
        model_clear_from(volume, size);
    volume->size = size;
    volume->next_size = 0;
}

static void reconcile(struct volume *volume, struct viola_node *node)
{
    bool is_there = exists(volume, node);

    if (volume->standing == PRESENT && !is_there)
        life_fail("'%s' is gone, though it was never deleted", volume->export_name);
    if (volume->rival && !node_find_volume(node, volume->short_name))
        life_fail("'%s' is gone after a rollback", volume->export_name);
    if (volume->standing == UNCERTAIN && volume->twin && !volume->upheavals &&
        !volume->twin->upheavals && is_there != exists(volume->twin, node))
        life_fail("only one of two snapshots of an instant exists: '%s'", volume->export_name);
    volume->standing = is_there ? PRESENT : ABSENT;
    volume->identity = volume->rival = 0;
    if (is_there && !volume->is_mark && !volume->is_from_config)
        settle_size(volume, node_find_volume(node, volume->short_name)->size);
}

/* A node without space may show the effect of a failed verb, and be unable to make it durable. */
static bool can_be_judged(const struct volume *volume, struct viola_node *node)
{
    bool is_pending = volume->standing == UNCERTAIN || volume->next_size;

    return !is_pending || !impact_on_node(node->name).may_starve ||
           node_submit(node, &(struct viola_request){.op = VIOLA_FLUSH}) == 0;
}

void versions_reconcile(void)
{
    static bool is_done;

    mutex_lock(&graph.changing);
    for (int pass = 0; !is_done && pass < 2; pass++) {
        for_each_volume (volume) {
            struct viola_node *node = graph_find_node(&graph, volume->node_name);

            if (!node || !node_is_open(node) || !(volume->is_mark || *volume->short_name))
                continue;
            if (pass == 0 && volume->standing != ABSENT && can_be_judged(volume, node))
                reconcile(volume, node);
            if (pass == 1 && volume->standing == ABSENT && !find_present(volume->export_name) &&
                exists(volume, node))
                life_fail("'%s' is there, though it was deleted or never made",
                          volume->export_name);
        }
    }
    is_done = true;
    mutex_unlock(&graph.changing);
}
