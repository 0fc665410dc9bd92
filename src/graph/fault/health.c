/* health.c: what state a node is in, and why. */
#include "graph/core/ownership.h"
#include "graph/core/store_hooks.h"
#include "graph/fault/full.h"
#include "graph/volume/volume.h"

static const struct {
    const char *name;
    int err;
} conditions[] = {
    [NODE_MISSING] = {"missing", VIOLA_GONE}, [NODE_BLANK] = {"blank", VIOLA_BLANK},
    [NODE_LOCKED] = {"locked", VIOLA_LOCKED}, [NODE_STANDBY] = {"standby", STANDBY},
    [NODE_FAILED] = {"failed", -EIO},
};

enum condition condition_after(int err)
{
    for (enum condition state = 0; state < NODE_FAILED; state++)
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
    return node->io.flush_error || node->is_broken;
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
    return node->io.flush_error || node->health.degraded_reason || node->lacks_store ||
           full_problem(node) || (node->store && store_is_degraded(node));
}

const char *node_refusal(const struct viola_node *node, bool *is_total)
{
    const char *own =
        node->volume.target ? node->volume.target->volume.refusal : node->volume.refusal;

    *is_total = own;
    return own ? own : volumes_refusal(node, is_total);
}

const char *node_state_name(const struct viola_node *node)
{
    bool is_refused;

    if (!node_is_open(node))
        return conditions[node->condition].name;

    const char *refusal = node_refusal(node, &is_refused);
    if (node->is_broken || node->must_reopen || is_refused)
        return "failed";
    if (node->store && store_is_rebuilding(node))
        return "rebuilding";
    return refusal || is_degraded(node) ? "degraded" : "ok";
}

const char *node_problem(const struct viola_node *node)
{
    if (!node_is_open(node) && *node->reason.text)
        return node->reason.text;
    if (!node_is_open(node))
        return node->health.last_reason ? node->health.last_reason : "it is being opened";
    if (node->is_broken)
        return node->health.failure_reason;
    if (node->must_reopen)
        return "a flush failed";

    const char *refusal = node_refusal(node, &(bool){false});
    if (refusal)
        return refusal;
    if (!node->io.flush_error && full_problem(node) &&
        (node->overlay || !node->health.degraded_reason))
        return full_problem(node);
    if (!node->io.flush_error)
        return node->health.degraded_reason ? node->health.degraded_reason
               : node->store                ? store_problem(node)
                                            : NULL;
    return "a flush failed, so recent writes may be lost; every flush fails until the daemon is "
           "stopped and started";
}
