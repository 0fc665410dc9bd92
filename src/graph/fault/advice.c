/* advice.c: what is wrong, what is at risk, and how to fix it. */
#include "graph/fault/advice.h"

#include "base/text.h"
#include "graph/core/graph.h"
#include "graph/core/store_hooks.h"
#include "graph/fault/file_health.h"
#include "graph/fault/health.h"

#define MOST_NAMED_EXPORTS 3

void viola_set_advice(struct viola_node *node, const char *risk, const char *format, ...)
{
    struct error fix;

    ERROR_FROM_ARGUMENTS(&fix, format);
    text_replace(&node->health.risk, risk);
    text_replace(&node->health.fix, fix.text);
}

bool node_has_verb(const struct viola_node *node, const char *name)
{
    for (const struct viola_verb *verb = node->layer->verbs; verb && verb->name; verb++)
        if (strcmp(verb->name, name) == 0)
            return true;
    return false;
}

static bool serves(const struct viola_node *node)
{
    return node_is_open(node) && !node_fails_requests(node);
}

/* Whether every parent can serve without the node. */
static bool is_spared(const struct viola_node *node)
{
    list_for_each (struct export, export, &node->graph->exports)
        if (export->edge.node == node)
            return false;
    list_for_each (struct viola_node, parent, &node->graph->nodes)
        if (node_has_child(parent, node) && !serves(parent) && !is_spared(parent))
            return false;
    return true;
}

static void advise_on_outage(const struct viola_node *node, struct advice *advice)
{
    struct error names = {""};
    size_t count = 0;

    advice->severity = is_spared(node) ? SEVERITY_DEGRADED : SEVERITY_DOWN;
    list_for_each (struct export, export, &node->graph->exports)
        if (!serves(export->edge.node) && node_reaches(export->edge.node, node) &&
            count++ < MOST_NAMED_EXPORTS)
            error_format(&names, "%s%s'%s'", names.text, count > 1 ? ", " : "", export->name);
    if (count)
        error_format(&advice->risk, "clients get nothing from export %s%s", names.text,
                     count > MOST_NAMED_EXPORTS ? " and others" : "");
    else
        error_format(&advice->risk,
                     "no export is affected, but the node protects and serves nothing");
}

static void advise_on_link(const struct viola_node *link, struct error *fix)
{
    struct viola_node *owner = link->children[0].node;
    const struct viola_node *volume = graph_find_volume(link->graph, link->name);

    if (volume && volume->volume.refusal && owner->health.fix)
        error_format(fix, "%s", owner->health.fix);
    else if (volume)
        error_format(fix, "violactl wait %s", owner->name);
    else if (strchr(link->name, '@') && node_has_verb(owner, "snapshot"))
        error_format(fix, "violactl snapshot %s", link->name);
    else if (node_has_verb(owner, "create"))
        error_format(fix, "create it, with the size that it should have: violactl create %s 1G",
                     link->name);
    else
        error_format(fix, "name one that 'violactl status %s' lists, then run: violactl apply",
                     owner->name);
}

/* The members of one node are unlocked together, through that node. */
static const struct viola_node *node_to_unlock(const struct viola_node *node)
{
    list_for_each (struct viola_node, parent, &node->graph->nodes)
        if (parent->spec->config->on_count > 1 && node_has_child(parent, node))
            return parent;
    return node;
}

static void advise_on_closed(const struct viola_node *node, struct error *fix)
{
    const char *path = node->spec->backing_path;

    if (node->health.fix)
        error_format(fix, "%s", node->health.fix);
    else if (node_is_undecided(node))
        error_format(fix,
                     "put back what it lacks; or, to go on with what is there: violactl accept %s",
                     node->name);
    else if (node->spec->config->is_link)
        advise_on_link(node, fix);
    else if (node_condition(node) == NODE_BLANK)
        error_format(fix, "if these are the right disks and they are new: violactl init");
    else if (node_condition(node) == NODE_LOCKED)
        error_format(fix, "violactl unlock %s", node_to_unlock(node)->name);
    else if (node_condition(node) == NODE_MISSING && path && !is_spared(node))
        error_format(fix, "bring back %s; or, if it has never held data: violactl init", path);
    else if (node_condition(node) == NODE_MISSING && path)
        error_format(fix,
                     "bring back %s; or give '%s' the path of a new disk, then run: violactl init",
                     path, node->name);
    else
        error_format(fix, "put the cause right; it is tried again every 2 s, or at once by: "
                          "violactl apply");
}

static void advise_on_full(const struct viola_node *node, struct error *risk, struct error *fix)
{
    const char *path = node->spec->backing_path;

    error_format(risk, node->overlay ? "all writes fail" : "writes that need new space fail");
    error_format(fix, "make room %s%s, which is noticed by itself; then look: violactl health",
                 path            ? "for "
                 : node->overlay ? "beneath it, or in run-dir"
                                 : "there",
                 path ? path : "");
}

static void advise_on_open(const struct viola_node *node, struct advice *advice)
{
    const struct viola_node *adviser = node_or_owner(node_unlinked(node));
    bool is_refused = node_refusal(node, &(bool){false});

    advice->severity = is_refused ? SEVERITY_DOWN : SEVERITY_DEGRADED;
    if (file_problem(node)) {
        file_advise(node, &advice->risk, &advice->fix);
    } else if (node->io.flush_error) {
        error_format(&advice->risk, "what was written since its last good flush may be lost");
        error_format(&advice->fix,
                     "check the disk and what is on it, then stop the daemon and start it again");
    } else if (full_problem(node) && node_problem(node) == full_problem(node)) {
        advise_on_full(node, &advice->risk, &advice->fix);
    } else if (!is_refused && !node->health.degraded_reason && node->store) {
        store_hooks->advise(node, &advice->risk, &advice->fix);
    } else if (adviser->health.fix) {
        error_format(&advice->risk, "%s", adviser->health.risk);
        error_format(&advice->fix, "%s", adviser->health.fix);
    } else {
        error_format(&advice->risk, "it does not do all that the config asks of it");
        error_format(&advice->fix, "put the cause right, then run: violactl apply");
    }
}

/* Whether `user` lies on a thin volume of `owner`, and so fills up with it. */
static bool takes_room_from(const struct viola_node *user, const struct viola_node *owner)
{
    return user != owner && node_is_open(user) && user->layer->refresh && owner->layer->volume &&
           owner->layer->volume->space && node_reaches(user, owner);
}

static const struct viola_node *full_node_beneath(const struct viola_node *node)
{
    list_for_each (struct viola_node, other, &node->graph->nodes)
        if (takes_room_from(node, other) && node_is_nearly_full(other))
            return other;
    return NULL;
}

/* Disks are added at the bottom, but data is deleted at the top: beneath, one volume holds it all.
 */
static void advise_on_space(const struct viola_node *node, struct error *fix)
{
    const struct viola_node *owner = full_node_beneath(node), *user = node;

    list_for_each (struct viola_node, other, &node->graph->nodes)
        user = takes_room_from(other, node) ? other : user;
    error_format(fix, "add a child to '%s' or grow one, then run: violactl init",
                 (owner ? owner : node)->name);
    if (node_has_verb(user, "delete"))
        error_format(fix, "%s; or delete a volume or snapshot that 'violactl status %s' lists",
                     fix->text, user->name);
}

static void advise_on_warning(const struct viola_node *node, struct advice *advice)
{
    struct error *risk = &advice->risk, *fix = &advice->fix;

    advice->severity = SEVERITY_DEGRADED;
    advice->reason = node_warning(node);
    if (node_is_nearly_full(node)) {
        error_format(risk, "once it is full, writes that need new space fail");
        advise_on_space(node, fix);
    } else if (node_has_unverified(node)) {
        error_format(risk, "they were probably being written then, but may have rotted");
        error_format(
            fix,
            "list them: violactl unverified %s; check the data on it, and then: violactl trust %s",
            node->name, node->name);
    } else {
        error_format(risk, "whoever gets that disk can read the data without a key");
        error_format(fix,
                     "move what it keeps there onto a crypt node, as viola-crypt(7) shows; or, if "
                     "this is meant, set 'allow-weaker = yes' on '%s' and run: violactl apply",
                     node->name);
    }
}

static bool is_unwell(const struct viola_node *node)
{
    return node_condition(node) != NODE_STANDBY && strcmp(node_state_name(node), "ok") != 0;
}

/* Returns the child that causes the node's bad state, or NULL if the node itself does. */
static const struct viola_node *child_at_fault(const struct viola_node *node)
{
    if (node_is_open(node) ? node_problem(node) != NULL : node_is_undecided(node))
        return NULL;
    for (size_t i = 0; i < node->child_count; i++) {
        const struct viola_node *child = node->children[i].node;

        if (node_is_open(node) ? edge_is_relied_on(&node->children[i]) && is_unwell(child)
                               : !node_is_open(child))
            return child;
    }
    return NULL;
}

bool node_advise(const struct viola_node *node, struct advice *advice)
{
    const struct viola_node *child = is_unwell(node) ? child_at_fault(node) : NULL;
    const struct viola_node *full = node_is_nearly_full(node) ? full_node_beneath(node) : NULL;

    /* One shortage is one problem. */
    if (full && !is_unwell(full) && !is_unwell(node))
        return node_advise(full, advice);
    advice->cause = node;
    if ((child || !is_unwell(node)) && *node_warning(node).text) {
        advise_on_warning(node, advice);
        return true;
    }
    if (child || !is_unwell(node))
        return child && node_advise(child, advice);
    error_format(&advice->reason, "%s", node_problem(node) ? node_problem(node) : "it is degraded");
    if (serves(node)) {
        advise_on_open(node, advice);
    } else {
        advise_on_outage(node, advice);
        if (node_is_open(node))
            error_format(&advice->fix, "bring back what has failed beneath it, then run: "
                                       "violactl apply");
        else
            advise_on_closed(node, &advice->fix);
    }
    return true;
}
