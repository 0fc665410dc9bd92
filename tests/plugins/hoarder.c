/* hoarder.c: publishes its child as the volume "v", and may claim to lack the space to delete it.
 */
#include <viola/layer.h>

struct hoarder {
    bool refuses;
    struct viola_node *volume;
};

struct volume {
    struct viola_node *owner;
};

static int volume_io(struct viola_node *node, const struct viola_request *request)
{
    return viola_submit(viola_child(((struct volume *)viola_state(node))->owner, 0), request);
}

/* It has no tables. The store is there to make it a layer that may fill up. */
static void hoarder_schema(struct viola_node *node, struct viola_schema *schema)
{
}

static int hoarder_open(struct viola_node *node)
{
    struct hoarder *hoarder = viola_state(node);
    struct viola_publication publication = {"v", viola_size(viola_child(node, 0)), 1};
    int err = viola_publish(node, &publication, &hoarder->volume);

    if (!err)
        ((struct volume *)viola_state(hoarder->volume))->owner = node;
    return err;
}

struct deletion {
    const char *volume;
};

static int delete_volume(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    const struct hoarder *hoarder = viola_state(node);

    return hoarder->refuses ? -ENOSPC : viola_withdraw(hoarder->volume, VIOLA_BY_FORCE);
}

static const struct viola_layer volume_layer = {
    .state_size = sizeof(struct volume), .read = volume_io, .write = volume_io};

VIOLA_LAYER(.name = "hoarder", .children = {1, 1}, .state_size = sizeof(struct hoarder),
            .params = VIOLA_PARAMS(VIOLA_BOOL(struct hoarder, refuses, "")),
            .verbs = VIOLA_VERBS({"delete", "removes a volume", delete_volume,
                                  VIOLA_PARAMS(VIOLA_TEXT(struct deletion, volume, "",
                                                          .flags = VIOLA_REQUIRED)),
                                  sizeof(struct deletion), .flags = VIOLA_TAKES_FORCE}),
            .schema = hoarder_schema, .open = hoarder_open, .volume = &volume_layer);
