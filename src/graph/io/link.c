/* link.c: the node that stands for `tank/db` in a config, whether or not that exists. */
#include "graph/io/request.h"
#include "graph/volume/volume.h"

static int link_open(struct viola_node *node)
{
    struct viola_node *owner = node->children[0].node;
    struct viola_node *target = node_find_volume(owner, viola_volume_name(owner, node->name));

    if (!target)
        return viola_fail(node, ENOENT, "'%s' has no volume of that name", owner->name);

    int err = node_is_open(node) ? 0 : volume_ask(target, &node->reason);
    if (err)
        return err == -EAGAIN ? -ENOENT : err;
    node->volume.target = target;
    node->id.own = target->id.own;
    viola_set_size(node, target->size);
    return 0;
}

static void link_close(struct viola_node *node)
{
    node->volume.target = NULL;
}

static int link_io(struct viola_node *node, const struct viola_request *request)
{
    edge_enter(node->children);
    int err = node_submit(node->volume.target, request);
    edge_leave(node->children);
    return err;
}

static const struct viola_param no_params[1];
static const struct viola_verb no_verbs[1];

const struct plugin link_plugin = {.layer = {.name = "volume",
                                             .flags = VIOLA_HANDLES_FUA | VIOLA_WRITES_THROUGH,
                                             .children = {1, 1},
                                             .params = no_params,
                                             .status = no_params,
                                             .verbs = no_verbs,
                                             .open = link_open,
                                             .update = link_open,
                                             .close = link_close,
                                             .io = link_io}};
