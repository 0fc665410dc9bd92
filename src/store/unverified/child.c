/* child.c: a parent's questions about the blocks that its child could not verify. */

#include "store/hooks.h"

/* A node that only forwards shows its child's bytes, and so its child's unverified blocks too. */
static bool only_forwards(const struct viola_node *node)
{
    return node_is_open(node) && node->spec->is_transparent && !node->spec->has_store &&
           node->child_count == 1;
}

static struct viola_node *node_behind(const struct viola_child *child)
{
    struct viola_node *node = child->node;

    while (node && only_forwards(node))
        node = node->children[0].node;
    return node && node_is_open(node) ? node : NULL;
}

int node_answer_about_unverified(struct viola_node *node, const struct viola_request *request)
{
    if (only_forwards(node))
        return edge_submit(&node->children[0], request);
    if (!node_has_unverified(node))
        return 0;
    return request->flags & REQUEST_UNLISTS_UNVERIFIED
               ? viola_set_unverified(node, request->offset, request->length, false)
               : viola_is_unverified(node, request->offset, request->length);
}

/* A verifying layer on existing data may have no fingerprint for a block yet. */
bool viola_child_verifies(const struct viola_child *child)
{
    const struct viola_node *node = node_behind(child);

    return node && (node->layer->flags & VIOLA_VERIFIES) && !node->spec->is_transparent;
}

bool viola_child_has_unverified(const struct viola_child *child)
{
    const struct viola_node *node = node_behind(child);

    return node && node_has_unverified(node);
}

bool child_is_settling(const struct viola_child *child)
{
    struct viola_node *node = node_behind(child);

    return node && node->store && !list_is_empty(&node->job.list) &&
           viola_doubt(node, &(uint64_t){0}, &(uint64_t){0});
}

static int ask(struct viola_child *child, uint32_t flag, uint64_t offset, uint64_t length)
{
    if (!viola_child_has_unverified(child))
        return 0;
    return viola_submit(child, &(struct viola_request){VIOLA_PREFETCH, flag, offset, length});
}

int viola_child_is_unverified(struct viola_child *child, uint64_t offset, uint64_t length)
{
    return ask(child, REQUEST_FINDS_UNVERIFIED, offset, length);
}

int viola_vouch_for(struct viola_child *child, uint64_t offset, uint64_t length)
{
    return ask(child, REQUEST_UNLISTS_UNVERIFIED, offset, length);
}

/* The store occupies all bytes before the window, and the gap before each run. */
int child_unlist_store(struct viola_child *child)
{
    const struct window window = child->window;
    struct span own = {0, window.start + window.gap};
    int err = 0;

    while (!err && viola_child_has_unverified(child) && own.start < own.end &&
           own.start < child->node->size) {
        struct viola_request request = {VIOLA_PREFETCH, REQUEST_UNLISTS_UNVERIFIED, own.start,
                                        min_u64(own.end, child->node->size) - own.start};

        err = (child->guard ? store_guard : edge_submit)(child, &request);
        own = span_of(own.end + window.run, window.gap);
    }
    return err;
}
