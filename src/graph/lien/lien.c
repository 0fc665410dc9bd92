/*
 * lien.c: refuses nodes that are bound, and drops liens whose holder the config has left out.
 *
 * A lien is dropped as late as is safe: before the first write, or once the change is final. So an
 * `apply` that is undone has mostly changed no lien.
 */
#include "graph/lien/lien.h"

#include "base/text.h"
#include "graph/core/graph.h"

struct visit {
    struct viola_node *node;       /* the node that is being checked */
    const struct viola_node *data; /* the node that the liens lie on */
    struct error *error;
    uint64_t key; /* under which the present lien lies */
    int count;    /* of what the visitor looks for */
    struct alias alias;
};

typedef int visitor(struct visit *visit, const char *holder, const json_t *entry);

static int visit_each(struct visit *visit, visitor *look, json_t *liens)
{
    int err = 0;

    json_for_each_member (holder, entry, liens)
        err = err ? err : look(visit, holder, entry);
    return err;
}

/* A node that takes over from a twin also lacks what the twin lacked, such as a cache's dirty data.
 * So the twin's liens are visited too. */
static int visit_liens_at(struct visit *visit, uint64_t key, visitor *look)
{
    json_auto_t *own = NULL, *inherited = NULL;

    LOCK_TO_END_OF_BLOCK(&visit->node->graph->lien_lock);
    int err = liens_read(key, &own, visit->error);
    if ((visit->key = liens_predecessor(visit->data, own))) {
        err = liens_read_inherited(visit->key, own, &inherited, visit->error);

        int visit_err = visit_each(visit, look, inherited);
        err = err ? err : visit_err;
    }
    visit->key = key;
    return err ? err : visit_each(visit, look, own);
}

static int visit_liens(struct visit *visit, visitor *look)
{
    return visit_liens_at(visit, lien_key(visit->data), look);
}

static int drop(const struct visit *visit, const char *holder, const json_t *entry)
{
    return lien_drop(visit->node->graph, visit->key, holder, entry, visit->error);
}

static bool is_bound(const json_t *entry)
{
    return json_member_is_true(entry, "bound");
}

static const char *reason_of(const json_t *entry)
{
    return json_member_text(entry, "reason") ? json_member_text(entry, "reason") : "is bound";
}

static int refuse(const struct visit *visit, const json_t *entry)
{
    return FAIL(visit->error, -VIOLA_UNDECIDED,
                "'%s' %s; put the config back, or 'violactl accept %s' takes it as it is",
                visit->data->name, reason_of(entry), visit->node->name);
}

static bool is_overruled(const struct viola_node *node)
{
    bool is_forced = node_is_forced(node);

    list_for_each (struct viola_node, parent, &node->graph->nodes)
        is_forced |= node_has_child(parent, node) && node_is_forced(parent);
    return node->accept.is_given || is_forced;
}

static struct alias alias_in(const json_t *object)
{
    return (struct alias){json_member_bits(object, "identity"),
                          json_member_bits(object, "fingerprint"), true};
}

/* Counts the watches that have lapsed. */
static int check_own(struct visit *visit, const char *holder, const json_t *entry)
{
    if (strcmp(holder, "alias") == 0 && !visit->alias.is_set)
        visit->alias = alias_in(entry);
    if (!lien_has_lapsed(visit->node, entry))
        return 0;
    if (json_object_get(entry, "alias"))
        visit->alias = alias_in(json_object_get(entry, "alias"));
    if (is_bound(entry))
        return is_overruled(visit->node) ? drop(visit, holder, entry) : refuse(visit, entry);
    visit->count++;
    return 0;
}

static int check_neighbour(struct visit *visit, const char *holder, const json_t *entry)
{
    if (!lien_is_overlapped(entry, visit->node))
        return 0;
    if (is_bound(entry) && !is_overruled(visit->node))
        return refuse(visit, entry);
    return is_bound(entry) || !visit->node->spec->is_read_only ? drop(visit, holder, entry) : 0;
}

/* An unreadable lien can go if a layer with a store lies above, which will place it again. */
static int forget_damaged(struct viola_node *node)
{
    if (!is_overruled(node) && !spec_has_store_above(node->spec))
        return 0;
    LOCK_TO_END_OF_BLOCK(&node->graph->lien_lock);
    return liens_forget_damaged(lien_key(node), &node->reason);
}

int liens_check_own(struct viola_node *node)
{
    struct visit visit = {node, node, &node->reason};

    if (lien_base(node) != node)
        return 0;

    int err = visit_liens(&visit, check_own);
    if (err == -EIO && forget_damaged(node) == 0)
        err = visit_liens(&visit, check_own);
    if (!err && spec_has_flag(node->spec, VIOLA_SHARES_CHILD))
        err = visit_liens(&(struct visit){node, node->children[0].node, &node->reason},
                          check_neighbour);
    if (!err && node->backing.whole)
        err = visit_liens_at(&(struct visit){node, node, &node->reason}, node->backing.whole,
                             check_neighbour);
    node->liens.has_lapsed = (err || visit.count) && !node->spec->is_read_only;
    node->id.twin_alias = err ? node->id.twin_alias : visit.alias;
    return err;
}

int liens_check_volume(struct viola_node *volume)
{
    return visit_liens(&(struct visit){volume, volume, &volume->reason}, check_own);
}

/* Refuses moving a layer from beneath the holder to above it. That layer has missed the data which
 * the holder still keeps, and would never get it. */
static int check_place(const struct visit *visit, const char *holder, const json_t *entry)
{
    const struct viola_node *node = visit->node;

    if (!node->store || !is_bound(entry) || node->spec->is_read_only)
        return 0;
    if (count_above(node->spec) > json_member_bits(entry, "above") &&
        count_beneath(node) < json_member_bits(entry, "beneath") && !node->accept.is_given)
        return FAIL(visit->error, -VIOLA_UNDECIDED,
                    "a layer that was beneath it is now above it, but %s; put that back, or "
                    "'violactl accept %s' goes on anyway",
                    reason_of(entry), node->name);

    json_t *renewed = lien_entry(node, true, reason_of(entry));
    if (json_object_get(entry, "parts"))
        json_object_set(renewed, "parts", json_object_get(entry, "parts"));
    return liens_put(visit->key, holder, renewed, visit->error);
}

/* A node that lacks its destination writes without a record, so its old lien no longer counts. */
static bool is_own(const struct visit *visit, const char *holder)
{
    return strcmp(holder, lien_holder(visit->node)) == 0 && !visit->node->health.lacks_destination;
}

static bool is_of_type(const struct visit *visit, const json_t *entry)
{
    const char *type = json_member_text(entry, "type");

    return type && !lien_is_part(entry) && strcmp(type, visit->node->layer->name) == 0;
}

/* The topmost node of a type deals with the liens of removed nodes of that type. */
static bool is_foreign(const struct visit *visit, const char *holder, const json_t *entry)
{
    const struct viola_node *node = visit->node;

    return is_of_type(visit, entry) && !is_own(visit, holder) &&
           !lien_is_held_in_chain(visit->data, holder) &&
           !(node->spec->is_transparent && spec_has_above(node->spec, node->layer->name));
}

static int check_child(struct visit *visit, const char *holder, const json_t *entry)
{
    const struct viola_node *node = visit->node;

    if (is_own(visit, holder))
        return check_place(visit, holder, entry);
    if (!is_foreign(visit, holder, entry))
        return 0;
    if (is_bound(entry) && !node->accept.is_given && !node_is_forced(node))
        return refuse(visit, entry);
    return node->spec->is_read_only ? 0 : drop(visit, holder, entry);
}

int liens_check_children(struct viola_node *node)
{
    int err = 0;

    for (size_t i = 0; !err && !node->spec->has_changing_members && i < viola_child_count(node);
         i++)
        if (node_is_open(node->children[i].node) && !node->children[i].node->layer->volume)
            err = visit_liens(&(struct visit){node, node->children[i].node, &node->reason},
                              check_child);
    return err;
}

/* Counts the watches. A bound lien refuses whatever lies above, since it may be the node's own. */
static int find_watch(struct visit *visit, const char *holder, const json_t *entry)
{
    if (!is_of_type(visit, entry) ||
        (lien_is_held_in_chain(visit->data, holder) && !is_own(visit, holder)))
        return 0;
    visit->count += !is_bound(entry);
    return is_bound(entry) && !visit->node->accept.is_given ? refuse(visit, entry) : 0;
}

int liens_check_storeless(struct viola_node *node, struct error *error)
{
    struct visit visit = {node, node->children[0].node, error};
    int err = visit_liens(&visit, find_watch);

    if (err || (!visit.count && !node->accept.is_given))
        return err ? err : -ENOENT;
    return node->spec->is_read_only ? 0 : viola_set_lien(node, node->children, VIOLA_WATCHED, "");
}

static int explain(struct visit *visit, const char *holder, const json_t *entry)
{
    if (is_bound(entry) && !lien_is_held_in_chain(visit->data, holder) && !visit->count++)
        error_format(visit->error, "'%s' %s", visit->data->name, reason_of(entry));
    return 0;
}

int liens_explain(struct viola_node *node, int err)
{
    struct error lack;
    struct visit visit = {node, node->children[0].node, &lack};

    if (visit_liens(&visit, explain) < 0 || !visit.count)
        return err;
    if (err == VIOLA_BLANK)
        error_format(&node->reason, "'%s' is blank",
                     node->children[node->spec->members.first].node->name);
    error_prefix(&node->reason, "%s", lack.text);
    return err == VIOLA_BLANK ? -ESTALE : err;
}

static int drop_lapsed(struct visit *visit, const char *holder, const json_t *entry)
{
    if (!lien_has_lapsed(visit->node, entry))
        return 0;
    return is_bound(entry) ? FAIL(visit->error, ESTALE, "it %s", reason_of(entry))
                           : drop(visit, holder, entry);
}

int liens_drop_lapsed(struct viola_node *node)
{
    struct error error;
    int err = visit_liens(&(struct visit){node, node, &error}, drop_lapsed);

    node->liens.has_lapsed = err && !node->volume.owner;
    if (err && log_limit_allows(&node->io.error_log, viola_now()))
        log_about(LEVEL_ERROR, node->name, "%s", error.text);
    return err;
}

void graph_drop_lapsed_liens(struct graph *graph)
{
    list_for_each (struct viola_node, node, &graph->nodes)
        if (node_is_open(node) && node->liens.has_lapsed)
            liens_drop_lapsed(node);
}

static int release(struct visit *visit, const char *holder, const json_t *entry)
{
    list_for_each (struct viola_node, node, &visit->node->graph->nodes)
        if (node_is_open(node) && text_after(holder, lien_holder(node)))
            return 0;
    visit->count += is_bound(entry);
    return is_bound(entry) ? drop(visit, holder, entry) : 0;
}

int liens_release(struct viola_node *node, struct error *error)
{
    struct visit visit = {node, node, error};
    int err = visit_liens(&visit, release);

    return err ? err : visit.count;
}

int liens_check_unbound(struct graph *graph, uint64_t key, struct error *error)
{
    json_auto_t *liens = NULL;

    mutex_lock(&graph->lien_lock);
    int err = liens_read(key, &liens, error);
    mutex_unlock(&graph->lien_lock);
    json_for_each_member (holder, entry, liens)
        if (!err && is_bound(entry) && !lien_is_part(entry))
            err = FAIL(error, ESTALE, "it %s", reason_of(entry));
    return err;
}
