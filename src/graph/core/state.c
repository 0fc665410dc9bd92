/* state.c: the transitions in a node's life, and the condition that follows from them. */
#include "graph/core/ownership.h"

static const int errors[] = {
    [NODE_MISSING] = VIOLA_GONE, [NODE_BLANK] = VIOLA_BLANK, [NODE_LOCKED] = VIOLA_LOCKED,
    [NODE_STANDBY] = STANDBY,    [NODE_FAILED] = -EIO,       [NODE_OPEN] = -EIO};

enum condition node_condition(const struct viola_node *node)
{
    int err = node->life.open_error;

    if (node_is_open(node))
        return NODE_OPEN;
    for (enum condition condition = 0; condition < NODE_FAILED; condition++)
        if (errors[condition] == err)
            return condition;
    return !err || err == -ENOENT ? NODE_MISSING : NODE_FAILED;
}

bool node_is_undecided(const struct viola_node *node)
{
    return node->life.open_error == VIOLA_UNDECIDED;
}

int node_fail_for_child(struct viola_node *node, const struct viola_node *child)
{
    return FAIL(&node->reason, -errors[node_condition(child)], "%s: %s", child->name,
                child->reason.text);
}

void node_mark_opening(struct viola_node *node)
{
    node->life.phase = LIFE_OPENING;
    node->life.reopen = REOPEN_NOT_NEEDED;
}

void node_mark_open(struct viola_node *node)
{
    node->life.phase = LIFE_OPEN;
    node->life.open_error = 0;
    /* An earlier process may have left writes in the caches below, so the first flush must run. */
    node->io.last_write++;
}

void node_mark_leaving(struct viola_node *node, bool is_leaving)
{
    if (!node_is_closing(node) && node_is_open(node))
        node->life.phase = is_leaving ? LIFE_LEAVING : LIFE_OPEN;
}

void node_mark_closing(struct viola_node *node)
{
    node->life.phase = node_is_open(node) ? LIFE_CLOSING : LIFE_CLOSED;
    /* A job of the node may be waiting for `changing` in viola_withdraw(), and must give up. */
    if (node->layer->volume)
        wake_all(&node->graph->changing.unlocked);
}

void node_mark_closed(struct viola_node *node, int open_error)
{
    node->life.phase = LIFE_CLOSED;
    node->life.open_error = open_error;
}

void node_schedule_reopen(struct viola_node *node, enum reopen_cause cause)
{
    if (cause > node->life.reopen)
        node->life.reopen = cause;
    graph_ask_for_retry(node->graph);
}
