/* health.c: what state a node is in, and why. */
#include "graph/stateful.h"
#include "graph/tenure.h"

static const struct {
    const char *name;
    int err;
} conditions[] = {
    [NODE_MISSING] = {"missing", VIOLA_GONE}, [NODE_BLANK] = {"blank", VIOLA_BLANK},
    [NODE_LOCKED] = {"locked", VIOLA_LOCKED}, [NODE_STANDBY] = {"standby", STANDBY},
    [NODE_FAILED] = {"failed", -EIO},
};

enum node_state condition_after(int err)
{
    for (enum node_state state = 0; state < NODE_FAILED; state++)
        if (conditions[state].err == err)
            return state;
    return err == -ENOENT ? NODE_MISSING : NODE_FAILED;
}

int node_fail_for_child(struct viola_node *node, const struct viola_node *child)
{
    return FAIL(&node->reason, -conditions[child->condition].err, "%s: %s", child->name,
                child->reason.text);
}

bool node_has_lost_writes(const struct viola_node *node)
{
    for (size_t i = 0; i < node->child_count; i++)
        if (edge_is_relied_on(&node->children[i]) && node_has_lost_writes(node->children[i].node))
            return true;
    return node->flush_error || node->is_broken;
}

bool viola_has_lost_writes(const struct viola_child *child)
{
    return node_has_lost_writes(child->node);
}

static bool is_degraded(const struct viola_node *node)
{
    for (size_t i = 0; i < node->child_count; i++)
        if (edge_is_relied_on(&node->children[i]) && is_degraded(node->children[i].node))
            return true;
    return node->flush_error || node->ailment || node->lacks_store ||
           (node->store && store_is_degraded(node));
}

const char *node_state_name(const struct viola_node *node)
{
    if (!node_is_open(node))
        return conditions[node->condition].name;
    if (node->is_broken || node->must_reopen)
        return "failed";
    if (node->store && store_is_rebuilding(node))
        return "rebuilding";
    return is_degraded(node) ? "degraded" : "ok";
}

const char *node_problem(const struct viola_node *node)
{
    if (!node_is_open(node))
        return node->reason.text;
    if (node->is_broken)
        return node->breakage;
    if (node->must_reopen)
        return "a flush failed";
    if (!node->flush_error)
        return node->ailment ? node->ailment : node->store ? store_problem(node) : NULL;
    return "a flush failed, so recent writes may be lost; every flush fails until the daemon is "
           "stopped and started";
}
