/* forgetful.c: a disk of 8 MiB whose flushes, after `forget`, fail and lose what they cover. */
#include <string.h>

#include <viola/layer.h>

struct forgetful {
    bool forgets;
    char cached[8 * VIOLA_MIB], durable[8 * VIOLA_MIB];
};

static int forgetful_open(struct viola_node *node)
{
    viola_set_size(node, 8 * VIOLA_MIB);
    return 0;
}

static int forgetful_copy(struct viola_node *node, const struct viola_request *request)
{
    char *kept = ((struct forgetful *)viola_state(node))->cached + request->offset;
    bool reads = request->op == VIOLA_READ;

    memcpy(reads ? request->data : kept, reads ? kept : request->data, request->length);
    return 0;
}

static int forgetful_flush(struct viola_node *node, const struct viola_request *request)
{
    struct forgetful *disk = viola_state(node);

    memcpy(disk->forgets ? disk->cached : disk->durable,
           disk->forgets ? disk->durable : disk->cached, sizeof(disk->cached));
    return disk->forgets ? -EIO : 0;
}

static int forget(struct viola_node *node, struct viola_job *job, const void *unused)
{
    ((struct forgetful *)viola_state(node))->forgets = true;
    return 0;
}

VIOLA_LAYER(.name = "forgetful", .state_size = sizeof(struct forgetful),
            .verbs = VIOLA_VERBS({"forget", "makes flushes lose writes", forget}),
            .open = forgetful_open, .read = forgetful_copy, .write = forgetful_copy,
            .flush = forgetful_flush);
