/* monitor.c: only the node that causes a trouble gets an event, and not those that lie on it. */
#include <string.h>

#include "base/text.h"
#include "daemon/daemon.h"
#include "daemon/events.h"
#include "daemon/fallback.h"
#include "graph/fault/advice.h"
#include "graph/fault/health.h"
#include "graph/volume/volume.h"
#include "store/hooks.h"

static struct wait_queue stirred;
static bool is_stirred;

void monitor_stir(void)
{
    is_stirred = true;
    wake_all(&stirred);
}

/* The words for a member that is out change as it is tried again, and a share as it is written. */
static uint64_t essence_of(const struct viola_node *node, const struct advice *advice)
{
    const char *problem = node_problem(node);

    if (node_is_open(node) && node->store && problem && problem == store_problem(node))
        return store_whole_roles(node);
    return problem ? hash_text(0, advice->reason.text) : 0;
}

static void look_at(struct viola_node *node)
{
    const char *state = node_state_name(node);
    struct advice advice;
    bool has_trouble = node_advise(node, &advice), is_own = has_trouble && advice.cause == node;
    bool is_only_full = is_own && node_is_nearly_full(node) && !node_problem(node);
    const char *kind = is_only_full                       ? "space"
                       : strcmp(state, "rebuilding") == 0 ? "rebuild"
                                                          : "failure";
    uint64_t trouble = is_own ? hash_number(hash_text(0, kind), essence_of(node, &advice)) : 0;

    if (is_own && trouble != node->health.reported_problem)
        event_add(kind, node->name, state, advice.reason.text);
    else if (!has_trouble && node->health.reported_problem)
        event_add("recovery", node->name, state, "it is well again");
    if (is_own || !has_trouble)
        node->health.reported_problem = trouble;
}

/* In the middle of a change, nodes are closed for no fault of theirs. */
static void watch(void *unused)
{
    for (;;) {
        while (!is_stirred || self.graph.changing.is_locked)
            wait_on(is_stirred ? &self.graph.changing.unlocked : &stirred);
        is_stirred = false;
        list_for_each (struct viola_node, node, &self.graph.nodes)
            if (!self.must_stop && !(self.graph.startup != STARTUP_DONE && node_is_remote(node)) &&
                !node_awaits_size(node))
                look_at(node);
        if (!self.must_stop)
            fallback_record();
    }
}

void monitor_start(void)
{
    is_stirred = true;
    fiber_start(watch, NULL);
}
