/*
 * apply.c: holds, drains and closes nodes from the top; rewires; opens and releases from the
 * bottom.
 *
 * Invariants:
 *  - Every export above a change is held until the change is final, so no client writes through a
 *    shape that may be undone.
 *  - An edge is held only after everything above it has drained and closed, since that may need it.
 *  - No node is destroyed before the end, so a failure is undone by the same steps, planned for the
 *    old config.
 *  - Once the destination of a `move` has been written in place of its source, there is no way
 *    back, and the change goes on.
 */
#include "graph/change/plan.h"

#include "base/units.h"
#include "graph/change/graph_life.h"
#include "graph/change/node_life.h"
#include "graph/check/checked_config.h"
#include "graph/core/identity.h"
#include "graph/core/ownership.h"
#include "graph/fault/loss.h"
#include "graph/io/export.h"
#include "graph/io/request.h"
#include "graph/volume/volume.h"
#include "runtime/host.h"

#define DRAIN_TIMEOUT (5 * VIOLA_SECOND)
/* A file that was just closed can stay locked for a moment. */
#define REOPEN_PATIENCE VIOLA_SECOND

struct change {
    struct plan *plan;
    struct graph *graph;
    bool initializes;
    bool must_not_fail; /* this is an undo, or the change is final */
    struct error *error;
    const struct apply_options *options;
    bool is_final;
};

static int drain(const struct change *change, struct viola_child *edge, uint64_t deadline)
{
    while (edge->is_held && edge->in_flight)
        if (!wait_until(&edge->changed, change->must_not_fail ? FOREVER : deadline))
            return FAIL(change->error, ETIMEDOUT,
                        "requests on '%s' did not end within 5 s; a disk may be hung",
                        edge->node->name);
    return 0;
}

static int fail_at(const struct change *change, const struct viola_node *node, int err)
{
    return FAIL(change->error, -err, "%s: %s", node->name, node->reason.text);
}

static int open_node(const struct change *change, const struct step *step)
{
    struct viola_node *node = step->node;
    /* A node that was expected to keep its data must not be formatted, since its clients were not
     * checked. A side store is exempt: formatting it changes no data. */
    bool has_served = step->action == ACTION_REOPEN && step->must_open &&
                      node->id.identity == step->identity && !spec_has_side_store(step->spec);
    int err = change->initializes && node_has_init(node) && !has_served ? node_init(node) : 0;

    if (err == STANDBY && node->spec->has_store)
        graph_print(change->graph, "%s is left alone: %s", node->name, node->reason.text);
    /* A member that is out may stay absent. But a disk that is there, and is not blank or is too
     * small, was meant to be formatted. */
    bool may_stay_closed = step->is_dispensable && err != -EEXIST && err != -ENOSPC;
    if (err && err != STANDBY)
        return may_stay_closed || node_awaits_volume(node) ? 0 : fail_at(change, node, err);
    err = node_open(node);
    if (err == STANDBY)
        return 0;
    /* A new node can be unlocked only once it is in the graph. */
    if (err == VIOLA_LOCKED && step->action == ACTION_ADD) {
        graph_print(change->graph, "%s is locked: %s", node->name, node->reason.text);
        return 0;
    }
    return err && !node_awaits_volume(node) &&
                   (step->must_open || (change->initializes && !step->is_dispensable))
               ? fail_at(change, node, err)
               : 0;
}

static void bind_node(const struct change *change, struct step *step)
{
    if (!step->node)
        step->node = node_create(change->graph, step->spec->config->name);
    node_bind(step->node, step->spec);
}

static int open_isolated(const struct change *change)
{
    int err = 0;

    for (size_t i = 0; !err && i < change->plan->step_count; i++) {
        struct step *step = &change->plan->steps[i];

        if (step->is_isolated) {
            bind_node(change, step);
            err = open_node(change, step);
        }
    }
    return err;
}

static bool is_leaving(const struct step *step)
{
    return !step || step->action == ACTION_REOPEN;
}

static int hold_exports(const struct change *change)
{
    uint64_t deadline = viola_now() + DRAIN_TIMEOUT;
    int err = 0;

    list_for_each (struct export, export, &change->graph->exports) {
        const struct export_config *config = plan_find_export(change->plan, export->config->name);

        export->is_retiring = plan_harm_to(change->plan, export);
        export->edge.is_held =
            export->is_retiring ||
            plan_step_of(change->plan, config->node)->node != export_base(export) ||
            plan_step_of(change->plan, config->node)->is_disturbed;
    }
    list_for_each (struct export, export, &change->graph->exports)
        err = err ? err : drain(change, &export->edge, deadline);
    return err;
}

static int hold_children(const struct change *change, const struct step *step)
{
    struct viola_node *node = step->node;
    uint64_t deadline = viola_now() + DRAIN_TIMEOUT;
    int err = 0;

    for (size_t i = 0; i < node->child_count; i++)
        node->children[i].is_held =
            plan_swaps_edge(change->plan, &node->children[i], step->spec->config->children[i]);
    for (size_t i = 0; !err && i < node->child_count; i++)
        err = drain(change, &node->children[i], deadline);
    return err;
}

/* An earlier failed flush has been reported already, and must not keep a dead disk in the graph. */
static int close_node(const struct change *change, struct viola_node *node)
{
    bool had_lost_writes = node_has_lost_writes(node);

    node->before.child_count = 0;
    for (size_t i = 0; i < node->child_count; i++) {
        edge_release(&node->children[i]);
        if (node_is_open(node) && !change->must_not_fail)
            *APPEND(node->before.children, node->before.child_count) =
                node->children[i].node->id.identity;
    }
    if (node->life.phase == LIFE_LEAVING && !change->must_not_fail && node_leave(node) < 0)
        return fail_at(change, node, -EBUSY);
    if (node_is_open(node) && node_is_hung(node) && !change->must_not_fail)
        return FAIL(change->error, EBUSY, "'%s' hangs, and cannot be closed until its requests end",
                    node->name);
    node_await_abandoned(node, FOREVER);

    int err = node_close(node);
    if (!err || had_lost_writes || change->must_not_fail)
        return 0;
    return FAIL(change->error, -err, "%s: a flush failed, so recent writes may be lost: %s",
                node->name, strerror(-err));
}

static int take_down(const struct change *change)
{
    list_for_each_reverse (struct viola_node, node, &change->graph->nodes) {
        const struct step *step = plan_find_step(change->plan, node->name);
        int err = is_leaving(step)              ? close_node(change, node)
                  : step->action == ACTION_KEEP ? hold_children(change, step)
                                                : 0;

        if (err)
            return err;
    }
    return 0;
}

/* Does not wait. Nodes that the plan lacks end up first in the list. */
static void rewire(const struct change *change)
{
    for (size_t i = 0; i < change->plan->step_count; i++) {
        struct step *step = &change->plan->steps[i];
        const struct node_config *config = step->spec->config;

        if (step->action != ACTION_KEEP && !step->is_isolated)
            bind_node(change, step);
        for (size_t child = 0; child < config->child_count; child++)
            step->node->children[child].node =
                plan_step_of(change->plan, config->children[child])->node;
        list_remove(&change->graph->nodes, &step->node->link);
        list_append(&change->graph->nodes, &step->node->link);
    }
}

/* The plan saw only the config. A partition or a size on the disks can still have moved data. */
static int check_edge(const struct change *change, const struct viola_child *edge,
                      const struct viola_node *target)
{
    if (edge_is_preserved(edge, target))
        return 0;
    return FAIL(change->error, EINVAL,
                "'%s' would not show the data that it shows now: a size or a partition beneath it "
                "has changed",
                target->name);
}

/* Tells whether the change must go on after a failure. If not, it can no longer become final. */
static bool must_go_on(const struct change *change)
{
    struct graph *graph = change->graph;

    LOCK_TO_END_OF_BLOCK(&graph->lien_lock);
    graph->change = NULL;
    return change->must_not_fail || change->is_final;
}

/* A node that takes its room from a thin child grows between changes too. That is not reported as
 * the result of the next one. */
static bool has_grown_by_change(const struct viola_node *node)
{
    bool has_cause = !node->layer->refresh;

    for (size_t i = 0; i < node->child_count; i++)
        has_cause |= node->children[i].node->size > node->children[i].node->before.size;
    return has_cause && node->size > node->before.size;
}

static int update_node(const struct change *change, const struct step *step)
{
    struct viola_node *node = step->node;
    int err = 0;

    for (size_t i = 0; !err && i < node->child_count; i++)
        if (edge_is_relied_on(&node->children[i]))
            err = check_edge(change, &node->children[i], node->children[i].node);
    if (err && !must_go_on(change))
        return err;
    for (size_t i = 0; i < node->child_count; i++)
        edge_release(&node->children[i]);
    err = node_update(node, step->spec);
    if (!err && !change->must_not_fail && has_grown_by_change(node))
        graph_print(change->graph, "%s has grown to %s", node->name, format_size(node->size).text);
    return err ? fail_at(change, node, err) : 0;
}

static int bring_up(const struct change *change)
{
    int err = 0;

    for (size_t i = 0; (!err || must_go_on(change)) && i < change->plan->step_count; i++) {
        const struct step *step = &change->plan->steps[i];
        int step_err = step->action == ACTION_KEEP ? update_node(change, step)
                       : step->is_isolated         ? 0
                                                   : open_node(change, step);

        err = step_err ? step_err : err;
        if (node_is_open(step->node))
            node_identify(step->node);
    }
    return err;
}

/* What a volume shows can follow other sections, which the plan cannot tell. */
static int check_volume_export(const struct change *change, const struct export *export,
                               const struct viola_node *target)
{
    struct graph *graph = change->graph;

    if (edge_is_preserved(&export->edge, target) || change->options->is_forced ||
        !graph->check_unused || graph->check_unused(export, change->error) == 0)
        return 0;
    return FAIL(change->error, EBUSY,
                "export '%s' would show other data, but %s; --force goes ahead anyway",
                export->name, change->error->text);
}

static int check_exports(const struct change *change)
{
    list_for_each (struct export, export, &change->graph->exports) {
        if (export->is_retiring)
            continue;

        const struct export_config *config = plan_find_export(change->plan, export->config->name);
        const struct viola_node *target = export->is_from_wildcard
                                              ? export->edge.node
                                              : plan_step_of(change->plan, config->node)->node;
        int err = export->is_from_wildcard || config->node->is_link
                      ? check_volume_export(change, export, target)
                      : check_edge(change, &export->edge, target);
        if (err)
            return err;
    }
    return 0;
}

static void commit(struct graph *graph, const struct plan *plan, struct checked_config *checked)
{
    list_for_each (struct export, export, &graph->exports) {
        if (export->is_retiring)
            export_retire(graph, export);
        else
            export->config = plan_find_export(plan, export->config->name);
    }
    for (size_t i = 0; i < checked->config.export_count; i++) {
        const struct export_config *config = &checked->config.exports[i];
        struct export *export = graph_find_export(graph, config->name);

        if (!export)
            export = export_create(graph, config);
        export->edge.node = plan_step_of(plan, config->node)->node;
    }
    graph->checked = checked;
}

static bool is_undermined(const struct viola_node *node)
{
    for (size_t i = 0; node_is_open(node) && i < node->child_count; i++)
        if (edge_is_relied_on(&node->children[i]) &&
            (!edge_is_preserved(&node->children[i], node->children[i].node) ||
             is_undermined(node->children[i].node)))
            return true;
    return false;
}

/* Closes the nodes whose children now show other data. graph_retry() opens them afresh. */
static void close_undermined(const struct change *change)
{
    list_for_each_reverse (struct viola_node, node, &change->graph->nodes)
        if (is_undermined(node))
            close_node(change, node);
}

static void close_added(const struct change *change)
{
    list_for_each_reverse (struct viola_node, node, &change->graph->nodes)
        if (!plan_find_step(change->plan, node->name))
            close_node(change, node);
}

/* Nodes that stayed open also stay open in the undo. They may lie on a held edge, through which
 * they could not be closed. */
static void keep_the_same(struct plan *back, const struct plan *forward)
{
    for (struct step *step = back->steps; step < back->steps + back->step_count; step++) {
        const struct step *earlier = plan_find_step(forward, step->spec->config->name);

        if (earlier && earlier->action == ACTION_KEEP && node_is_open(step->node))
            step->action = ACTION_KEEP;
    }
}

static void undo(const struct plan *forward, bool has_touched_running)
{
    struct graph *graph = forward->graph;
    struct plan plan;
    struct change change = {&plan, graph, .must_not_fail = true, .error = &(struct error){""}};

    plan_create(&plan, graph, graph->checked);
    keep_the_same(&plan, forward);
    if (!has_touched_running) {
        close_added(&change);
    } else {
        hold_exports(&change);
        take_down(&change);
        rewire(&change);
        bring_up(&change);
        close_undermined(&change);
        /* The change may have failed for lack of room, and the held clients must still read. */
        full_open_for_reading(graph);
    }
    list_for_each (struct viola_node, node, &graph->nodes)
        if (node->life.phase == LIFE_LEAVING)
            node_update(node, node->spec);
    plan_free(&plan);
}

/* RAM files and secrets are dropped last, since that waits, and an undo would have needed them. */
static void finish(struct graph *graph, struct checked_config *unused_config)
{
    const struct checked_config *checked = graph->checked;
    AUTO_FREE const char **ram_names = NULL, **secret_names = NULL;
    size_t ram_count = 0, secret_count = 0;

    list_for_each (struct viola_node, node, &graph->nodes) {
        bool stays = node->spec >= checked->nodes &&
                     node->spec < checked->nodes + checked->config.node_count;

        if (node->id.has_ram && !(stays && node->id.ram_id))
            *APPEND(ram_names, ram_count) = node->name;
        node->id.has_ram = node->id.ram_id;
        if (!stays && node->secrets.kept)
            *APPEND(secret_names, secret_count) = node->name;
        if (!stays)
            node_destroy(node);
    }
    graph_release(graph);
    list_for_each (struct export, export, &graph->exports)
        export->is_retiring = false;
    graph->lock_deadline = 0;
    graph_settle(graph);
    graph_log_failures(graph);
    checked_config_free(unused_config);
    for (size_t i = 0; i < ram_count; i++)
        host->drop_ram(ram_names[i]);
    for (size_t i = 0; i < secret_count; i++)
        host->keep_secret(secret_names[i], NULL, 0);
    graph_save_settled(graph);
}

/* Closing the last descriptor of a deleted image would destroy it. */
static int check_reopenable(const struct change *change)
{
    for (const struct step *step = change->plan->steps;
         step < change->plan->steps + change->plan->step_count; step++)
        if (step->action == ACTION_REOPEN && node_is_open(step->node) && step->spec->backing_path &&
            step->spec->backing_path == step->node->spec->backing_path &&
            !step->spec->backing.exists)
            return FAIL(change->error, ENOENT, "'%s' cannot be opened again: %s no longer exists",
                        step->node->name, step->spec->backing_path);
    return 0;
}

static int announce_leaving(const struct change *change)
{
    list_for_each_reverse (struct viola_node, node, &change->graph->nodes) {
        int err = plan_takes_out(change->plan, node) ? node_leave(node) : 0;

        if (err)
            return fail_at(change, node, err);
    }
    return 0;
}

/* Records the new config. From then on the change is not undone. */
static int make_final(struct change *change, struct error *error)
{
    if (change->is_final)
        return 0;

    int err = change->options->before_commit
                  ? change->options->before_commit(change->plan->checked, error)
                  : 0;
    change->is_final = !err;
    return err;
}

static int transform(struct change *change)
{
    change->graph->lock_deadline = viola_now() + REOPEN_PATIENCE;
    int err = take_down(change);
    if (err)
        return err;
    rewire(change);
    change->graph->change = change;
    change->graph->make_final = make_final;
    err = bring_up(change);
    return err ? err : check_exports(change);
}

/* Makes the change final if it can. Returns the failure for which the change must be undone. */
static int conclude(struct change *change, int err)
{
    struct graph *graph = change->graph;

    mutex_lock(&graph->lien_lock);
    err = err ? err : make_final(change, change->error);
    graph->change = NULL;
    mutex_unlock(&graph->lien_lock);
    if (!err || !change->is_final)
        return err;
    graph_print(graph, "%s; the change stands, since the node that takes over has been written",
                change->error->text);
    change->must_not_fail = true;
    close_undermined(change);
    return 0;
}

int graph_apply(struct plan *plan, struct checked_config *checked,
                const struct apply_options *options, struct error *error)
{
    struct graph *graph = plan->graph;
    struct checked_config *old = graph->checked;
    struct change change = {plan, graph, options->initializes, .error = error, .options = options};

    graph->lock_deadline = viola_now() + REOPEN_PATIENCE;
    graph->is_applying = true;
    graph->may_remap = options->is_forced;
    graph->is_initializing = options->initializes;
    int err = check_reopenable(&change);
    if (!err)
        err = open_isolated(&change);
    if (!err)
        err = announce_leaving(&change);
    if (!err)
        err = hold_exports(&change);

    bool has_touched_running = !err;
    if (!err)
        err = transform(&change);
    err = conclude(&change, err);
    graph->is_applying = graph->is_initializing = graph->may_remap = false;
    if (err)
        undo(plan, has_touched_running);
    else
        commit(graph, plan, checked);
    finish(graph, err || options->keeps_configs ? NULL : old);
    return err;
}
