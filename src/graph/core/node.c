/* node.c: calls into a node's layer, and walks along the edges between nodes. */
#include "graph/core/node.h"

#include "base/units.h"
#include "graph/core/graph.h"
#include "graph/core/store_hooks.h"

void node_reset_state(struct viola_node *node)
{
    free(node->state);
    node->state = must_calloc(1, node->layer->state_size);
    for (size_t i = 0; i < node->spec->plugin->param_count; i++)
        param_store(&node->layer->params[i], &node->spec->values[i], node->state);
}

struct viola_node node_with_keys_only(const struct node_spec *spec)
{
    struct viola_node node = {.name = spec->config->name,
                              .spec = spec,
                              .layer = &spec->plugin->layer,
                              .child_count = spec->config->child_count};

    node_reset_state(&node);
    return node;
}

void node_free_state(struct viola_node *node)
{
    free(node->job.failure);
    free(node->health.degraded_reason);
    free(node->health.disk.problem);
    free(node->health.risk);
    free(node->health.fix);
    free(node->health.failure_reason);
    free(node->health.last_reason);
    free(node->volume.refusal);
    free(node->state);
}

/* A node has no actor while its config is being checked, which happens on other threads. */
int node_call(struct viola_node *node, const char *name, int (*callback)(struct viola_node *node))
{
    struct activity outer = thread_activity;

    node->reason.text[0] = '\0';
    if (node->actor)
        activity_swap((struct activity){node->actor, name});

    int err = callback ? callback(node) : 0;
    if (node->actor)
        activity_swap(outer);
    err = err > 0 ? -err : err;
    if (err && !node->reason.text[0])
        error_format(&node->reason, "%s", strerror(-err));
    return err;
}

bool edge_is_relied_on(const struct viola_child *edge)
{
    return !edge->is_unused_path && (!edge->guard || store_hooks->relies_on(edge));
}

void edge_settle(struct viola_child *edge)
{
    edge->fingerprint = edge->node->id.fingerprint;
    edge->is_serving = node_is_open(edge->node);
    edge->size = edge->is_serving ? edge->node->size : 0;
}

bool edge_is_preserved(const struct viola_child *edge, const struct viola_node *target)
{
    return !edge->is_serving ||
           (node_is_open(target) && target->id.fingerprint == edge->fingerprint &&
            (target->size >= edge->size || target->layer->volume));
}

bool node_has_child(const struct viola_node *parent, const struct viola_node *node)
{
    for (size_t i = 0; i < parent->child_count; i++)
        if (parent->children[i].node == node)
            return true;
    return false;
}

bool children_are_open(const struct viola_node *node)
{
    for (size_t i = 0; i < node->child_count; i++)
        if (!node_is_open(node->children[i].node))
            return false;
    return true;
}

bool node_had_child(const struct viola_node *node, const struct viola_node *child)
{
    for (size_t i = 0; i < node->before.child_count; i++)
        if (node->before.children[i] == child->id.identity)
            return true;
    return !node->before.child_count;
}

bool node_reaches(const struct viola_node *top, const struct viola_node *node)
{
    for (size_t i = 0; node != top && i < top->child_count; i++)
        if (node_reaches(top->children[i].node, node))
            return true;
    return node == top;
}

bool node_depends_on(const struct viola_node *top, const struct viola_node *node)
{
    for (size_t i = 0; node != top && i < top->child_count; i++)
        if (edge_is_relied_on(&top->children[i]) && node_depends_on(top->children[i].node, node))
            return true;
    return node == top;
}

bool node_is_remote(const struct viola_node *node)
{
    for (size_t i = 0; i < node->child_count; i++)
        if (node_is_remote(node->children[i].node))
            return true;
    return node->layer->flags & VIOLA_REMOTE;
}

struct viola_node *node_hung_through(const struct viola_node *node)
{
    list_for_each (struct viola_node, top, &node->graph->nodes)
        if (top->io.abandoned && node_reaches(top, node))
            return top;
    return NULL;
}

/* The nearest node above in which data would move if this one grew. */
static const struct viola_node *find_obstacle(const struct viola_node *node)
{
    list_for_each (struct viola_node, parent, &node->graph->nodes) {
        bool stops_growth =
            (parent->layer->flags & VIOLA_SHARES_CHILD) && parent->claim.end != UINT64_MAX;

        for (size_t i = 0; node_is_open(parent) && i < parent->child_count; i++) {
            if (parent->children[i].node != node || stops_growth)
                continue;
            if ((parent->layer->flags & VIOLA_END_TO_END) && i + 1 < parent->child_count)
                return parent;

            const struct viola_node *obstacle = find_obstacle(parent);
            if (obstacle)
                return obstacle;
        }
    }
    return NULL;
}

int node_may_grow(struct viola_node *node)
{
    const struct viola_node *obstacle = find_obstacle(node);

    if (!obstacle)
        return 0;
    return FAIL(&node->reason, EINVAL,
                "it must stay at %s (%llu bytes): only the last child of '%s' may grow, or the "
                "data after it would move",
                format_size(node->size).text, (unsigned long long)node->size, obstacle->name);
}
