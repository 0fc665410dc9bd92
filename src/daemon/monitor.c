/*
 * monitor.c: turns changes of health into events. Only the node that causes a problem gets an
 * event, and the nodes above it do not.
 */

#include "base/text.h"
#include "daemon/daemon.h"
#include "graph/fault/advice.h"
#include "graph/fault/health.h"
#include "graph/volume/volume.h"
#include "store/hooks.h"

static struct wait_queue health_changed;
static bool needs_review;

void monitor_wake(void)
{
    needs_review = true;
    wake_all(&health_changed);
}

/* Hashes what identifies a problem. The text will not do for a member that is out, since it changes
 * with each retry, nor for a full node, whose percentage changes with each write. */
static uint64_t hash_problem(const struct viola_node *node, const struct advice *advice)
{
    const char *problem = node_problem(node);

    if (node_is_open(node) && node->store && problem && problem == store_problem(node))
        return store_whole_roles(node);
    return problem ? hash_text(0, advice->reason.text) : 0;
}

static void report_changes(struct viola_node *node)
{
    const char *state = node_state_name(node);
    struct advice advice;
    bool has_problem = node_advise(node, &advice), is_own = has_problem && advice.cause == node;
    bool is_only_full = is_own && node_is_nearly_full(node) && !node_problem(node);
    const char *kind = is_only_full                       ? "space"
                       : strcmp(state, "rebuilding") == 0 ? "rebuild"
                                                          : "failure";
    uint64_t problem_hash =
        is_own ? hash_number(hash_text(0, kind), hash_problem(node, &advice)) : 0;

    if (is_own && problem_hash != node->health.reported_problem)
        event_add(kind, node->name, state, advice.reason.text);
    else if (!has_problem && node->health.reported_problem)
        event_add("recovery", node->name, state, "it is well again");
    if (is_own || !has_problem)
        node->health.reported_problem = problem_hash;
}

/* In the middle of a change, nodes are closed for no fault of theirs. */
static void watch(void *unused)
{
    for (;;) {
        while (!needs_review || self.graph.changing.is_locked)
            wait_on(needs_review ? &self.graph.changing.unlocked : &health_changed);
        needs_review = false;
        list_for_each (struct viola_node, node, &self.graph.nodes)
            if (!self.must_stop && !(self.graph.startup != STARTUP_DONE && node_is_remote(node)) &&
                !node_awaits_size(node))
                report_changes(node);
        if (!self.must_stop)
            fallback_record();
    }
}

void monitor_start(void)
{
    needs_review = true;
    fiber_start(watch, NULL);
}
